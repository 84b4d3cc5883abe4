package lab

import (
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// A Bridge is a Linux bridge. Its methods take ports by name.
type Bridge struct {
	*Namespace
	Name string

	station station
	self    *Host
	hub     bool
}

// Switch makes a namespace with the bridge br0 in it.
func (l *Lab) Switch() *Bridge { return l.Namespace().Bridge("br0") }

// Bridge adds a bridge. It is up, with snooping, STP and VLAN filtering off,
// and has a link-local IPv6 address but no other until Self is called.
func (n *Namespace) Bridge(name string) *Bridge {
	b := &Bridge{Namespace: n, Name: name, station: n.Lab.nextStation()}
	mac := b.station.mac()
	noSnooping := nl.NewRtAttr(unix.IFLA_BR_MCAST_SNOOPING, []byte{0})
	n.Lab.Check(n.create(name, "bridge", noSnooping, nl.NewRtAttr(unix.IFLA_ADDRESS, mac[:])), "create the bridge %s", name)
	n.SetUp(name, true)
	return b
}

// AddPort makes an interface of the bridge's namespace a port, and brings it up.
func (b *Bridge) AddPort(port string) {
	b.DisableIPv6(port)
	b.Lab.Check(b.change(port, unix.IFLA_MASTER, nl.Uint32Attr(uint32(b.Index(b.Name)))), "add %s to %s", port, b.Name)
	if b.hub {
		b.SetPort(port, Learning, 0)
	}
	b.SetUp(port, true)
}

// RemovePort takes a port out of the bridge, and leaves the interface as it is.
func (b *Bridge) RemovePort(port string) {
	b.Lab.Check(b.Netlink.LinkSetNoMaster(b.Link(port)), "take %s out of %s", port, b.Name)
}

// Host adds a port with a new host behind it, whose interface is eth0. Unless
// STP is on, the port forwards when Host returns.
func (b *Bridge) Host(port string) *Host { return b.hostOver(b.Veth, port) }

// A cable makes a new interface, and one at its other end.
type cable func(name string, peer *Namespace, peerName string)

func (b *Bridge) hostOver(lay cable, port string) *Host {
	n := b.Lab.Namespace()
	lay(port, n, "eth0")
	b.AddPort(port)
	h := n.Host("eth0")
	h.Name = port
	b.awaitPort(port)
	return h
}

// Self returns the box's own stack as a Host on the bridge device. The first
// call gives the bridge its addresses, and must come after it has a port.
func (b *Bridge) Self() *Host {
	if b.self == nil {
		b.self = b.host(b.Name, b.station)
	}
	return b.self
}

// Connect joins two bridges by a new port on each.
func (b *Bridge) Connect(port string, other *Bridge, otherPort string) {
	b.connectOver(b.Veth, port, other, otherPort)
}

func (b *Bridge) connectOver(lay cable, port string, other *Bridge, otherPort string) {
	lay(port, other.Namespace, otherPort)
	b.AddPort(port)
	other.AddPort(otherPort)
	b.awaitPort(port)
	other.awaitPort(otherPort)
}

// Hub adds a port with a silent bridge behind it that floods everything, so
// that the hosts added to the hub share that port.
func (b *Bridge) Hub(port string) *Bridge {
	hub := b.Lab.Namespace().NewHub("hub")
	b.Connect(port, hub, "uplink")
	return hub
}

// NewHub adds a silent bridge that floods everything, and connects it to nothing.
func (n *Namespace) NewHub(name string) *Bridge {
	hub := n.Bridge(name)
	hub.hub = true
	hub.DisableIPv6(name)
	return hub
}

// Flap takes a port down and up again, and waits for both ends of its link.
func (b *Bridge) Flap(port string, peer *Namespace, peerName string) {
	b.SetUp(port, false)
	b.SetUp(port, true)
	b.awaitPort(port)
	peer.awaitCarrier(peerName)
}

func (b *Bridge) awaitPort(port string) {
	b.awaitCarrier(port)
	b.Lab.await(port+" to be enabled", func() bool { return b.GetPort(port, State) != Disabled })
}

// VLANFlags say how a port is a member of a VLAN.
type VLANFlags uint8

// The flags, which can be combined.
const (
	Tagged   VLANFlags = 0
	Untagged VLANFlags = 1
	PVID     VLANFlags = 2
)

// AddVLAN makes a port, or the bridge device under its own name, a member of a VLAN.
func (b *Bridge) AddVLAN(port string, vlan uint16, flags VLANFlags) {
	err := b.Netlink.BridgeVlanAdd(b.Link(port), vlan, flags&PVID != 0, flags&Untagged != 0, port == b.Name, false)
	b.Lab.Check(err, "add %s to VLAN %d", port, vlan)
}

// RemoveVLAN undoes AddVLAN.
func (b *Bridge) RemoveVLAN(port string, vlan uint16) {
	err := b.Netlink.BridgeVlanDel(b.Link(port), vlan, false, false, port == b.Name, false)
	b.Lab.Check(err, "take %s out of VLAN %d", port, vlan)
}

// Access moves a new port from VLAN 1 to another VLAN, untagged.
func (b *Bridge) Access(port string, vlan uint16) {
	b.RemoveVLAN(port, 1)
	b.AddVLAN(port, vlan, PVID|Untagged)
}

// Trunk moves a new port from VLAN 1 to other VLANs, tagged.
func (b *Bridge) Trunk(port string, vlans ...uint16) {
	b.RemoveVLAN(port, 1)
	for _, vlan := range vlans {
		b.AddVLAN(port, vlan, Tagged)
	}
}
