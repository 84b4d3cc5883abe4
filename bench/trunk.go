package main

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/pkg/wire"
)

const (
	lastVLAN = 4094
	// joinedVLAN is in use beside VLAN 1, which is every port's PVID.
	joinedVLAN = 2000
	// The ports with and without a listener.
	joinedPort, prunedPort = 1, 2
)

// A trunk is a rig with every VLAN on every port, as Proxmox makes its VLAN-aware bridges.
type trunk struct {
	*rig
	group netip.Addr
}

// canFilterVLANs tries it in a lab of its own, since a step that fails ends the lab.
func canFilterVLANs() bool {
	return !errors.Is(lab.Run(func(l *lab.Lab) error {
		l.Switch().Set(lab.VLANFiltering, 1)
		return nil
	}), unix.EOPNOTSUPP)
}

func (t *trunk) allowVLANs(port int) {
	err := t.bridge.Netlink.BridgeVlanAddRange(t.bridge.Link(portName(port)), 2, lastVLAN, false, false, false, false)
	t.Check(err, "add %s to every VLAN", portName(port))
}

// carries tells whether the group gets to a port in joinedVLAN.
func (t *trunk) carries(port int) bool {
	packet, at := t.end(0).data(t.group), t.listener(port)
	t.end(0).send(lab.Tag(packet, lab.Dot1Q, joinedVLAN))
	return at.receive(packet, unix.MSG_DONTWAIT) // a packet socket gets the frame without its tag
}

func (t *trunk) served() bool { return t.carries(joinedPort) && !t.carries(prunedPort) }

func (t *trunk) join() {
	listener := t.end(joinedPort)
	listener.send(lab.Tag(listener.report(wire.ChangeToExclude, t.group), lab.Dot1Q, joinedVLAN))
	t.await("the group to reach its listener alone", t.served)
}

// awaitRelearning is for when prunedPort is new in joinedVLAN: snoopd floods it until it has asked the listeners there.
func (t *trunk) awaitRelearning() {
	t.await("a flood on the changed port", func() bool { return t.carries(prunedPort) })
	t.await("pruning on the changed port", t.served)
}

func (t *trunk) ask(args ...string) {
	if p := t.bridge.Start(t.daemon.command(args...)); p.Wait() != 0 {
		t.Check(errors.New(p.Output()), "snoopd %s", args[0])
	}
}

// stop returns the peak resident memory, which can be read only while the process lives.
func (t *trunk) stop() (peak float64) {
	status := fmt.Sprintf("/proc/%d/status", t.daemon.PID())
	t.daemon.Signal(syscall.SIGTERM)
	for start := time.Now(); !t.daemon.Exited(); time.Sleep(5 * time.Millisecond) {
		var kibibytes float64
		_, _ = fmt.Sscan(procField(status, peakResident), &kibibytes)
		if peak = max(peak, 1024*kibibytes); time.Since(start) > patience {
			t.fail("gave up waiting for the stop")
		}
	}
	if t.daemon.Wait() != 0 || t.bridge.Get(lab.Snooping) != 0 || !t.carries(prunedPort) {
		t.fail("the bridge was not handed back")
	}
	return peak
}

func (b *bench) everyVLAN() []row {
	title := fmt.Sprintf("%d ports with %s VLANs each", b.trunkPorts, thousands(lastVLAN))
	if !canFilterVLANs() {
		return []row{{name: title, skipped: "this kernel has no VLAN filtering; run make bench-trunk"}}
	}
	t := &trunk{rig: b.newRig(b.trunkPorts)}
	t.group = t.newGroup(wire.IPv4)
	t.bridge.Set(lab.VLANFiltering, 1)
	for port := range b.trunkPorts {
		t.allowVLANs(port)
	}

	var rows []row
	note := func(name string, u unit, figure float64) {
		rows = append(rows, row{name: name, unit: u, sides: alone(figure)})
	}
	timed := func(name string, step func()) {
		start := time.Now()
		step()
		note(name, seconds, time.Since(start).Seconds())
	}
	timed(title+": start until pruning", func() {
		t.snoop(snoopd)
		t.awaitPruning(prunedPort)
	})
	timed("First join in a VLAN, until the other ports are pruned", t.join)
	busy, _ := t.daemon.busyTime()
	note("Processor time until then", seconds, busy)
	note("Peak resident memory until then", size, t.daemon.memory(peakResident))

	time.Sleep(b.longIdle / 10) // past the queries of the start
	busyBefore, _ := t.daemon.busyTime()
	time.Sleep(b.longIdle)
	busy, _ = t.daemon.busyTime()
	note("Idle: share of a core", percent, (busy-busyBefore)/b.longIdle.Seconds())
	note("Idle: resident memory at the end", size, t.daemon.memory(resident))
	t.join()

	for _, command := range []string{"status", "show ports", "doctor", "reload"} {
		timed("`"+command+"`", func() { t.ask(strings.Fields(command)...) })
	}
	timed("A port leaves a VLAN and joins it again, until it is pruned", func() {
		t.bridge.RemoveVLAN(portName(prunedPort), joinedVLAN)
		t.bridge.AddVLAN(portName(prunedPort), joinedVLAN, lab.Tagged)
		t.awaitRelearning()
	})
	timed("A port leaves the bridge and comes back with every VLAN, until it is pruned", func() {
		t.bridge.RemovePort(portName(prunedPort))
		t.bridge.AddPort(portName(prunedPort))
		t.allowVLANs(prunedPort)
		t.awaitRelearning()
	})
	var peak float64
	timed("Stop", func() { peak = t.stop() })
	note("Peak resident memory over all of that", size, peak)
	note("Lapses of the lease", figure, float64(strings.Count(t.daemon.Output(), "the lease lapsed")))
	return rows
}
