package main

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/pkg/wire"
)

// rest measures a snoopd that has nothing to do, in each build.
func (b *bench) rest() (rows []row) {
	for build := range b.builds {
		d := b.rigs(usualPorts, snoopd)[0].daemon
		busyBefore, wakeupsBefore := d.busyTime()
		start := time.Now()
		time.Sleep(b.idle)
		busy, wakeups := d.busyTime()
		elapsed := time.Since(start).Seconds()
		rows = append(rows,
			row{name: "Idle on 10 ports, " + build + " build: resident memory", unit: size, sides: alone(d.memory(resident))},
			row{name: "The same: of that, not pages of the binary", unit: size, sides: alone(d.memory(anonymous))},
			row{name: "The same: peak, during the start", unit: size, sides: alone(d.memory(peakResident))},
			row{name: "The same: share of a core", unit: percent, sides: alone((busy - busyBefore) / elapsed)},
			row{name: "The same: wake-ups", unit: perSecond, sides: alone((wakeups - wakeupsBefore) / elapsed)},
		)
	}
	return rows
}

// fullTable measures what a large table takes, of the process and of the kernel.
func (b *bench) fullTable() (rows []row) {
	var r *rig
	for build := range b.builds {
		r = b.rigs(usualPorts, snoopd)[0]
		groups := r.fill(b.table)
		name := thousands(b.table) + " memberships, " + build + " build: peak resident memory"
		rows = append(rows, row{name: name, unit: size, sides: alone(r.daemon.memory(peakResident))})
		r.restart(groups)
		rows = append(rows, row{name: "The same: peak of a restart", unit: size, sides: alone(r.daemon.memory(peakResident))})
	}
	d := r.daemon
	idle := d.socketMemory()
	// A daemon that does not read has its sockets fill.
	d.Signal(unix.SIGSTOP)
	report := r.end(loadPort).report(wire.ModeIsExclude, r.newGroup(wire.IPv4))
	for range b.table {
		r.end(loadPort).send(report)
	}
	full := d.socketMemory()
	d.Signal(unix.SIGCONT)
	return append(rows,
		row{name: "In the kernel: eBPF maps", unit: size, sides: alone(d.lockedMemory("map_type"))},
		row{name: "In the kernel: eBPF programs", unit: size, sides: alone(d.lockedMemory("prog_type"))},
		row{name: "In the kernel: socket buffers, at rest", unit: size, sides: alone(idle)},
		row{name: "The same, with one port's full", unit: size, sides: alone(full)},
	)
}

// restart kills snoopd, and returns when the next has taken the groups over and come to rest.
func (r *rig) restart(groups []netip.Addr) {
	d := r.daemon
	d.Signal(unix.SIGKILL)
	<-d.Done()
	d.launch(r.bridge)
	r.await("the restart", func() bool { return strings.Contains(d.Output(), "msg=snooping") })
	r.await("snoopd to rest", func() bool {
		const span = 500 * time.Millisecond // longer than the kernel takes to swap a port's programs
		before, _ := d.busyTime()
		time.Sleep(span)
		after, _ := d.busyTime()
		return after-before < span.Seconds()/100
	})
	r.assertPruning(loadPort)
	if !r.reaches(groups[0], loadPort) || !r.reaches(groups[len(groups)-1], loadPort) {
		r.fail("the restart has lost a group")
	}
}

// builds yields the name of each build, which meanwhile is the binary that is measured.
func (b *bench) builds(yield func(name string) bool) {
	if yield("full") && b.smallBinary != "" {
		b.binary = b.smallBinary
		yield("small")
	}
}

// lockedMemory sums what the kernel charges for the eBPF objects whose description has a field.
func (d *daemon) lockedMemory(field string) (sum float64) {
	paths, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fdinfo/*", d.PID()))
	for _, path := range paths {
		var bytes float64
		if _, err := fmt.Sscan(procField(path, "memlock"), &bytes); err == nil && strings.Contains(procFile(path), field+":") {
			sum += bytes
		}
	}
	return sum
}

// socketMemory sums what waits in the packet and netlink sockets of snoopd's namespace.
func (d *daemon) socketMemory() (sum float64) {
	for name, column := range map[string]int{"packet": 6, "netlink": 4} {
		text, err := os.ReadFile(fmt.Sprintf("/proc/%d/net/%s", d.PID(), name))
		d.Check(err, "list snoopd's sockets")
		for line := range strings.Lines(string(text)) {
			var bytes float64
			_, _ = fmt.Sscan(strings.Fields(line)[column], &bytes) // the heading counts for nothing
			sum += bytes
		}
	}
	return sum
}
