package ports

import (
	"cmp"
	"maps"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/nlattr"
)

// model mirrors the devices of a namespace. It takes netlink messages, from
// dumps and notifications alike, and turns them into events. It does no I/O.
type model struct {
	devices map[int]*device
	// members lists, sorted, the ports and VLAN devices of each device, and slaves the links of each bond.
	members, slaves lists
	// published holds the latest snapshot of each bridge.
	published map[int]*Bridge

	// touched holds the devices that changed since the last publish, and dirty
	// their bridges: true if the multicast settings changed too.
	touched map[int]change
	dirty   map[int]bool
	// loading suspends events while a dump fills the model.
	loading bool
	// staleVLANs holds the ports whose VLANs have to be read again.
	staleVLANs map[int]bool
	// staleVXLANs does the same for the FDBs of VXLAN devices.
	staleVXLANs map[int]bool

	// draft is where a device's VLANs are edited.
	draft []VLAN
	// untuned holds the published VLANs of each device whose own are a private copy until the next publish.
	untuned map[int][]VLAN

	// sawSTP tells that a bridge may run STP, and so spares each event a walk over all of them.
	sawSTP bool
	// sawSwitch does the same for switch chips.
	sawSwitch bool
	// sawTunnel tells that queueing disciplines may matter.
	sawTunnel bool

	events []Event
}

type device struct {
	link
	// vlans is replaced, never changed, once snapshots or other ports share it.
	vlans []VLAN
	// vlanSum is only a hint at which ports have the same.
	vlanSum                uint32
	addresses              []address
	routesIPv4, routesIPv6 bool
	vxlanFDB
}

// change is the way in which a device changed.
type change uint8

const (
	changed change = iota
	vlansAdded
	vlansRemoved
	vlansTuned
)

func newModel() *model {
	return &model{
		devices:     map[int]*device{},
		members:     lists{},
		slaves:      lists{},
		published:   map[int]*Bridge{},
		touched:     map[int]change{},
		untuned:     map[int][]VLAN{},
		dirty:       map[int]bool{},
		staleVLANs:  map[int]bool{},
		staleVXLANs: map[int]bool{},
	}
}

// device creates the device if need be: a new bridge's default VLAN is
// announced before the bridge.
func (m *model) device(index int) *device {
	d := m.devices[index]
	if d == nil {
		d = &device{link: link{index: index}}
		m.devices[index] = d
	}
	return d
}

func (m *model) apply(kind uint16, body nlattr.Value) {
	switch kind {
	case unix.RTM_NEWNEIGH:
		m.applyNeighbour(body)
		m.applyVXLANEntry(body, false)
	case unix.RTM_DELNEIGH:
		m.applyVXLANEntry(body, true)
	case unix.RTM_NEWLINK, unix.RTM_DELLINK:
		m.applyLink(body, kind == unix.RTM_DELLINK)
	case unix.RTM_NEWVLAN, unix.RTM_DELVLAN:
		m.applyVLANs(body, kind == unix.RTM_DELVLAN)
	case unix.RTM_NEWQDISC, unix.RTM_DELQDISC:
		m.applyQdisc(body, kind == unix.RTM_DELQDISC)
	case unix.RTM_NEWTFILTER:
		m.applyFilter(body)
	case unix.RTM_NEWADDR, unix.RTM_DELADDR:
		m.applyAddress(body, kind == unix.RTM_DELADDR)
	case unix.RTM_NEWNETCONF, unix.RTM_DELNETCONF:
		m.applyNetconf(body, kind == unix.RTM_DELNETCONF)
	}
}

func (m *model) applyFilter(body nlattr.Value) {
	const index = 4 // in a struct tcmsg
	if d := m.devices[body.After(index).Int()]; d != nil {
		bridge := cmp.Or(m.published[d.index], m.published[d.master])
		if event := (Event{Bridge: bridge, Filters: true}); bridge != nil && !slices.Contains(m.events, event) {
			m.events = append(m.events, event)
		}
	}
}

func (m *model) applyLink(body nlattr.Value, removed bool) {
	l, family, ok := parseLink(body)
	switch {
	case !ok:
	case family == unix.AF_UNSPEC && removed:
		m.setLink(link{index: l.index})
		delete(m.devices, l.index)
	case family == unix.AF_UNSPEC:
		m.setLink(l)
	case family == unix.AF_BRIDGE && !removed:
		// RTM_DELLINK in this family may only mean that a VLAN went. A port
		// that does leave is announced in AF_UNSPEC too.
		if d := m.devices[l.index]; d != nil && l.master != 0 && l.master == d.master {
			merged := d.link
			merged.up, merged.running, merged.port = l.up, l.running, l.port
			m.setLink(merged)
			m.suspectVLANStates(l.master, l.index)
		}
	}
}

func (m *model) setLink(l link) {
	d := m.device(l.index)
	old := d.link
	if l == old {
		return
	}
	m.touch(&old, changed)
	m.touchBridges(&l)
	if l.isBridge() && (l.bridge.multicast != old.bridge.multicast || l.bridge.filtering != old.bridge.filtering) {
		m.touchSettings(l.index)
	}
	if l.master != old.master && old.master != 0 {
		d.vlans = nil
	}
	if old.port.tunnel && !l.port.tunnel {
		// The kernel forgets the tunnel IDs unannounced.
		d.vlans = withoutTunnels(d.vlans)
	}
	if l.master != old.master || l.parent != old.parent {
		m.members.leave(old.master, l.index)
		m.members.leave(old.parent, l.index)
		m.members.join(l.master, l.index)
		m.members.join(l.parent, l.index)
	}
	if l.learnsRemotes() && !old.learnsRemotes() || l.sendsByKey() && !old.sendsByKey() {
		d.vxlanFDB, m.staleVXLANs[l.index] = vxlanFDB{}, true
	}
	m.slaves.leave(old.bond, l.index)
	m.slaves.join(l.bond, l.index)
	d.link, m.sawSTP, m.sawTunnel = l, m.sawSTP || l.bridge.stp, m.sawTunnel || l.sendsByKey()
	m.touchChips(&old, &l)
}

// lists holds a sorted list of devices for each owner.
type lists map[int][]int

func (l lists) join(owner, index int) {
	if at, found := slices.BinarySearch(l[owner], index); owner != 0 && !found {
		l[owner] = slices.Insert(l[owner], at, index)
	}
}

func (l lists) leave(owner, index int) {
	if at, found := slices.BinarySearch(l[owner], index); found {
		l[owner] = slices.Delete(l[owner], at, at+1)
	}
	if len(l[owner]) == 0 {
		delete(l, owner)
	}
}

// touch must precede each change to a device. Changes to different devices
// share a snapshot. A second change to the same device could undo the first,
// which is therefore published, unless both only add, only remove or only tune VLANs.
func (m *model) touch(l *link, how change) {
	if m.loading {
		return
	}
	if before, again := m.touched[l.index]; again && (how == changed || how != before) {
		m.publish()
	}
	m.touched[l.index] = how
	m.touchBridges(l)
}

// touchBridges makes dirty every bridge in whose snapshot l may appear.
func (m *model) touchBridges(l *link) {
	touch := func(index int) {
		if _, dirty := m.dirty[index]; !dirty && index != 0 {
			m.dirty[index] = false
		}
	}
	touch(l.master)
	touch(l.parent)
	if parent := m.devices[l.parent]; parent != nil {
		touch(parent.master)
	}
	if l.isBridge() {
		touch(l.index)
	} else if l.kind == kindBond {
		for _, upper := range m.members[l.index] {
			touch(m.devices[upper].master)
		}
	}
}

func (m *model) touchSettings(bridge int) { m.dirty[bridge] = true }

// publish queues an event for each bridge that differs from its last snapshot.
func (m *model) publish() {
	clear(m.touched)
	m.finishTuning()
	if len(m.dirty) == 0 {
		return
	}
	var present []Event
	for _, index := range slices.Sorted(maps.Keys(m.dirty)) {
		old, now, settings := m.published[index], m.snapshot(index), m.dirty[index]
		switch {
		case now == nil && old != nil:
			delete(m.published, index)
			m.events = append(m.events, Event{Bridge: old, Gone: true})
		case now == nil:
		case old == nil || !now.equal(old):
			m.published[index] = now
			present = append(present, Event{Bridge: now, Settings: settings})
		case settings:
			present = append(present, Event{Bridge: old, Settings: true})
		}
	}
	// The vanished come first, since another bridge may have taken a name.
	m.events = append(m.events, present...)
	clear(m.dirty)
}

// succeed makes a freshly loaded model carry on from an earlier one, whose
// snapshots are given: every bridge is published, present or gone.
func (m *model) succeed(published map[int]*Bridge) {
	m.published = published
	for index := range published {
		m.touchSettings(index)
	}
	for index, d := range m.devices {
		if d.isBridge() {
			m.touchSettings(index)
		}
	}
	m.publish()
}
