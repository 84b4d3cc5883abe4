package cli

import (
	"errors"
	"maps"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
)

// box is a bridge in a private namespace, with a run directory for its snoopd.
type box struct {
	*lab.Bridge
	t      *testing.T
	runDir string
}

func newBox(t *testing.T) *box {
	runDir := t.TempDir()
	l := lab.New(func(err error) {
		if errors.Is(err, os.ErrPermission) {
			t.Skipf("needs root: %v", err)
		}
		t.Fatal(err)
	})
	t.Cleanup(l.Close)
	return &box{l.Switch(), t, runDir}
}

func (b *box) spawn(args ...string) *lab.Process {
	cmd := exec.Command(os.Args[0], append([]string{"run", "--run-dir", b.runDir}, args...)...)
	cmd.Env = append(os.Environ(), asSnoopd+"=1")
	return b.Start(cmd)
}

func (b *box) ask(line string) outcome {
	return snoopd(append(strings.Fields(line), "--run-dir", b.runDir)...)
}

// await waits until a running daemon has made output hold some text.
func (b *box) await(daemon *lab.Process, want string, output func() string) {
	b.t.Helper()
	for start := time.Now(); !strings.Contains(output(), want); time.Sleep(20 * time.Millisecond) {
		if daemon.Exited() || time.Since(start) > time.Minute {
			b.t.Fatalf("no %q in:\n%s\nlog:\n%s", want, output(), daemon.Output())
		}
	}
}

func (b *box) awaitAnswer(daemon *lab.Process, line, want string) {
	b.t.Helper()
	b.await(daemon, want, func() string { return b.ask(line).stdout })
}

func TestRunServesUntilASignalAndRestoresTheBridge(t *testing.T) {
	for _, signal := range []os.Signal{syscall.SIGTERM, syscall.SIGINT} {
		t.Run(signal.String(), func(t *testing.T) {
			b := newBox(t)
			tv := b.Host("lan1")
			b.Host("lan2")
			b.SetUp("lan2", false)
			before := b.MulticastSettings()
			daemon := b.spawn("br0")
			b.awaitAnswer(daemon, "show ports --port lan2", "disabled")

			tv.Join(netip.MustParseAddr("239.1.2.3"))
			b.awaitAnswer(daemon, "show hosts --group 239.1.2.3", tv.MAC.String())
			b.ask("show mdb --json").succeeds(t, `{"bridge":"br0","vlan":0,"port":"lan1","group":"239.1.2.3","mode":"exclude","sources":[],"expires":`)
			b.ask("show counters --port lan1").succeeds(t, "rx_report")
			b.ask("show mdb --group 239.9.9.9").succeeds(t, "No memberships match")
			b.ask("show routers --json --port lan1").succeeds(t, "[]\n")
			b.awaitAnswer(daemon, "show queriers", "(snoopd)")
			b.ask("clear").succeeds(t, "Cleared every bridge")
			b.ask("clear --bridge br9").fails(t, exitFailure, "br9")
			b.ask("reload").fails(t, exitFailure, "no file to reload")

			daemon.Signal(signal)
			if code := daemon.Wait(); code != 0 {
				t.Errorf("exit code %d:\n%s", code, daemon.Output())
			}
			if after := b.MulticastSettings(); !maps.Equal(before, after) {
				t.Errorf("settings were %v, and are %v", before, after)
			}
			b.ask("show mdb").fails(t, exitFailure, "not running")
		})
	}
}

func TestReloadAppliesAGoodFileAndRefusesABadOne(t *testing.T) {
	const good = "[[bridge]]\nname = 'br0'\n[[bridge.port]]\nname = 'lan1'\n"
	b := newBox(t)
	b.Host("lan1")
	file := writeFile(t, filepath.Join(t.TempDir(), "snoopd.toml"), good+"max_groups = 11")
	daemon := b.spawn("--config", file)
	b.awaitAnswer(daemon, "show ports", "max_groups 11")

	writeFile(t, file, good+"max_groups = 22")
	b.ask("reload").succeeds(t, file)
	b.ask("show ports").succeeds(t, "max_groups 22")

	writeFile(t, file, good+"max_gruops = 33")
	b.ask("reload").fails(t, exitFailure, file+`:5: unknown key "max_gruops"`)
	writeFile(t, file, good+"max_groups = 'many'")
	daemon.Signal(syscall.SIGHUP)
	b.await(daemon, "many", daemon.Output)
	b.ask("show ports").succeeds(t, "max_groups 22")

	writeFile(t, file, good+"router = 'always'")
	daemon.Signal(syscall.SIGHUP)
	b.awaitAnswer(daemon, "show routers --port lan1", "static")
}

func TestASecondDaemonInTheRunDirectoryLeavesNoTrace(t *testing.T) {
	b := newBox(t)
	b.Host("lan1")
	other := b.Namespace.Bridge("br1")
	before := other.MulticastSettings()
	first := b.spawn("br0")
	b.awaitAnswer(first, "show ports", "lan1")

	second := b.spawn("br1", "--log-level", "error")
	outcome{code: second.Wait(), stderr: second.Output()}.fails(t, exitFailure, "--run-dir")
	if after := other.MulticastSettings(); !maps.Equal(before, after) {
		t.Errorf("settings were %v, and are %v", before, after)
	}
	b.ask("show ports").succeeds(t, "lan1")
}

func TestWithoutABridgeRunReadsTheDefaultFileOrListsTheBridges(t *testing.T) {
	file := filepath.Join(t.TempDir(), "snoopd.toml")
	err := newBox(t).Do(func() error {
		_, _, err := new(runOptions).configuration(file)
		return err
	})
	if err == nil || !strings.Contains(err.Error(), `"snoopd run br0"`) {
		t.Errorf("without the file: %v", err)
	}
	cfg, from, err := new(runOptions).configuration(writeFile(t, file, "[[bridge]]\nname = 'br7'"))
	if err != nil || from != file || !cfg.Names("br7") {
		t.Errorf("with the file: %v, %q, %v", cfg, from, err)
	}
}

func TestAWrongBridgeNameGetsTheRightOnes(t *testing.T) {
	b := newBox(t)
	b.Host("lan1")
	b.Namespace.Bridge("br1")
	for name, want := range map[string]string{
		"br9":  "the bridges here: br0, br1",
		"lan1": "not a bridge; name a bridge",
	} {
		refused := b.spawn(name)
		outcome{code: refused.Wait(), stderr: refused.Output()}.fails(t, exitFailure, want)
	}
}
