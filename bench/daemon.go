package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
)

// A daemon is a running snoopd, with the default settings but for the limit on groups.
type daemon struct {
	*lab.Process
	*bench
	dir string
}

func (r *rig) startDaemon() *daemon {
	dir, err := os.MkdirTemp(r.dir, "")
	r.Check(err, "make a run directory")
	d := &daemon{bench: r.bench, dir: dir}
	text := fmt.Appendf(nil, "[[bridge]]\nname = %q\nmax_groups = %d\n", r.bridge.Name, maxGroups)
	r.Check(os.WriteFile(d.config(), text, 0o600), "write the configuration")
	d.launch(r.bridge)
	return d
}

func (d *daemon) config() string { return filepath.Join(d.dir, "snoopd.toml") }

func (d *daemon) launch(on *lab.Bridge) {
	d.Process = on.Start(d.command("run", "--config", d.config()))
}

func (d *daemon) command(args ...string) *exec.Cmd {
	return exec.Command(d.binary, append(args, "--run-dir", d.dir)...)
}

// stop is quicker than being killed where there are many ports, whose sockets snoopd closes side by side.
func (d *daemon) stop() {
	d.Signal(syscall.SIGTERM)
	select {
	case <-d.Done():
	case <-time.After(patience):
	}
}

// The fields of /proc/PID/status that memory reads.
const (
	peakResident = "VmHWM"
	resident     = "VmRSS"
	anonymous    = "RssAnon" // leaves out the pages of the binary
)

// memory returns bytes.
func (d *daemon) memory(field string) float64 {
	var kibibytes float64
	_, err := fmt.Sscan(procField(fmt.Sprintf("/proc/%d/status", d.PID()), field), &kibibytes)
	d.Check(err, "read snoopd's %s", field)
	return 1024 * kibibytes
}

// busyTime returns the seconds for which snoopd's threads have run, and how often they were given a processor.
func (d *daemon) busyTime() (running, wakeups float64) {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", d.PID()))
	if len(threads) == 0 {
		d.Check(os.ErrNotExist, "read snoopd's schedstat")
	}
	for _, path := range threads {
		var nanoseconds, waiting, turns float64
		_, err := fmt.Sscan(procFile(path), &nanoseconds, &waiting, &turns)
		d.Check(err, "read %s", path)
		running, wakeups = running+nanoseconds/1e9, wakeups+turns
	}
	return running, wakeups
}
