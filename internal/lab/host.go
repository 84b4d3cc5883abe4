package lab

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/pkg/wire"
)

// A station is the number from which a host's or a bridge's addresses derive.
// They rise in the order of creation, and leave the lowest ones to scenarios.
type station uint16

func (l *Lab) nextStation() station { return station(l.stations.Add(1) + 9) }

func (s station) mac() wire.MAC { return wire.MAC{2, 0, 0, 0, byte(s >> 8), byte(s)} }

// A Host is an interface with a real Linux stack behind it.
type Host struct {
	*Namespace
	// Name is that of the bridge port that leads here, or else the Interface.
	Name      string
	Interface string
	MAC       wire.MAC
	// IPv4 is in 10.0.0.0/16, from 10.0.0.10 up, and IPv6 in 2001:db8::/64.
	IPv4, IPv6, LinkLocal netip.Addr

	index    int
	injector int
	tap      *Tap
}

// Host gives an interface a MAC address and IP addresses, and brings it up.
// Whatever is at its other end must be up already.
func (n *Namespace) Host(name string) *Host { return n.HostOnceConnected(name, func() {}) }

// HostOnceConnected is Host for an interface that needs connect to get a carrier, as a Wi-Fi station's does.
func (n *Namespace) HostOnceConnected(name string, connect func()) *Host {
	s := n.Lab.nextStation()
	mac := s.mac()
	n.Lab.Check(n.change(name, unix.IFLA_ADDRESS, mac[:]), "set the MAC address of %s", name)
	n.SetUp(name, true)
	connect()
	return n.host(name, s)
}

func (n *Namespace) host(name string, s station) *Host {
	high, low := byte(s>>8), byte(s)
	h := &Host{
		Namespace: n, Name: name, Interface: name, MAC: s.mac(), index: n.Index(name),
		IPv4:      netip.AddrFrom4([4]byte{10, 0, high, low}),
		IPv6:      netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, 14: high, low}),
		LinkLocal: netip.AddrFrom16([16]byte{0xfe, 0x80, 11: 0xff, 0xfe, 14: high, low}),
	}
	n.awaitCarrier(name)
	h.AddAddress(netip.PrefixFrom(h.IPv4, 16))
	h.AddAddress(netip.PrefixFrom(h.IPv6, 64))
	n.Lab.await("a link-local address on "+name, h.hasLinkLocal)
	h.openInjector()
	return h
}

func (h *Host) openInjector() {
	h.injector = h.socket(unix.AF_PACKET, unix.SOCK_RAW, 0)
	h.Lab.onClose(func() { _ = unix.Close(h.injector) })
	h.Lab.Check(unix.Bind(h.injector, &unix.SockaddrLinklayer{Ifindex: h.index}), "bind to %s", h.Interface)
}

// String returns the Name.
func (h *Host) String() string { return h.Name }

// Address returns the address from which the host sends data.
func (h *Host) Address(family wire.Family) netip.Addr {
	return [...]netip.Addr{h.IPv4, h.IPv6}[family]
}

// ControlAddress returns the address from which the host sends IGMP or MLD.
func (h *Host) ControlAddress(family wire.Family) netip.Addr {
	return [...]netip.Addr{h.IPv4, h.LinkLocal}[family]
}

// AddAddress adds an address that is usable at once.
func (h *Host) AddAddress(address netip.Prefix) {
	h.Lab.Check(h.changeAddress(unix.RTM_NEWADDR, unix.NLM_F_CREATE|unix.NLM_F_EXCL, address), "add %v to %s", address, h)
}

// RemoveAddress takes an address away.
func (h *Host) RemoveAddress(address netip.Prefix) {
	h.Lab.Check(h.changeAddress(unix.RTM_DELADDR, 0, address), "remove %v from %s", address, h)
}

// ForceVersion makes the host's stack speak an older version of IGMP or MLD.
func (h *Host) ForceVersion(family wire.Family, version wire.Version) {
	if family == wire.IPv4 {
		h.Sysctl("ipv4/conf/"+h.Interface+"/force_igmp_version", strconv.Itoa(int(version)))
	} else {
		h.Sysctl("ipv6/conf/"+h.Interface+"/force_mld_version", strconv.Itoa(int(version)-1))
	}
}

// VLAN adds an 802.1Q interface on top of the host's, as a Host of its own.
func (h *Host) VLAN(id uint16) *Host { return h.VLANOf(Dot1Q, id) }

// VLANOf is VLAN with a choice between Dot1Q and Dot1AD.
func (h *Host) VLANOf(protocol, id uint16) *Host {
	tagged := h.VLANOn(h.Interface, protocol, id)
	tagged.Name = fmt.Sprintf("%s.%d", h.Name, id)
	return tagged
}

// VLANOn adds a VLAN interface on top of any other, such as a bridge port, as a Host.
func (n *Namespace) VLANOn(parent string, protocol, id uint16) *Host {
	link := &netlink.Vlan{LinkAttrs: netlink.NewLinkAttrs(), VlanId: int(id), VlanProtocol: netlink.VlanProtocol(protocol)}
	return n.stack(link, fmt.Sprintf("%s.%d", parent, id), parent)
}

// Macvlan adds a macvlan interface with a MAC address of the caller's choice
// on top of the host's, as a Host of its own.
func (h *Host) Macvlan(mac wire.MAC) *Host {
	link := &netlink.Macvlan{LinkAttrs: netlink.NewLinkAttrs(), Mode: netlink.MACVLAN_MODE_BRIDGE}
	upper := h.stack(link, h.Interface+"m", h.Interface)
	h.Lab.Check(h.change(upper.Interface, unix.IFLA_ADDRESS, mac[:]), "set the MAC address of %s", upper)
	upper.MAC = mac
	return upper
}

func (n *Namespace) stack(link netlink.Link, name, parent string) *Host {
	link.Attrs().Name, link.Attrs().ParentIndex = name, n.Index(parent)
	n.Lab.Check(n.Netlink.LinkAdd(link), "create %s", name)
	return n.Host(name)
}

// InjectEvery sends a frame now and then periodically, until the Lab is closed.
func (h *Host) InjectEvery(period time.Duration, frame []byte) {
	h.Lab.every(period, func() { _ = h.TryInject(frame) }) // the link may be down for a while
}

// Inject sends an Ethernet frame as it is. The host's own stack does not see it.
func (h *Host) Inject(frame []byte) {
	h.Lab.Check(h.TryInject(frame), "send a frame from %s", h)
}

// TryInject is Inject for any goroutine, and for a link that may be down.
func (h *Host) TryInject(frame []byte) error {
	if len(frame) > 14 && slices.Contains([]uint16{Dot1Q, Dot1AD}, binary.BigEndian.Uint16(frame[12:])) {
		// A VLAN device would call it IP, and then the box's own bridge would take the tag for a damaged header.
		return unix.Sendto(h.injector, frame, 0, &unix.SockaddrLinklayer{Ifindex: h.index, Protocol: binary.NativeEndian.Uint16(frame[12:])})
	}
	_, err := unix.Write(h.injector, frame)
	return err
}
