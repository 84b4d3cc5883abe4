package plan

import (
	"net/netip"
	"time"

	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// This file passes what is heard of stations to the engine, and to the overlays of their VLAN.

// Receive takes a control frame, and reports what the engine's Receive does.
func (b *Bridge) Receive(now time.Time, frame snoop.Frame) bool {
	if segments := b.segments[frame.VLAN]; len(segments) > 0 && !b.overhear(now, frame, segments) {
		return true
	}
	return b.Engine.Receive(now, frame)
}

func (b *Bridge) overhear(now time.Time, frame snoop.Frame, segments []*segment) (passOn bool) {
	var m wire.Message
	if m.Parse(frame.Data) != nil {
		return true
	}
	passOn = true
	for _, s := range segments {
		if s.port == int(frame.Port) {
			passOn = s.Heard(now, &m, frame.Data)
			b.touch(now, s)
		} else if m.Type == wire.Query && !m.Group.IsValid() && b.crosses(int(frame.Port), s) {
			s.Sent(now, &m, frame.Data)
			b.touch(now, s)
		}
	}
	return passOn
}

// crosses reports whether the bridge itself sends a port's general queries into an overlay.
func (b *Bridge) crosses(from int, s *segment) bool {
	p := b.ports[from]
	pv := p.vlans[s.VLAN]
	return pv != nil && pv.policy != snoop.RouterNever && floodsTo(p.topology, b.ports[s.port].topology, from == b.topology.Index)
}

func (b *Bridge) showActions(actions *snoop.Actions) {
	var m wire.Message
	for _, frame := range actions.Frames {
		if s := b.segment(PortVLAN{int(frame.Port), frame.VLAN}); s != nil && m.Parse(frame.Data) == nil {
			s.Sent(b.clock, &m, frame.Data)
			b.touch(b.clock, s)
		}
	}
	for _, flood := range actions.Floods {
		for _, s := range b.segments[flood.VLAN] {
			if b.touch(b.clock, s); s.port == int(flood.Port) {
				b.describeRouters(s)
			} else {
				b.describeNeeds(s)
			}
		}
	}
	for _, pruning := range actions.Pruning {
		for _, s := range b.segments[pruning.VLAN] {
			b.changeRemoteGroups(s, pruning.Family)
		}
	}
}

// Unplaced reports whether a sender is on a VXLAN port and has yet to be placed with Move, and gives the VNI in which to look for it.
func (b *Bridge) Unplaced(at PortVLAN, mac wire.MAC) (vni uint32, unplaced bool) {
	if s := b.segment(at); s != nil {
		return s.VNI, !s.Knows(mac)
	}
	return 0, false
}

// Move tells that the bridge has learned an address on a port, or a VXLAN port behind a remote end.
func (b *Bridge) Move(now time.Time, move *ports.Move) {
	remote := move.Remote != netip.Addr{}
	var joins [][]byte
	for _, s := range b.segments[move.VLAN] {
		if b.touch(now, s); s.port == move.Port && remote {
			s.Place(now, move.MAC, move.Remote)
		} else if s.port != move.Port && !remote {
			joins = append(joins, s.PlaceHere(now, move.MAC)...)
		}
	}
	if !remote {
		b.UseSoon(now, move.VLAN)
		b.Engine.Move(now, snoop.PortID(move.Port), move.VLAN, move.MAC)
	}
	for _, join := range joins {
		b.Engine.Receive(now, snoop.Frame{Port: snoop.PortID(move.Port), VLAN: move.VLAN, Data: join})
	}
}

// Seen answers one of the lookups, as for the engine.
func (b *Bridge) Seen(now time.Time, where snoop.Station, last time.Time) {
	if s := b.segment(PortVLAN{int(where.Port), where.VLAN}); s != nil {
		s.Seen(now, where.MAC, last)
	}
	b.Engine.Seen(now, where, last)
}

// Relearn is for a port that may have lost frames.
func (b *Bridge) Relearn(now time.Time, index int) {
	for _, s := range b.byVNI {
		if s.port == index {
			s.Relearn(now)
			b.touch(now, s)
		}
	}
	b.Engine.Relearn(now, snoop.PortID(index))
}

// RelearnAll is Relearn for every port.
func (b *Bridge) RelearnAll(now time.Time) {
	for _, s := range b.byVNI {
		s.Relearn(now)
		b.touch(now, s)
	}
	b.Engine.RelearnAll(now)
}
