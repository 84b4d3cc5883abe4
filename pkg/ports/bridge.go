package ports

import (
	"cmp"
	"net/netip"
	"slices"
	"strconv"

	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/wire"
)

// Bridge is a snapshot of a bridge. It never changes, and must not be changed:
// successive snapshots share memory.
type Bridge struct {
	Index int
	Name  string
	MAC   wire.MAC
	MTU   int
	// Up is the administrative state.
	Up bool
	// NoCarrier is set while the bridge is up but drops what the box sends
	// through it. It ends up to a second after a port has begun to forward.
	NoCarrier     bool
	VLANFiltering bool
	// VLANProtocol is 0x8100 for 802.1Q or 0x88a8 for 802.1ad.
	VLANProtocol uint16
	// STP is set while the kernel or a program runs a spanning tree protocol.
	STP bool
	// TopologyChange is set while the kernel's STP signals one.
	TopologyChange bool
	// Router is the bridge device's own mode.
	Router mdb.RouterMode
	// VLANs are the bridge device's own, sorted by ID. There are none without
	// VLAN filtering.
	VLANs []VLAN
	// Interfaces are the bridge device, unless it filters VLANs and has no
	// PVID, and then the VLAN devices on it that are up. Two may share a VLAN.
	Interfaces []Interface
	// Ports are sorted by index.
	Ports []Port
	// OwnChip is set if the Offloaded ports are all of one chip, with no bond or VLAN device between, and no other bridge uses it.
	OwnChip bool
}

// Port is a device in a bridge.
type Port struct {
	Index int
	Name  string
	// Kind is the link type, such as "veth" or "bond". Most hardware has none.
	Kind string
	MTU  int
	// State is Disabled while the port or the bridge is down. Under MST it is
	// otherwise Forwarding, and the states of the VLANs decide.
	State              State
	Isolated           bool
	Hairpin            bool
	Locked             bool
	Learning           bool
	MulticastToUnicast bool
	VLANTunnel         bool
	// NoMulticastFlood and NoBroadcastFlood are set while mcast_flood and bcast_flood are off.
	NoMulticastFlood, NoBroadcastFlood bool
	// ProxyARP is set on a port to which the bridge floods nothing.
	ProxyARP bool
	// NeighborSuppression is set if neigh_suppress or neigh_vlan_suppress is.
	NeighborSuppression bool
	// GroupForwardMask is group_fwd_mask, the port's and the bridge's together.
	GroupForwardMask uint16
	// ActiveSlave is the index of the link that a bond uses, if the port is a bond or a VLAN device on one.
	ActiveSlave int
	// VLANDevices are the tags of the VLAN devices on the port, whose frames never reach the bridge.
	VLANDevices []Tag
	Overlays    []Overlay
	// Tunnels are sorted by VLAN.
	Tunnels []Tunnel
	// Offloaded is set on a port of a switch chip, and on a bond or VLAN device above one.
	Offloaded bool
	// Router is mcast_router. A temporary router mode ends unannounced, so it is
	// reported as mdb.RouterAuto.
	Router mdb.RouterMode
	// VLANs are sorted by ID. There are none without VLAN filtering.
	VLANs []VLAN
}

// VLAN is the membership of a port, or of the bridge device, in one VLAN.
type VLAN struct {
	ID       uint16
	PVID     bool
	Untagged bool
	State    State
	// Router is mcast_router in this VLAN, as in Port.
	Router mdb.RouterMode
	// Tunnel is the VLAN's tunnel ID on a port with VLANTunnel, or 0 for none.
	Tunnel uint32
}

// Interface is the presence of the box's own stack in one VLAN.
type Interface struct {
	Index int
	// VLAN is 0 on a bridge without VLAN filtering.
	VLAN uint16
	MAC  wire.MAC
	// Addresses are sorted, primary ones first. Tentative ones are left out.
	Addresses []netip.Prefix
	// RoutesIPv4 and RoutesIPv6 are set while the box routes multicast here.
	RoutesIPv4, RoutesIPv6 bool
}

// State is a spanning tree state.
type State uint8

// The states, numbered as in the kernel.
const (
	Disabled State = iota
	Listening
	Learning
	Forwarding
	Blocking
)

// String returns the name that bridge(8) uses.
func (s State) String() string {
	if s > Blocking {
		return "state " + strconv.Itoa(int(s))
	}
	return [...]string{"disabled", "listening", "learning", "forwarding", "blocking"}[s]
}

// Tag is a VLAN tag. The zero Tag stands for an untagged frame.
type Tag struct {
	Protocol uint16
	// VLAN is 0 in a priority tag.
	VLAN     uint16
	Priority uint8
}

// Port returns the port with the given interface index, or nil.
func (b *Bridge) Port(index int) *Port {
	i, ok := slices.BinarySearchFunc(b.Ports, index, func(p Port, index int) int { return cmp.Compare(p.Index, index) })
	if !ok {
		return nil
	}
	return &b.Ports[i]
}

// PortName names a port or the bridge device. It is empty for any other index.
func (b *Bridge) PortName(index int) string {
	if index == b.Index {
		return b.Name
	}
	if p := b.Port(index); p != nil {
		return p.Name
	}
	return ""
}

// Diverts reports whether a VLAN device on the port takes the frames with a tag before the bridge sees them.
func (p *Port) Diverts(tag Tag) bool {
	tag.Priority = 0
	return slices.Contains(p.VLANDevices, tag)
}

// Classify returns the VLAN of a frame that arrives on p with the given tag. A
// nil p is the bridge device. It is not ok if the bridge would drop the frame,
// for its VLAN or for an STP state, or carry it without looking inside: that is
// any VLAN's tag without VLAN filtering, and the other VLAN protocol's with it.
func (b *Bridge) Classify(p *Port, tag Tag) (vlan uint16, ok bool) {
	if b.VLANFiltering && tag.Protocol != 0 && tag.Protocol != b.VLANProtocol {
		return 0, false
	}
	vlan = tag.VLAN
	if b.VLANFiltering && vlan == 0 {
		vlan = pvid(b.vlansOf(p))
	}
	if _, ok := b.TagFor(p, vlan); !ok {
		return 0, false
	}
	return vlan, true
}

// TagFor returns the tag with which a frame of the VLAN leaves by p. A nil p is
// the bridge device. It is not ok unless p is in the VLAN and forwards there.
func (b *Bridge) TagFor(p *Port, vlan uint16) (tag Tag, ok bool) {
	if p != nil && p.State != Forwarding {
		return Tag{}, false
	}
	if !b.VLANFiltering {
		return Tag{}, vlan == 0
	}
	vlans := b.vlansOf(p)
	i, ok := searchVLAN(vlans, vlan)
	switch {
	case !ok || vlans[i].State != Forwarding:
		return Tag{}, false
	case vlans[i].Untagged:
		return Tag{}, true
	}
	return Tag{Protocol: b.VLANProtocol, VLAN: vlan}, true
}

func (b *Bridge) vlansOf(p *Port) []VLAN {
	if p == nil {
		return b.VLANs
	}
	return p.VLANs
}

func searchVLAN(vlans []VLAN, id uint16) (int, bool) {
	return slices.BinarySearchFunc(vlans, id, func(v VLAN, id uint16) int { return cmp.Compare(v.ID, id) })
}

// pvid returns 0 if there is none.
func pvid(vlans []VLAN) uint16 {
	for _, v := range vlans {
		if v.PVID {
			return v.ID
		}
	}
	return 0
}

func (b *Bridge) equal(o *Bridge) bool {
	return b.Index == o.Index && b.Name == o.Name && b.MAC == o.MAC && b.MTU == o.MTU && b.Up == o.Up && b.NoCarrier == o.NoCarrier &&
		b.VLANFiltering == o.VLANFiltering && b.VLANProtocol == o.VLANProtocol &&
		b.OwnChip == o.OwnChip && b.STP == o.STP && b.TopologyChange == o.TopologyChange && b.Router == o.Router && sameVLANs(b.VLANs, o.VLANs) &&
		slices.EqualFunc(b.Interfaces, o.Interfaces, sameInterface) && slices.EqualFunc(b.Ports, o.Ports, samePort)
}

func samePort(p, o Port) bool {
	return p.Index == o.Index && p.Name == o.Name && p.Kind == o.Kind && p.MTU == o.MTU && p.State == o.State &&
		p.Isolated == o.Isolated && p.Hairpin == o.Hairpin && p.Locked == o.Locked && p.Learning == o.Learning &&
		p.MulticastToUnicast == o.MulticastToUnicast && p.VLANTunnel == o.VLANTunnel &&
		p.NoMulticastFlood == o.NoMulticastFlood && p.NoBroadcastFlood == o.NoBroadcastFlood &&
		p.ProxyARP == o.ProxyARP && p.NeighborSuppression == o.NeighborSuppression && p.GroupForwardMask == o.GroupForwardMask &&
		p.ActiveSlave == o.ActiveSlave && slices.Equal(p.VLANDevices, o.VLANDevices) &&
		slices.EqualFunc(p.Tunnels, o.Tunnels, sameTunnel) &&
		slices.EqualFunc(p.Overlays, o.Overlays, sameOverlay) && p.Offloaded == o.Offloaded && p.Router == o.Router && sameVLANs(p.VLANs, o.VLANs)
}

func sameInterface(i, o Interface) bool {
	return i.Index == o.Index && i.VLAN == o.VLAN && i.MAC == o.MAC &&
		i.RoutesIPv4 == o.RoutesIPv4 && i.RoutesIPv6 == o.RoutesIPv6 && slices.Equal(i.Addresses, o.Addresses)
}

// sameVLANs does not walk a list that both snapshots share.
func sameVLANs(a, b []VLAN) bool {
	return len(a) == len(b) && (len(a) == 0 || &a[0] == &b[0] || slices.Equal(a, b))
}
