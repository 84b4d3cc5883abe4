package daemon

import (
	"cmp"
	"reflect"
	"slices"
	"time"

	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// relearnInterval is below the 8 s that the shortest STP timers give a topology change.
const relearnInterval = 7 * time.Second

// follow takes a new snapshot of the bridge.
func (b *bridge) follow(link *ports.Bridge) {
	before := b.link
	b.link = link
	for index, p := range b.ports {
		if !p.isBox() && link.Port(index) == nil {
			b.removePort(p)
		}
	}
	for i := range link.Ports {
		current := &link.Ports[i]
		if p := b.ports[current.Index]; p != nil {
			if b.started() && current.ActiveSlave != p.link.ActiveSlave && current.ActiveSlave != 0 {
				defer func() {
					b.engine.Failover(b.now, snoop.PortID(p.index))
					b.flush()
				}()
			}
			p.link = current
		} else {
			b.addPort(&port{bridge: b, index: current.Index, link: current})
		}
	}
	if !b.started() {
		return
	}
	if before.MAC != link.MAC || before.MTU != link.MTU || !reflect.DeepEqual(before.Interfaces, link.Interfaces) {
		for id := range b.vlans {
			b.describeInterface(id)
		}
	}
	b.describe(false)
	b.chooseStrategy()
	b.describeGroups()
	if link.TopologyChange && !before.TopologyChange {
		b.followTopologyChange()
	}
	if link.Up && !before.Up {
		// While a bridge is down the kernel refuses deletions and announces no settings.
		b.resyncSoon()
	}
	if before.NoCarrier && !link.NoCarrier {
		// The queries for the kernel and for the box's own stack were lost until now.
		b.renewBeliefs()
		b.engine.Relearn(b.now, snoop.PortID(link.Index))
	}
	b.flush()
}

// followTopologyChange asks again for as long as STP signals a change, since a further one only prolongs the signal.
func (b *bridge) followTopologyChange() {
	if b.link.TopologyChange {
		b.engine.RelearnAll(b.now)
		b.relearnAt = b.now.Add(relearnInterval)
	}
}

// snapshot returns how the kernel has a port, with the box dressed as one.
func (b *bridge) snapshot(p *port) *ports.Port {
	if !p.isBox() {
		return p.link
	}
	box := &ports.Port{Index: p.index, Name: b.link.Name, Router: b.link.Router}
	if b.link.Up {
		box.State = ports.Forwarding
	}
	for _, own := range b.link.VLANs {
		if !b.onlyVisited(own.ID) {
			box.VLANs = append(box.VLANs, own)
		}
	}
	return box
}

// onlyVisited reports whether an event shows the bridge device in a VLAN because of a visit.
func (b *bridge) onlyVisited(id uint16) bool {
	v := b.vlans[id]
	if v == nil || v.visitedUntil.IsZero() || b.box.segments[id] != nil {
		return false
	}
	if v.visitedUntil.After(b.now) {
		// Probably, but look again when the echo has passed.
		b.describeAt = sooner(b.describeAt, v.visitedUntil)
		return true
	}
	_, member := findVLAN(b.confirmedLink().VLANs, id)
	return !member
}

// describe tells the engine of the ports that have changed, or of all.
func (b *bridge) describe(all bool) {
	b.confirmed = nil
	describe := func(p *port) {
		current := b.snapshot(p)
		if p.ready && (all || !reflect.DeepEqual(current, p.described)) {
			p.describe(current)
		} else if p.ready {
			p.described = current // so that the old snapshot can be freed
		}
	}
	describe(b.box)
	for i := range b.link.Ports {
		describe(b.ports[b.link.Ports[i].Index])
	}
	b.confirmed = nil
}

func (p *port) describe(current *ports.Port) {
	b := p.bridge
	p.described = current
	b.warn("cannot describe a port to the eBPF programs", p.setProgramConfig(p.transparent()))
	limits := b.config.Port(current.Name)
	p.bucket.setRate(limits.MaxMessageRate)
	b.allowFor(limits.MaxGroups)
	if p.socket != nil {
		// A port that may have many groups may report them all at once.
		groups := cmp.Or(limits.MaxGroups, b.config.Engine.MaxGroups)
		b.warn("cannot make room for a burst of reports", p.socket.SetBacklog(min(groups, maxBacklog)))
	}

	vlans := current.VLANs
	if !b.link.VLANFiltering {
		vlans = []ports.VLAN{{State: ports.Forwarding, Router: current.Router}}
	}
	described := snoop.Port{
		ID: snoop.PortID(p.index), Local: p.isBox(), MaxGroups: limits.MaxGroups,
		Isolated: current.Isolated, Hairpin: current.Hairpin, Unicast: current.MulticastToUnicast,
		Closed: plan.RelayClosure(p.closure()),
	}
	for _, v := range vlans {
		s := p.segment(v.ID, v.Router)
		policy := b.config.Policy(current.Name, v.ID)
		if policy.Router == snoop.RouterAuto {
			policy.Router = routerMode(s.base, b.link.VLANFiltering, current.Router)
		}
		if p.transparent() {
			policy.Router = snoop.RouterAlways
		}
		forwards := current.State == ports.Forwarding && v.State == ports.Forwarding
		s.configure(policy.Router, forwards)
		if forwards {
			described.VLANs = append(described.VLANs, snoop.PortVLAN{ID: v.ID, Policy: policy})
		}
	}
	b.engine.SetPort(b.now, described)
	for id, s := range p.segments {
		if _, found := findVLAN(vlans, id); !found {
			s.remove()
		}
	}
}

func findVLAN(vlans []ports.VLAN, id uint16) (index int, found bool) {
	return slices.BinarySearchFunc(vlans, id, func(v ports.VLAN, id uint16) int { return int(v.ID) - int(id) })
}

// routerMode honours the mcast_router that the operator gave a port, in the VLAN or as a whole.
func routerMode(base mdb.RouterMode, filtering bool, wholePort mdb.RouterMode) snoop.RouterMode {
	if filtering && base == mdb.RouterAuto {
		base = wholePort
	}
	switch base {
	case mdb.RouterDisabled:
		return snoop.RouterNever
	case mdb.RouterPermanent:
		return snoop.RouterAlways
	default:
		return snoop.RouterAuto
	}
}

func (b *bridge) describeInterface(id uint16) {
	described := snoop.Interface{MAC: b.link.MAC, MTU: b.link.MTU}
	for _, iface := range b.link.Interfaces {
		if iface.VLAN != id {
			continue
		}
		if len(described.Addresses) == 0 {
			described.MAC = iface.MAC
		}
		described.Addresses = append(described.Addresses, iface.Addresses...)
		described.Routes[wire.IPv4] = described.Routes[wire.IPv4] || iface.RoutesIPv4
		described.Routes[wire.IPv6] = described.Routes[wire.IPv6] || iface.RoutesIPv6
	}
	b.engine.SetInterface(b.now, id, described)
}
