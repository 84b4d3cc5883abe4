package plan

import (
	"net/netip"
	"slices"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/overlay"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
)

// Cause is why a port gets a stream, or does not.
type Cause uint8

// The causes for which a port does not get a stream.
const (
	NotInVLAN Cause = iota
	Down
	BlockedBySTP
	ClosedByFlags    // its flags keep all multicast from it
	NotFloodedTo     // its flags keep from it what it has not joined
	SourceFiltered   // it has joined, but not this source
	EntryMissing     // it has joined, but the kernel's table disagrees
	OperatorsOmits   // the operator's entry does not cover the stream
	Denied           // by its deny list
	NotAllowed       // by its allow list
	AtMaxGroups      // joins are refused
	NoSourceSpecific // nobody has joined with a source, in a range that requires one
	NoListener

	// The causes for which it does.

	Member
	Static
	OperatorsEntry
	LeftoverEntry // the kernel has an entry that nobody wants
	Tagged        // the bridge does not filter VLANs
	UnusedVLAN
	AlwaysFlooded
	FloodList
	Unregistered
	QuerierOff
	NoQuerier
	VLANLearning
	Router
	Tunnel
	Unattached
	Overloaded
	Learning
	OperatorsRouter
	BoxUnpruned
	Repair
	OtherFamily
	RemoteEnd  // one of its remote ends needs more than was joined
	ChipFloods // a switch chip does not prune
	NotInChip  // it prunes, but floods what nobody has joined
	ChipFull
	FloodedMAC  // the group has the MAC of one on the flood list
	SharedMAC   // it has the MAC of one that the port has joined
	ChipSources // the port has joined other sources, which a chip cannot tell apart
)

// Forwards reports whether the port gets the stream.
func (c Cause) Forwards() bool { return c >= Member }

// Flooded returns why the engine has a port get every group, if it does.
func Flooded(s *snoop.PortState) (Cause, bool) {
	switch {
	case s.Router:
		return Router, true
	case !s.Pruning:
		return NoQuerier, true
	case s.Overloaded:
		return Overloaded, true
	case s.Learning:
		return Learning, true
	}
	return NoListener, false
}

// Stream is a copy of all that bears on one group in one VLAN, so that it can be judged away from the loop.
type Stream struct {
	Bridge *ports.Bridge
	VLAN   uint16
	Group  netip.Addr
	// Source may be left out, to ask whether any source gets through.
	Source   netip.Addr
	Settings snoop.Settings

	InUse, Pruning, HasQuerier, Registered bool
	TrueMACs                               string
	ChipUse                                ChipUse
	// Observing tells that the plan is not carried out, so that the verdicts are on what it would do.
	Observing bool
	// Kernel holds the group's entries in the MDB, whoever made them, and
	// KernelFilters tells that the bridge heeds their sources. The caller sets both.
	Kernel        []mdb.Entry
	KernelFilters bool
	// SourceVLAN is the VLAN from which listeners get the group too, or zero.
	SourceVLAN uint16

	Ports []StreamPort
}

// StreamPort is one port's share of a Stream.
type StreamPort struct {
	*ports.Port
	Absent bool
	STP    ports.State

	Unattached bool
	Closure    bpf.Closure
	State      snoop.PortState
	Routers    []snoop.Router
	Membership *snoop.Membership
	Copying    Copying

	// RouterPort tells that the kernel sends the port everything, which the Filter may take back.
	RouterPort bool
	Filter     Filter
	Held       bool
	// Ends is set on a VXLAN port that is pruned by remote end.
	Ends []overlay.End
	// OnChip tells that it is a port of a switch chip, and ByChip what that does unless the port has joined.
	OnChip bool
	ByChip Cause
	// OperatorsRouter tells that its mcast_router is 2.
	OperatorsRouter, OperatorsEntry bool
}

// IsBox reports whether a port is the bridge device.
func (s *Stream) IsBox(p *StreamPort) bool { return p.Index == s.Bridge.Index }

// Judge says whether a frame from another port leaves by this one. It follows the
// frame's path: the ingress program, the kernel's bridge and the egress program.
func (s *Stream) Judge(p *StreamPort) Cause {
	cause := s.judge(p)
	switch {
	case !cause.Forwards(), p.Closure == bpf.ClosedToNone:
		return cause
	case p.Closure != bpf.ClosedToFloods:
		return ClosedByFlags
	case !s.Pruning, cause == Tagged, cause == AlwaysFlooded, p.Filter == MemberFilter && p.Membership == nil && !p.OperatorsEntry:
		return NotFloodedTo
	}
	return cause
}

func (s *Stream) judge(p *StreamPort) Cause {
	switch {
	case p.Absent:
		return NotInVLAN
	case p.STP == ports.Disabled:
		return Down
	case p.STP != ports.Forwarding:
		return BlockedBySTP
	}
	if cause, flooded := s.Flooded(); flooded {
		return cause
	}
	switch cause, flooded := Flooded(&p.State); {
	case p.Ends != nil && !slices.ContainsFunc(p.Ends, func(e overlay.End) bool { return e.Need != overlay.None }):
		return s.absence(p)
	case cause == Router && p.Unattached && p.VLANTunnel:
		return Tunnel
	case cause == Router && p.Unattached:
		return Unattached
	case cause == NoQuerier:
		return Learning // the engine has yet to hear of the port
	case flooded:
		return cause
	}
	cause := s.judgePruned(p)
	switch {
	case p.OnChip && cause == SourceFiltered:
		return ChipSources
	case p.OnChip && !cause.Forwards() && p.ByChip.Forwards():
		return p.ByChip
	case p.OnChip, cause.Forwards(), cause == SourceFiltered, !p.RouterPort, p.Filter == MemberFilter:
		return cause
	case p.OperatorsRouter:
		return OperatorsRouter
	case p.Ends != nil:
		return RemoteEnd
	case s.TrueMACs != "":
		return BoxUnpruned
	case p.Held:
		return Repair
	}
	return OtherFamily
}

// Flooded covers the frames that the MDB has no say in.
func (s *Stream) Flooded() (Cause, bool) {
	switch {
	case s.VLAN != 0 && !s.Bridge.VLANFiltering:
		return Tagged, true
	case new(snoop.Settings).Floods(s.Group):
		return AlwaysFlooded, true
	case s.Settings.Floods(s.Group):
		return FloodList, true
	case s.Settings.FloodUnregistered && !s.Registered:
		return Unregistered, true
	case s.Pruning:
		return NoListener, false
	case !s.InUse:
		return UnusedVLAN, true
	case s.HasQuerier:
		return VLANLearning, true
	case s.Settings.Querier == snoop.QuerierOff:
		return QuerierOff, true
	}
	return NoQuerier, true
}

func (s *Stream) judgePruned(p *StreamPort) Cause {
	m, sent := p.Membership, s.kernelSends(p)
	switch {
	case p.OnChip:
		sent = m != nil || p.OperatorsEntry
	case p.RouterPort && (m != nil || p.OperatorsEntry):
		sent = true
	case s.Observing && !p.OperatorsEntry:
		sent = m != nil
	}
	switch {
	case p.OperatorsEntry && sent:
		return OperatorsEntry
	case p.OperatorsEntry:
		return OperatorsOmits
	case m == nil && sent && p.Filter != MemberFilter:
		// So it is after the box's own leave of a source, which the kernel takes for a join.
		return LeftoverEntry
	case m == nil:
		return s.absence(p)
	case !s.IsBox(p) && s.Source.IsValid() && slices.Contains(m.Sources, s.Source) != (m.Mode == snoop.Include):
		return SourceFiltered
	case !sent:
		return EntryMissing
	case m.Static:
		return Static
	}
	return Member
}

// kernelSends follows the bridge, in which a source's (S,G) entries replace the (*,G) ones on all ports.
func (s *Stream) kernelSends(p *StreamPort) bool {
	var specific, bySource, byGroup bool
	for i := range s.Kernel {
		e := &s.Kernel[i]
		here, isBox := e.Port == p.Index, e.Port == s.Bridge.Index
		switch {
		case !e.Source.IsValid():
			byGroup = byGroup || here && (isBox || e.Mode == mdb.Exclude || !s.KernelFilters)
		case s.KernelFilters && (e.Source == s.Source || !s.Source.IsValid()):
			specific = s.Source.IsValid()
			bySource = bySource || here && (isBox || e.Mode == mdb.Include)
		}
	}
	return bySource || byGroup && !specific
}

// absence tells why a port has no membership.
func (s *Stream) absence(p *StreamPort) Cause {
	switch policy := &p.State.Policy; {
	case s.Covering(policy.Deny).IsValid():
		return Denied
	case !policy.Permits(&s.Settings, s.Group):
		return NotAllowed
	case p.State.AtLimit:
		return AtMaxGroups
	case s.Covering(s.Settings.SSM).IsValid() && !s.Settings.AnySourceInSSM:
		return NoSourceSpecific
	}
	return NoListener
}

// Covering returns the first prefix that has the group, or the zero prefix.
func (s *Stream) Covering(prefixes []netip.Prefix) netip.Prefix {
	if i := slices.IndexFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(s.Group) }); i >= 0 {
		return prefixes[i]
	}
	return netip.Prefix{}
}
