package plan

import (
	"math"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// vlan is a VLAN in use, or VLAN 0 of a bridge that does not filter.
type vlan struct {
	ports   int
	pruning [2]bool // by family
}

// SetTopology takes a new snapshot of the bridge. Those from after a stop are ignored.
func (b *Bridge) SetTopology(now time.Time, topology *ports.Bridge) {
	if b.stage > Snooping {
		return
	}
	before := b.topology
	b.topology = topology
	if before.MAC != topology.MAC || before.MTU != topology.MTU || !reflect.DeepEqual(before.Interfaces, topology.Interfaces) {
		for id := range b.vlans {
			b.describeInterface(now, id)
		}
		// A new interface changes no port, if the bridge device is in its VLAN already.
		for _, iface := range topology.Interfaces {
			b.use(iface.VLAN)
		}
		defer b.describeGroups(now)
	}
	b.review(now, before.STP != topology.STP)
	if !b.Learns() {
		return
	}
	for i := range topology.Ports {
		p := &topology.Ports[i]
		if old := before.Port(p.Index); old != nil && p.ActiveSlave != 0 && p.ActiveSlave != old.ActiveSlave {
			b.Engine.Failover(now, snoop.PortID(p.Index))
		}
	}
	if before.NoCarrier && !topology.NoCarrier {
		// The queries for the box's own stack were lost until now.
		b.Engine.Relearn(now, snoop.PortID(topology.Index))
	}
}

// review brings the ports into line with the facts: those that changed, or all.
func (b *Bridge) review(now time.Time, all bool) {
	if b.stage == Reading || b.stage > Snooping {
		return
	}
	t := b.topology
	all = b.reviewChip() || all
	current := make([]*ports.Port, 0, 1+len(t.Ports))
	current = append(current, BoxPort(t))
	for i := range t.Ports {
		current = append(current, &t.Ports[i])
	}
	var changed []*port
	for _, topology := range current {
		p := b.ports[topology.Index]
		if p == nil {
			p = &port{vlans: map[uint16]*portVLAN{}}
			if b.ports[topology.Index] = p; b.leftAlone {
				p.attachment = Attached // as it would be
			}
		}
		if all || !samePort(topology, p.topology) {
			p.topology, p.stale = topology, true
			b.changes.Ports = append(b.changes.Ports, topology.Index)
			b.findUsed(topology)
		}
		p.topology = topology // so that the old snapshot can be freed
		changed = append(changed, p)
	}
	joined := map[uint16]bool{}
	for _, p := range changed {
		if p.stale || b.usedGrew {
			b.describe(now, p, joined)
		}
	}
	b.usedGrew = false
	for index, p := range b.ports {
		if index != t.Index && t.Port(index) == nil {
			b.Engine.RemovePort(now, snoop.PortID(index))
			b.leaveVLANs(p, nil, joined)
			delete(b.ports, index)
			delete(b.ours, index)
			b.changes.Ports = append(b.changes.Ports, index)
		} else if p.stale {
			b.leaveVLANs(p, b.vlansOf(p.topology), joined)
			p.stale = false
		}
	}
	b.reviewMACs()
	b.chooseFlooding()
}

// samePort spares a trunk's changed VLANs the walk by reflection. Unchanged ones are the same slice.
func samePort(p, old *ports.Port) bool {
	if old == nil || len(p.VLANs) != len(old.VLANs) || len(p.VLANs) > 0 && &p.VLANs[0] != &old.VLANs[0] && !slices.Equal(p.VLANs, old.VLANs) {
		return false
	}
	return reflect.DeepEqual(p, old)
}

// BoxPort dresses the bridge device as a port, behind which is the box's own stack.
func BoxPort(t *ports.Bridge) *ports.Port {
	box := &ports.Port{Index: t.Index, Name: t.Name, Router: t.Router, VLANs: t.VLANs, GroupForwardMask: math.MaxUint16}
	if t.Up {
		box.State = ports.Forwarding
	}
	return box
}

func (b *Bridge) vlansOf(p *ports.Port) []ports.VLAN {
	if b.topology.VLANFiltering {
		return p.VLANs
	}
	return []ports.VLAN{{State: ports.Forwarding, Router: p.Router}}
}

// FindVLAN looks in a sorted list.
func FindVLAN(vlans []ports.VLAN, id uint16) (ports.VLAN, bool) {
	if i, found := slices.BinarySearchFunc(vlans, id, func(v ports.VLAN, id uint16) int { return int(v.ID) - int(id) }); found {
		return vlans[i], true
	}
	return ports.VLAN{}, false
}

// describe gives a port its part in each VLAN in use, and tells the engine.
func (b *Bridge) describe(now time.Time, p *port, joined map[uint16]bool) {
	t := p.topology
	described := snoop.Port{
		ID: snoop.PortID(t.Index), Local: t.Index == b.topology.Index, MaxGroups: b.config.Port(t.Name).MaxGroups,
		Isolated: t.Isolated, Hairpin: t.Hairpin, Unicast: t.MulticastToUnicast, Closed: relayClosures[b.closure(t)],
		InChip: b.chipConfig(t.Index).Crosses, SharesMRD6: slices.Contains(b.chipPorts, t.Index),
	}
	for _, v := range b.usedVLANsOf(t) {
		if v.PVID {
			described.PVID = v.ID
		}
		pv := p.vlans[v.ID]
		if pv == nil {
			pv = &portVLAN{base: v.Router}
			p.vlans[v.ID], joined[v.ID] = pv, true
			b.joinVLAN(now, v.ID)
		}
		if b.leftAlone && !pv.inherited {
			pv.base = v.Router // every mode is the operator's
		}
		before, policy := *pv, b.policy(p, v.ID, pv.base)
		pv.policy, pv.reported, pv.forwards = policy.Router, v.Router, t.State == ports.Forwarding && v.State == ports.Forwarding
		pv.overlay = b.describeOverlay(now, p, v.ID, pv.forwards)
		if *pv != before || joined[v.ID] {
			b.changePortVLAN(PortVLAN{t.Index, v.ID})
		}
		if pv.forwards {
			described.VLANs = append(described.VLANs, snoop.PortVLAN{ID: v.ID, Policy: policy, Overlay: pv.overlay})
		}
	}
	if p.pvid = described.PVID; b.Learns() && p.attachment != Pending {
		b.followTunnels(now, p, described)
		b.Engine.SetPort(now, described)
		if p.unheard && !b.unsnooped(p) {
			b.Engine.Relearn(now, described.ID)
		}
		p.unheard = b.unsnooped(p)
	}
}

// policy honours the mcast_router that the operator gave a port, in the VLAN or as a whole.
func (b *Bridge) policy(p *port, vlan uint16, base mdb.RouterMode) snoop.Policy {
	policy := b.config.Policy(p.topology.Name, vlan)
	switch mode := b.operatorsMode(p, base); {
	case b.unsnoopedIn(p, vlan), policy.Router == snoop.RouterAuto && mode == mdb.RouterPermanent:
		policy.Router = snoop.RouterAlways
	case policy.Router == snoop.RouterAuto && mode == mdb.RouterDisabled:
		policy.Router = snoop.RouterNever
	}
	return policy
}

func (b *Bridge) operatorsMode(p *port, base mdb.RouterMode) mdb.RouterMode {
	if b.topology.VLANFiltering && base == mdb.RouterAuto {
		return p.topology.Router
	}
	return base
}

func (b *Bridge) joinVLAN(now time.Time, id uint16) {
	if b.vlans[id] == nil {
		b.vlans[id], b.changes.Settings = &vlan{}, true
		b.describeInterface(now, id)
		b.changePruning(id)
	}
	b.vlans[id].ports++
}

// leaveVLANs takes a port out of all but some VLANs.
func (b *Bridge) leaveVLANs(p *port, but []ports.VLAN, joined map[uint16]bool) {
	for id := range p.vlans {
		if _, stays := FindVLAN(but, id); stays {
			continue
		}
		delete(p.vlans, id)
		b.dropSegment(PortVLAN{p.topology.Index, id})
		b.changePortVLAN(PortVLAN{p.topology.Index, id})
		if b.vlans[id].ports--; b.vlans[id].ports == 0 {
			delete(b.vlans, id)
			delete(b.used, id)
		} else if joined[id] {
			// If the old port left before the new one came, the kernel has made the VLAN afresh.
			b.changes.Settings = true
			b.changePruning(id)
		}
	}
}

func (b *Bridge) describeInterface(now time.Time, id uint16) {
	described := snoop.Interface{MAC: b.topology.MAC, MTU: b.topology.MTU}
	for _, iface := range b.topology.Interfaces {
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
	b.Engine.SetInterface(now, id, described)
}

func (b *Bridge) describeGroups(now time.Time) {
	if !b.Learns() {
		return
	}
	before := b.localGroups
	b.localGroups = map[uint16][]netip.Addr{}
	for _, iface := range b.topology.Interfaces {
		b.localGroups[iface.VLAN] = append(b.localGroups[iface.VLAN], b.box.Groups[iface.Index]...)
	}
	for id, groups := range b.localGroups {
		if !slices.Equal(groups, before[id]) {
			b.Engine.SetLocalGroups(now, id, groups)
		}
		delete(before, id)
	}
	for id := range before {
		b.Engine.SetLocalGroups(now, id, nil)
	}
}
