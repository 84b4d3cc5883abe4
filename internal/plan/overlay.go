package plan

import (
	"net/netip"
	"time"

	"github.com/snoopd/snoopd/internal/due"
	"github.com/snoopd/snoopd/internal/overlay"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// This file is the strategy "prune per remote end", for a VXLAN port. The port is a
// router port to the kernel, so that it gets every report and stream if snoopd dies.

// RemoteGroup is a group in the MDB of a VXLAN device. The unspecified one stands for all without an entry.
type RemoteGroup struct {
	Port  int
	VNI   uint32
	Group netip.Addr
}

// Unspecified holds the unspecified address of each family.
var Unspecified = [...]netip.Addr{wire.IPv4: netip.IPv4Unspecified(), wire.IPv6: netip.IPv6Unspecified()}

type overlays struct {
	// ours holds the VXLAN ports that have an MDB, with nobody else's entries.
	ours map[int]bool
	// segments are by VLAN, in which there is seldom more than one.
	segments map[uint16][]*segment
	byVNI    map[RemoteGroup]*segment
	touched  []*segment
	// clock is the latest time given, and segmentsDue the first of their deadlines.
	clock, segmentsDue time.Time
}

type segment struct {
	*overlay.Segment
	ports.Overlay
	port             int
	touched, dropped bool
	// wide tells, by family, that the port has to let out more than was joined.
	wide [2]bool
}

func (s *segment) key(group netip.Addr) RemoteGroup { return RemoteGroup{s.port, s.VNI, group} }

// SetOverlayOurs tells whether snoopd may write to a VXLAN port's own MDB. All its groups count as changed.
func (b *Bridge) SetOverlayOurs(now time.Time, index int, ours bool) {
	p := b.ports[index]
	if p == nil {
		return
	}
	if b.ours == nil {
		b.overlays = overlays{ours: map[int]bool{}, segments: map[uint16][]*segment{}, byVNI: map[RemoteGroup]*segment{}}
	}
	b.ours[index], p.stale = ours, true
	b.review(now, false)
}

func (b *Bridge) segment(at PortVLAN) *segment {
	for _, s := range b.segments[at.VLAN] {
		if s.port == at.Port {
			return s
		}
	}
	return nil
}

func (b *Bridge) touch(now time.Time, s *segment) {
	if now.After(b.clock) {
		b.clock = now
	}
	if !s.touched {
		s.touched, b.touched = true, append(b.touched, s)
	}
}

// describeOverlay makes, changes or drops a segment, and reports whether there is one.
func (b *Bridge) describeOverlay(now time.Time, p *port, vlan uint16, forwards bool) bool {
	at := PortVLAN{p.topology.Index, vlan}
	var found *ports.Overlay
	for i := range p.topology.Overlays {
		if o := &p.topology.Overlays[i]; o.VLAN == vlan && forwards && b.ours[at.Port] && b.SnoopsIn(at.Port, vlan) && !b.config.FloodOverlay {
			found = o
		}
	}
	s := b.segment(at)
	if s != nil && (found == nil || found.VNI != s.VNI) {
		b.dropSegment(at)
		s = nil
	}
	if found == nil {
		return false
	}
	if s == nil {
		s = &segment{Segment: overlay.New(now, b.random), Overlay: *found, port: at.Port, wide: [...]bool{true, true}}
		b.segments[vlan], b.byVNI[s.key(netip.Addr{})] = append(b.segments[vlan], s), s
	}
	addresses := make([]netip.Addr, len(found.Remotes))
	for i, remote := range found.Remotes {
		addresses[i] = remote.Address
	}
	s.Overlay = *found
	s.Configure(now, b.config.Engine.For(vlan), b.config.Engine.SafetyLimit, b.topology.MAC)
	if s.SetEnds(now, addresses) {
		b.Engine.Extend(now, snoop.PortID(at.Port), vlan)
	}
	b.touch(now, s)
	b.describeRouters(s)
	b.describeAllNeeds(vlan)
	for _, family := range Families {
		b.changeRemoteGroups(s, family)
	}
	return true
}

func (b *Bridge) dropSegment(at PortVLAN) {
	list := b.segments[at.VLAN]
	for i, s := range list {
		if s.port != at.Port {
			continue
		}
		if b.segments[at.VLAN] = append(list[:i:i], list[i+1:]...); len(list) == 1 {
			delete(b.segments, at.VLAN)
		}
		if s.dropped = true; b.byVNI[s.key(netip.Addr{})] == s {
			delete(b.byVNI, s.key(netip.Addr{}))
		}
		// A group that has just lost its last listener is not among its groups any more.
		b.changeSome(s, s.Flush().Groups)
		for _, family := range Families {
			b.changeRemoteGroups(s, family)
		}
	}
	b.describeAllNeeds(at.VLAN)
}

func (b *Bridge) changeSome(s *segment, groups []netip.Addr) {
	for _, group := range groups {
		b.changes.RemoteGroups = append(b.changes.RemoteGroups, s.key(group))
	}
}

func (b *Bridge) changeRemoteGroups(s *segment, family wire.Family) {
	b.changes.RemoteGroups = append(b.changes.RemoteGroups, s.key(Unspecified[family]))
	for group := range s.Groups {
		if wire.FamilyOf(group) == family {
			b.changes.RemoteGroups = append(b.changes.RemoteGroups, s.key(group))
		}
	}
}

// Remotes returns where a group's entries lead. Without any, it follows the unspecified group, and that the flood list.
func (b *Bridge) Remotes(g RemoteGroup) (remotes []mdb.Remote) {
	s, family := b.byVNI[RemoteGroup{Port: g.Port, VNI: g.VNI}], wire.FamilyOf(g.Group)
	if s == nil || !b.Prunes(Domain{s.VLAN, family}) || !s.Prunes(family) || !g.Group.IsUnspecified() && !s.HasListeners(g.Group) {
		return nil
	}
	wanted := map[netip.Addr]bool{}
	for _, address := range s.Receivers(g.Group) {
		wanted[address] = true
	}
	for _, remote := range s.Remotes {
		if wanted[remote.Address] {
			remotes = append(remotes, remote)
		}
	}
	if remotes == nil {
		return []mdb.Remote{{Address: Unspecified[wire.FamilyOf(s.Remotes[0].Address)]}}
	}
	return remotes
}

// RemoteEnds says why each remote end of a port gets a group, if it does. It is nil unless the port is pruned by remote end.
func (b *Bridge) RemoteEnds(at PortVLAN, group netip.Addr) []overlay.End {
	if s := b.segment(at); s != nil {
		return s.Ends(group)
	}
	return nil
}

// Receivers returns those of the RemoteEnds that get a group, unless it is flooded anyway.
func (b *Bridge) Receivers(at PortVLAN, group netip.Addr) []netip.Addr {
	s, settings := b.segment(at), b.config.Engine.For(at.VLAN)
	if s == nil || settings.Floods(group) || !b.Prunes(Domain{at.VLAN, wire.FamilyOf(group)}) {
		return nil
	}
	return s.Receivers(group)
}

func (b *Bridge) describeRouters(s *segment) {
	var addresses [2][]netip.Addr
	for router := range b.Engine.Routers() {
		if int(router.Port) == s.port && router.VLAN == s.VLAN {
			addresses[router.Family] = append(addresses[router.Family], router.Address)
		}
	}
	for _, family := range Families {
		s.SetRouters(b.clock, family, addresses[family])
	}
}

func (b *Bridge) describeAllNeeds(vlan uint16) {
	for _, s := range b.segments[vlan] {
		b.touch(b.clock, s)
		b.describeNeeds(s)
	}
}

// describeNeeds tells the other ends whether a port here gets every group.
func (b *Bridge) describeNeeds(s *segment) {
	var needsAll [2]bool
	for index, p := range b.ports {
		if pv := p.vlans[s.VLAN]; pv != nil && index != s.port {
			// Another overlay's needs are not passed on one by one.
			other := b.segment(PortVLAN{index, s.VLAN}) != nil
			for _, family := range Families {
				needsAll[family] = needsAll[family] || pv.flooded[family] || other
			}
		}
	}
	for _, family := range Families {
		s.SetNeedsAll(b.clock, family, needsAll[family])
	}
}

func (b *Bridge) advanceOverlays(now time.Time) {
	if now.After(b.clock) {
		b.clock = now
	}
	if !due.By(b.segmentsDue, now) {
		return
	}
	b.segmentsDue = time.Time{}
	for _, s := range b.byVNI {
		if deadline := s.Deadline(); due.By(deadline, now) {
			s.Advance(now)
			b.touch(now, s)
		} else {
			b.segmentsDue = due.Earliest(b.segmentsDue, deadline)
		}
	}
}

// flushOverlays shows the segments what the engine has done, and adds what they want.
func (b *Bridge) flushOverlays(actions *snoop.Actions) {
	if len(b.byVNI) > 0 {
		b.showActions(actions)
	}
	for _, s := range b.touched {
		if s.touched = false; !s.dropped {
			b.flushSegment(s, actions)
		}
	}
	b.touched = nil
}

func (b *Bridge) flushSegment(s *segment, actions *snoop.Actions) {
	if s.RoutersDue() {
		b.describeRouters(s)
	}
	changes := s.Flush()
	b.changeSome(s, changes.Groups)
	for _, family := range Families {
		if changes.All[family] {
			b.changeRemoteGroups(s, family)
		}
		if changes.Ask[family] {
			b.Engine.AskAll(b.clock, s.VLAN, family)
		}
		if wide := s.WantsUnreported(family); wide != s.wide[family] {
			s.wide[family] = wide
			b.changePortVLAN(PortVLAN{s.port, s.VLAN})
		}
	}
	for _, frame := range changes.Frames {
		actions.Frames = append(actions.Frames, snoop.Frame{Port: snoop.PortID(s.port), VLAN: s.VLAN, Data: frame})
	}
	for _, mac := range changes.Lookups {
		actions.Lookups = append(actions.Lookups, snoop.Station{Port: snoop.PortID(s.port), VLAN: s.VLAN, MAC: mac})
	}
	b.segmentsDue = due.Earliest(b.segmentsDue, s.Deadline())
}
