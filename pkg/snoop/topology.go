package snoop

import (
	"net/netip"

	"github.com/snoopd/snoopd/pkg/wire"
)

// PortID names a port. The caller chooses it, but never zero; an interface index serves well.
type PortID uint32

// Port describes a port of the bridge.
type Port struct {
	ID PortID
	// Local is set for the bridge device itself, behind which is the box's own stack.
	Local    bool
	Isolated bool
	Hairpin  bool
	Closed   Closure
	// Unicast asks for the listeners' MAC addresses in each Entry of this port. With
	// Hairpin too, its hosts are taken to hear each other only through the bridge.
	Unicast bool
	// InChip is set, by wire.Family, on ports that get each other's control frames
	// without the engine, as from a switch chip. Their older listeners silence each other.
	InChip [2]bool
	// SharesMRD6 is set on ports that get each other's IPv6 MRD without the engine, even if not their MLD.
	SharesMRD6 bool
	// MaxGroups refuses joins past this many memberships on the port, in all
	// VLANs together. Zero leaves the built-in safety limit.
	MaxGroups int
	// VLANs are those in which the port forwards now: none while it is down or
	// blocked, and VLAN 0 alone on a bridge without VLAN filtering.
	VLANs []PortVLAN
	// PVID is the VLAN of its untagged frames, on a bridge with VLAN filtering. Zero is none.
	PVID uint16
}

// Closure says whose multicast the bridge keeps from a port. Relays obey it.
type Closure uint8

// The closures.
const (
	Open          Closure = iota
	ClosedToPorts         // it gets only the box's own
	ClosedToAll
)

// PortVLAN is a port's part in one VLAN.
type PortVLAN struct {
	ID     uint16
	Policy Policy
	// Overlay sends the port every report, as to a router, for the sake of the other hosts of an overlay.
	Overlay bool
}

// Policy is what the operator wants of a port in one VLAN.
type Policy struct {
	Router RouterMode
	// Allow, if not empty, lists the only groups that may be joined, beside
	// the flood list. Deny wins over both.
	Allow, Deny []netip.Prefix
	// MaxVLANGroups refuses joins past this many memberships. Zero is no limit.
	MaxVLANGroups int
	// FastLeave stops a stream on any leave, without asking.
	FastLeave bool
	// Sticky keeps a membership until its listener leaves or the port goes down.
	Sticky bool
	Static []StaticGroup
}

// Permits reports whether the policy lets a group be joined, under the given settings.
func (p *Policy) Permits(s *Settings, group netip.Addr) bool {
	return !covers(p.Deny, group) && (len(p.Allow) == 0 || covers(p.Allow, group) || s.Floods(group))
}

// RouterMode says whether a port may be a router port.
type RouterMode uint8

// The router modes.
const (
	RouterAuto RouterMode = iota
	RouterAlways
	RouterNever
)

// StaticGroup is a membership that needs no report.
type StaticGroup struct {
	Group   netip.Addr
	Sources []netip.Addr // none stands for all
}

// Interface is the box's own presence in a VLAN.
type Interface struct {
	MAC       wire.MAC
	MTU       int // zero is 1500
	Addresses []netip.Prefix
	// Routes tells, by wire.Family, whether the box routes multicast here.
	Routes [2]bool
}
