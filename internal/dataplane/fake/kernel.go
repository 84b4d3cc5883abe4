// Package fake is a bridge on paper, for tests. It behaves as Linux was measured
// to, and the contract suite of package dataplane holds the two together.
//
// It leaves out the kernel's own source filters, unicast copies, rate limits,
// and the forwarding of frames other than IP multicast.
package fake

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/wire"
)

// Flavour is a generation of kernels.
type Flavour uint8

// The flavours.
const (
	Linux61 Flavour = iota // it can neither replace nor label an entry
	Newer
)

func (f Flavour) String() string { return [...]string{"6.1", "newer"}[f] }

// Kernel is a machine with one bridge, a run directory and a clock.
type Kernel struct {
	// RemotesUnlisted is as if some bridge had too many router ports for a dump to reach the VXLAN devices.
	RemotesUnlisted bool

	// Transmit is given each control frame that leaves a port. It must not call the Kernel.
	Transmit func(port int, vlan uint16, frame []byte)
	// Escaped counts those of them that were for the kernel alone.
	Escaped int
	// Files is the run directory.
	Files map[string][]byte
	// Chip has no ports, unless a test gives it some.
	Chip Chip

	flavour  Flavour
	now, due time.Time
	topology
	contexts map[uint16]context
	entries  map[plan.VLANGroup]map[int]entry
	macs     map[bpf.MACKey]mdb.Entry
	routers  map[plan.PortVLAN]router
	hooks    map[int]hooks
	// emptiedMACs has the timers of addresses that have lost their last entry, by the key of the box's.
	emptiedMACs map[bpf.MACKey]time.Time
	// listeners has the process that last opened a socket on each device.
	listeners map[int]*Process
	stations  map[station]sighting
	// remotes is replaced, never changed: forks share it.
	remotes []mdb.Entry
	behind  map[wire.MAC]netip.Addr
	loaded  uint32
	news    News
}

// News is what the watchers have to tell.
type News struct {
	// Topology is set if it or the settings may have changed.
	Topology *ports.Bridge
	Settings bool
	// MDB leaves out the additions that bear dataplane.Protocol.
	MDB []mdb.Event
}

// New returns a bridge with the kernel's default settings, but for snooping, which is off.
func New(flavour Flavour, bridge *ports.Bridge) *Kernel {
	k := &Kernel{
		Transmit: func(int, uint16, []byte) {}, Files: map[string][]byte{}, flavour: flavour, now: time.Unix(1e9, 0),
		contexts: map[uint16]context{}, entries: map[plan.VLANGroup]map[int]entry{}, routers: map[plan.PortVLAN]router{},
		hooks: map[int]hooks{}, listeners: map[int]*Process{}, stations: map[station]sighting{}, behind: map[wire.MAC]netip.Addr{},
		macs: map[bpf.MACKey]mdb.Entry{}, emptiedMACs: map[bpf.MACKey]time.Time{},
	}
	k.bridge = bridge
	settings := defaults
	settings.Snooping, settings.HashMax = false, 4096
	k.contexts[0] = context{Settings: settings}
	k.addVLANs(plan.BoxPort(bridge))
	for i := range bridge.Ports {
		k.addVLANs(&bridge.Ports[i])
	}
	return k
}

// Fork returns the machine as it would be if every process were killed now.
func (k *Kernel) Fork() *Kernel {
	k.Topology()
	fork := *k
	fork.Chip, fork.behind = k.Chip.clone(), maps.Clone(k.behind)
	fork.macs, fork.emptiedMACs = maps.Clone(k.macs), maps.Clone(k.emptiedMACs)
	fork.Files, fork.contexts, fork.routers, fork.stations = maps.Clone(k.Files), maps.Clone(k.contexts), maps.Clone(k.routers), maps.Clone(k.stations)
	fork.entries, fork.hooks, fork.listeners, fork.news = maps.Clone(k.entries), map[int]hooks{}, map[int]*Process{}, News{}
	for g, members := range k.entries {
		fork.entries[g] = maps.Clone(members)
	}
	copies := map[*programs]*programs{nil: nil}
	for index, h := range k.hooks {
		for _, p := range []*programs{h.enter, h.leave} {
			if _, copied := copies[p]; !copied {
				copies[p] = p.clone()
				copies[p].release(k.now)
			}
		}
		fork.hooks[index] = hooks{enter: copies[h.enter], leave: copies[h.leave]}
	}
	return &fork
}

// Now returns the time.
func (k *Kernel) Now() time.Time { return k.now }

// Deadline returns a time up to which nothing changes by itself, or zero if nothing ever will.
func (k *Kernel) Deadline() time.Time { return k.due }

// Advance lets time pass.
func (k *Kernel) Advance(span time.Duration) {
	end := k.now.Add(span)
	for !k.due.IsZero() && !k.due.After(end) {
		k.now, k.due = k.due, time.Time{}
		k.expireEntries()
		k.expireMACs()
		k.expireRouters()
		k.runQueriers()
	}
	k.now = end
}

// after starts a timer.
func (k *Kernel) after(span time.Duration) time.Time {
	at := k.now.Add(span)
	k.running(at)
	return at
}

// running reports whether a timer has yet to run out, and sees to it that Advance stops there.
func (k *Kernel) running(timer time.Time) bool {
	if !timer.After(k.now) {
		return false
	}
	if k.due.IsZero() || timer.Before(k.due) {
		k.due = timer
	}
	return true
}

// News returns what has changed since the last call.
func (k *Kernel) News() News {
	news := k.news
	if news.Settings || k.changed {
		news.Topology = k.Topology()
	}
	k.news, k.changed = News{}, false
	return news
}

// Read answers at once, and for no process: Attachments has every device with a program.
func (k *Kernel) Read(parts dataplane.Part) *dataplane.Reading {
	r := &dataplane.Reading{Attachments: map[int]plan.Attachment{}}
	if parts&dataplane.Settings != 0 {
		r.CanReplace, r.Settings = k.flavour == Newer, make(map[uint16]mdb.Settings, len(k.contexts))
		for id, c := range k.contexts {
			r.Settings[id] = c.Settings
		}
	}
	if parts&dataplane.Queriers != 0 {
		r.Queriers = k.queriers()
	}
	if parts&dataplane.Table != 0 {
		k.dumpEntries(r)
		r.Routers = k.dumpRouters()
	}
	if parts&dataplane.StationVLANs != 0 {
		for s := range k.stations {
			r.StationVLANs = append(r.StationVLANs, s.vlan)
		}
		slices.Sort(r.StationVLANs)
		r.StationVLANs = slices.Compact(r.StationVLANs)
	}
	if parts&dataplane.Remotes != 0 {
		k.dumpRemotes(r)
	}
	if parts&dataplane.MACs != 0 {
		r.MACs = k.dumpMACs()
	}
	if parts&dataplane.Topology != 0 {
		r.Topology = k.Topology()
	}
	for index := range k.hooks {
		if parts&dataplane.Attachments != 0 {
			r.Attachments[index] = plan.Attached
		}
	}
	return r
}
