package main

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/wire"
)

const (
	// maxGroups raises the limit of both snoopers above anything that is measured.
	maxGroups = 1 << 21
	// patience bounds the wait for anything that has to happen.
	patience = time.Minute
)

// A rig is a bridge with one of the two snoopers. Port 0 is the router port and
// the source of all data. The other ends of the ports are bare interfaces in
// one namespace, so that no host's stack adds to the traffic.
type rig struct {
	*bench
	bridge *lab.Bridge
	edge   *lab.Namespace
	ends   map[int]*end
	daemon *daemon // nil if the kernel snoops
	groups int     // how many have been used
}

func portName(port int) string { return fmt.Sprintf("p%d", port) }

// newRig builds a bridge on which nobody snoops yet.
func (b *bench) newRig(ports int) *rig {
	r := &rig{bench: b, bridge: b.Switch(), edge: b.Namespace(), ends: map[int]*end{}}
	r.edge.DisableIPv6("default")
	for port := range ports {
		name := portName(port)
		r.bridge.Veth(name, r.edge, name)
		r.edge.SetUp(name, true)
		r.bridge.AddPort(name)
	}
	r.bridge.Self()
	for port := range ports {
		r.await("a port to forward", func() bool { return r.bridge.GetPort(portName(port), lab.State) == lab.Forwarding })
	}
	r.bridge.SetPort(portName(0), lab.PortRouter, uint64(mdb.RouterPermanent))
	return r
}

// snoop starts one of the snoopers, which then has to be the querier.
func (r *rig) snoop(side int) {
	if side == snoopd {
		r.daemon = r.startDaemon()
		return
	}
	r.bridge.Set(lab.HashMax, maxGroups)
	r.bridge.Set(lab.IGMPVersion, 3)
	r.bridge.Set(lab.MLDVersion, 2)
	r.bridge.Set(lab.Snooping, 1)
	r.bridge.Set(lab.KernelQuerier, 1)
}

// rigs returns a rig for each snooper, once they all prune.
func (b *bench) rigs(ports int, sides ...int) []*rig {
	var rigs []*rig
	for _, side := range sides {
		r := b.newRig(ports)
		if side == kernel {
			r.bridge.Set(lab.QueryResponseInterval, 100) // only to shorten the wait below
		}
		r.snoop(side)
		rigs = append(rigs, r)
	}
	for _, r := range rigs {
		r.awaitPruning(1)
		r.awaitPruning(ports - 1)
	}
	return rigs
}

func (r *rig) awaitPruning(port int) {
	for _, unjoined := range []netip.Addr{groupAt(wire.IPv4, 0), groupAt(wire.IPv6, 0)} {
		r.await("pruning", func() bool {
			packet, at := r.end(0).data(unjoined), r.listener(port)
			r.end(0).send(packet)
			// The kernel leaves part of a flood to hundreds of ports for later.
			time.Sleep(20 * time.Millisecond)
			return !at.receive(packet, unix.MSG_DONTWAIT)
		})
	}
}

// assertPruning guards a figure against a bridge that floods, on which every join would seem instant.
func (r *rig) assertPruning(port int) {
	if r.reaches(groupAt(wire.IPv4, 0), port) {
		r.fail("the bridge floods")
	}
}

func (r *rig) await(what string, done func() bool) {
	for start := time.Now(); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Since(start) > patience || r.daemon != nil && r.daemon.Exited() {
			r.fail("gave up waiting for " + what)
		}
	}
}

func (r *rig) fail(reason string) {
	if r.daemon == nil {
		r.Check(errors.New(reason), "under the kernel")
	}
	r.Check(fmt.Errorf("%s; its log:\n%s", reason, r.daemon.Output()), "under snoopd")
}

// groupAt numbers the groups. Nobody joins number zero.
func groupAt(family wire.Family, n int) netip.Addr {
	if family == wire.IPv6 {
		return netip.AddrFrom16([16]byte{0xff, 0x1e, 13: byte(n >> 16), byte(n >> 8), byte(n)})
	}
	return netip.AddrFrom4([4]byte{239, 1 + byte(n>>16), byte(n >> 8), byte(n)})
}

func (r *rig) newGroup(family wire.Family) netip.Addr {
	r.groups++
	return groupAt(family, r.groups)
}

func (r *rig) newGroups(n int) []netip.Addr {
	groups := make([]netip.Addr, n)
	for i := range groups {
		groups[i] = r.newGroup(wire.IPv4)
	}
	return groups
}
