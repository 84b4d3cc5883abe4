package plan

import (
	"net/netip"
	"slices"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// Streams copies what bears on a group in some VLANs.
func (b *Bridge) Streams(group, source netip.Addr, vlans []uint16) []*Stream {
	family := wire.FamilyOf(group)
	streams, byVLAN, byPort := make([]*Stream, len(vlans)), map[uint16]*Stream{}, map[PortVLAN]*StreamPort{}
	for i, id := range vlans {
		s := b.stream(group, source, id)
		s.Ports = make([]StreamPort, 0, len(b.ports))
		for index, p := range b.ports {
			s.Ports = append(s.Ports, b.streamPort(p, id, group))
			byPort[PortVLAN{index, id}] = &s.Ports[len(s.Ports)-1]
		}
		b.judgeCopies(s)
		streams[i], byVLAN[id] = s, s
	}
	for state := range b.Engine.Ports() {
		if p := byPort[PortVLAN{int(state.Port), state.VLAN}]; p != nil && state.Family == family {
			p.State = state
		}
	}
	for router := range b.Engine.Routers() {
		if p := byPort[PortVLAN{int(router.Port), router.VLAN}]; p != nil && router.Family == family {
			p.Routers = append(p.Routers, router)
		}
	}
	for querier := range b.Engine.Queriers() {
		if s := byVLAN[querier.VLAN]; s != nil && querier.Family == family {
			s.HasQuerier = true
		}
	}
	return streams
}

func (b *Bridge) stream(group, source netip.Addr, vlan uint16) *Stream {
	return &Stream{
		Bridge: b.topology, VLAN: vlan, Group: group, Source: source, Settings: b.config.Engine.For(vlan), TrueMACs: b.trueMACs,
		InUse: b.InUse(vlan), Pruning: b.Prunes(Domain{vlan, wire.FamilyOf(group)}), Registered: b.Registered(VLANGroup{vlan, group}),
		Observing: b.leftAlone, ChipUse: b.chipUse[wire.FamilyOf(group)],
	}
}

func (b *Bridge) streamPort(p *port, vlan uint16, group netip.Addr) StreamPort {
	t := p.topology
	facts := StreamPort{
		Port: t, STP: t.State, Unattached: b.unsnoopedIn(p, vlan), Closure: b.closure(t),
		OperatorsEntry: len(b.operators[bpf.Key{Port: t.Index, VLAN: vlan, Group: group}]) > 0,
	}
	facts.Ends = b.RemoteEnds(PortVLAN{t.Index, vlan}, group)
	if facts.OnChip = slices.Contains(b.chipPorts, t.Index); facts.OnChip {
		facts.ByChip = b.judgeChip(t.Index, vlan, group)
	}
	if v, found := FindVLAN(t.VLANs, vlan); !found {
		facts.Absent = b.topology.VLANFiltering
	} else if facts.STP == ports.Forwarding {
		facts.STP = v.State
	}
	if f, ok := b.Forwarding(PortVLAN{t.Index, vlan}); ok {
		facts.RouterPort, facts.Filter, facts.Held = f.Mode >= mdb.RouterPermanent, f.Filters[wire.FamilyOf(group)], p.vlans[vlan].held
		facts.OperatorsRouter = b.operatorsMode(p, f.Base) == mdb.RouterPermanent
	}
	if m, found := b.Engine.Lookup(snoop.PortID(t.Index), vlan, group); found {
		facts.Membership = &m
	}
	return facts
}
