package test

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/pkg/wire"
)

// startIdle runs snoopd on 10 ports, and without the race detector, which has threads and memory of its own.
func startIdle(t *testing.T) (*network, *daemon) {
	n := newNetwork(t, wire.IPv4)
	for i := range 9 {
		n.host(fmt.Sprint("lan", i+1))
	}
	d := newDaemon(t, n.Namespace, n.config())
	d.binary = binary(t)
	d.start()
	n.awaitPruning()
	return n, d
}

// statusFigure adds up a line of the status files that match a pattern in the daemon's folder of /proc.
func (d *daemon) statusFigure(pattern, name string) (sum int) {
	files, _ := filepath.Glob(fmt.Sprintf("/proc/%d/%s", d.PID(), pattern))
	if len(files) == 0 {
		d.t.Fatalf("snoopd has no %s", pattern)
	}
	for _, file := range files {
		text, err := os.ReadFile(file)
		d.namespace.Lab.Check(err, "read %s", file)
		var value int
		_, rest, _ := strings.Cut(string(text), "\n"+name+":")
		_, err = fmt.Sscan(rest, &value)
		d.namespace.Lab.Check(err, "read %s in %s", name, file)
		sum += value
	}
	return sum
}

func TestTheDaemonComesFirstUnlessItsUserHasChosen(t *testing.T) {
	t.Parallel()
	if runtime.NumCPU() < 2 {
		t.Skip("needs two processors")
	}
	own, err := unix.SchedGetAttr(0, 0)
	_, d := startIdle(t)
	threads, otherErr := os.ReadDir(fmt.Sprintf("/proc/%d/task", d.PID()))
	d.namespace.Lab.Check(errors.Join(err, otherErr), "list the threads")
	for _, thread := range threads {
		id, _ := strconv.Atoi(thread.Name())
		if attr, err := unix.SchedGetAttr(id, 0); err != nil || attr.Nice != cmp.Or(own.Nice, -10) {
			t.Errorf("thread %d has %+v: %v", id, attr, err)
		}
	}
}

// Some spans hold a look at the ports or a host's report, so one that holds neither has to do.
func TestAnIdleDaemonWakesOnlyToRenewItsLease(t *testing.T) {
	t.Parallel()
	const span, mostPerSecond = 2 * time.Second, 3
	n, d := startIdle(t)
	sleeps := func() int { return d.statusFigure("task/*/status", "voluntary_ctxt_switches") }
	n.eventually(func() error {
		before, start := sleeps(), time.Now()
		time.Sleep(span)
		if rate := float64(sleeps()-before) / time.Since(start).Seconds(); rate > mostPerSecond {
			return fmt.Errorf("snoopd's threads wake %.1f times a second", rate)
		}
		return nil
	})
}

func TestAnIdleDaemonGivesBackWhatItsStartAndRequestsTook(t *testing.T) {
	t.Parallel()
	if os.Getpagesize() > 4096 {
		t.Skip("needs pages of 4 KiB")
	}
	n, d := startIdle(t)
	limit := 12_000_000
	if strings.Contains(d.run("version"), "small build") {
		limit = 9_000_000
	}
	for _, command := range []string{"health", "show mdb", "status", "doctor"} {
		d.try(strings.Fields(command)...)
		n.eventually(func() error {
			if resident := 1024 * d.statusFigure("status", "VmRSS"); resident > limit {
				return fmt.Errorf("after %s, %d bytes are resident; the limit is %d", command, resident, limit)
			}
			return nil
		})
	}
	d.expectQuietLog()
}
