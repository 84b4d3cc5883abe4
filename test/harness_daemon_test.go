package test

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/view"
)

// A daemon is `snoopd run` with a configuration and a run directory of its
// own, through any number of restarts. The test fails if it ends unasked, and
// its log is printed if the test fails.
type daemon struct {
	// Process is the latest run.
	*lab.Process
	t          *testing.T
	namespace  *lab.Namespace
	binary     string
	runDir     string
	configFile string
	started    time.Time
	runs       []*lab.Process
	mayEnd     bool
}

// start runs snoopd on the network's bridge. The lines of TOML follow that bridge's name.
func (n *network) start(lines ...string) *daemon {
	n.t.Helper()
	d := newDaemon(n.t, n.Namespace, n.config(lines...))
	d.start()
	return d
}

// config returns a configuration for the network's bridge.
func (n *network) config(lines ...string) string {
	return fmt.Sprintf("[[bridge]]\nname = %q\n%s\n", n.Name, strings.Join(lines, "\n"))
}

// newDaemon prepares a daemon, with a whole configuration file, but does not start it.
func newDaemon(t *testing.T, namespace *lab.Namespace, config string) *daemon {
	t.Helper()
	dir := shortTempDir(t)
	d := &daemon{
		t: t, namespace: namespace, binary: cmp.Or(os.Getenv("SNOOPD_RACE_BINARY"), binary(t)),
		runDir: filepath.Join(dir, "run"), configFile: filepath.Join(dir, "snoopd.toml"),
	}
	d.configure(config)
	t.Cleanup(d.finish)
	return d
}

// shortTempDir stands in for t.TempDir, whose paths can be too long for a socket.
func shortTempDir(t *testing.T) string {
	t.Helper()
	dir, err := os.MkdirTemp(buildDir, "") //nolint:usetesting // TestMain removes it
	if err != nil {
		t.Fatal(err)
	}
	return dir
}

// configure replaces the configuration file, for the next start or reload.
func (d *daemon) configure(config string) {
	d.namespace.Lab.Check(os.WriteFile(d.configFile, []byte(config), 0o600), "write the configuration")
}

// start starts or restarts the daemon, and waits until its control socket answers.
func (d *daemon) start() {
	d.t.Helper()
	takeTurn(func() {
		d.launch()
		d.awaitSocket()
	})
}

func (d *daemon) awaitSocket() {
	d.t.Helper()
	labtest.Eventually(d.t, labtest.Patience, func() error {
		if d.Exited() {
			d.t.Fatal("snoopd did not start")
		}
		if _, err := os.Stat(filepath.Join(d.runDir, "snoopd.sock")); err != nil {
			return err
		}
		if r := d.try("show", "routers"); r.status != 0 {
			return errors.New(r.stderr)
		}
		return nil
	})
}

// launch is start without the wait. A wrapper, such as prlimit, must exec its arguments.
func (d *daemon) launch(wrapper ...string) {
	argv := slices.Concat(wrapper, []string{d.binary, "run", "--config", d.configFile, "--run-dir", d.runDir})
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Env = append(os.Environ(), "GORACE=atexit_sleep_ms=0")
	d.started, d.mayEnd = time.Now(), false
	d.Process = d.namespace.Start(cmd)
	d.runs = append(d.runs, d.Process)
}

// stop sends SIGTERM and asserts a clean exit.
func (d *daemon) stop() {
	d.t.Helper()
	d.mayEnd = true
	takeTurn(func() {
		d.Signal(syscall.SIGTERM)
		if status := awaitExit(d.t, d.Process); status != 0 {
			d.t.Fatalf("snoopd exited with status %d on SIGTERM", status)
		}
	})
}

// kill sends SIGKILL and waits for the end.
func (d *daemon) kill() {
	d.mayEnd = true
	d.Kill()
}

func (d *daemon) finish() {
	if d.Process == nil {
		return
	}
	if d.Exited() && !d.mayEnd {
		d.t.Errorf("snoopd ended by itself, with status %d", d.Wait())
	}
	if d.t.Failed() && !d.Exited() {
		d.Signal(syscall.SIGCONT)
		for _, table := range []string{"ports", "routers", "queriers"} {
			d.t.Logf("show %s:\n%s", table, d.try("show", table).stdout)
		}
	}
	d.Kill()
	for i, run := range d.runs {
		if strings.Contains(run.Output(), "DATA RACE") {
			d.t.Error("snoopd has a data race")
		}
		if d.t.Failed() {
			d.t.Logf("log of run %d of snoopd:\n%s", i+1, run.Output())
		}
	}
}

// awaitLog waits until the latest run has logged a text.
func (d *daemon) awaitLog(text string) {
	d.t.Helper()
	labtest.Eventually(d.t, labtest.Patience, func() error {
		if !strings.Contains(d.Output(), text) {
			return fmt.Errorf("the log does not say %q", text)
		}
		return nil
	})
}

// expectQuietLog asserts that the latest run has warned of nothing.
func (d *daemon) expectQuietLog() {
	d.t.Helper()
	if log := d.Output(); strings.Contains(log, "level=WARN") || strings.Contains(log, "level=ERROR") {
		d.t.Error("snoopd warned, though all was well")
	}
}

// command returns a snoopd command that talks to this daemon.
func (d *daemon) command(args ...string) *exec.Cmd {
	return exec.Command(binary(d.t), slices.Concat(args, []string{"--run-dir", d.runDir})...)
}

// try runs a command beside the daemon.
func (d *daemon) try(args ...string) result {
	d.t.Helper()
	return execute(d.t, d.namespace, d.command(args...))
}

// run is try for a command that must succeed. It returns the standard output.
func (d *daemon) run(args ...string) string {
	d.t.Helper()
	r := d.try(args...)
	if r.status != 0 {
		d.t.Fatalf("snoopd %s: status %d: %s", strings.Join(args, " "), r.status, r.stderr)
	}
	return r.stdout
}

// decode runs a command with --json.
func decode[T any](d *daemon, args ...string) (value T) {
	d.t.Helper()
	output := d.run(slices.Concat(args, []string{"--json"})...)
	if err := json.Unmarshal([]byte(output), &value); err != nil {
		d.t.Fatalf("snoopd %s --json: %v\n%s", strings.Join(args, " "), err, output)
	}
	return value
}

// show returns the rows of a table, narrowed by flags such as "--port", "lan1".
func show[Row any](d *daemon, table string, flags ...string) []Row {
	d.t.Helper()
	return decode[[]Row](d, slices.Concat([]string{"show", table}, flags)...)
}

// awaitPortState waits until snoopd knows of a port's STP state.
func (d *daemon) awaitPortState(port, want string) {
	d.t.Helper()
	labtest.Eventually(d.t, labtest.Patience, func() error {
		if rows := show[view.Port](d, "ports", "--port", port); len(rows) == 0 || rows[0].State != want {
			return fmt.Errorf("snoopd does not take %s for %s: %+v", port, want, rows)
		}
		return nil
	})
}

// counter sums a counter over the rows that the flags select.
func (d *daemon) counter(name string, flags ...string) (sum uint64) {
	d.t.Helper()
	for _, row := range show[view.Counter](d, "counters", flags...) {
		if row.Name == name {
			sum += row.Value
		}
	}
	return sum
}

// A result is what a finished command left.
type result struct {
	stdout, stderr string
	status         int
}

func execute(t *testing.T, namespace *lab.Namespace, cmd *exec.Cmd) result {
	t.Helper()
	var stdout, stderr strings.Builder
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	status := awaitExit(t, namespace.Start(cmd))
	return result{stdout.String(), stderr.String(), status}
}

func awaitExit(t *testing.T, p *lab.Process) int {
	t.Helper()
	select {
	case <-p.Done():
	case <-time.After(labtest.Scale(2 * labtest.Patience)):
		t.Fatalf("process %d is still running", p.PID())
	}
	return p.Wait()
}

// expectOneLine asserts that a command failed with one line, on standard error, that holds all the words.
func (r result) expectOneLine(t *testing.T, words ...string) {
	t.Helper()
	if r.status <= 0 || r.stdout != "" || strings.Count(r.stderr, "\n") != 1 {
		t.Errorf("want a failure with one line on standard error, got %+v", r)
	}
	for _, word := range words {
		if !strings.Contains(r.stderr, word) {
			t.Errorf("the error does not say %q: %s", word, r.stderr)
		}
	}
}
