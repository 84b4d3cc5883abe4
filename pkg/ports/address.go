package ports

import (
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/nlattr"
)

// From linux/netconf.h.
const (
	sizeofNetconfMessage = 4

	netconfIndex               = 1
	netconfMulticastForwarding = 4
)

type address struct {
	prefix    netip.Prefix
	secondary bool
}

func (a address) compare(o address) int {
	switch {
	case a.secondary == o.secondary:
		if c := a.prefix.Addr().Compare(o.prefix.Addr()); c != 0 {
			return c
		}
		return a.prefix.Bits() - o.prefix.Bits()
	case a.secondary:
		return 1
	}
	return -1
}

// applyAddress applies an RTM_NEWADDR or RTM_DELADDR message.
func (m *model) applyAddress(body nlattr.Value, removed bool) {
	if len(body) < unix.SizeofIfAddrmsg {
		return
	}
	header := nl.DeserializeIfAddrmsg(body)
	var ip netip.Addr
	for kind, v := range body[unix.SizeofIfAddrmsg:].Attributes() {
		// Where both are present, IFA_ADDRESS is the peer's.
		if kind == unix.IFA_LOCAL || kind == unix.IFA_ADDRESS && !ip.IsValid() {
			ip, _ = netip.AddrFromSlice(v)
		}
	}
	a := address{netip.PrefixFrom(ip, int(header.Prefixlen)), header.Flags&unix.IFA_F_SECONDARY != 0}
	d := m.devices[int(header.Index)]
	if d == nil || !a.prefix.IsValid() {
		return
	}
	addresses := slices.DeleteFunc(slices.Clone(d.addresses), func(o address) bool { return o.prefix == a.prefix })
	if !removed && header.Flags&(unix.IFA_F_TENTATIVE|unix.IFA_F_DADFAILED) == 0 {
		at, _ := slices.BinarySearchFunc(addresses, a, address.compare)
		addresses = slices.Insert(addresses, at, a)
	}
	if !slices.Equal(addresses, d.addresses) {
		m.touchInterface(d)
		d.addresses = addresses
	}
}

// applyNetconf applies an RTM_NEWNETCONF or RTM_DELNETCONF message.
func (m *model) applyNetconf(body nlattr.Value, removed bool) {
	if len(body) < sizeofNetconfMessage || body[0] != unix.AF_INET && body[0] != unix.AF_INET6 {
		return
	}
	index, routes, known := 0, false, removed
	for kind, v := range body[sizeofNetconfMessage:].Attributes() {
		switch kind {
		case netconfIndex:
			index = v.Int()
		case netconfMulticastForwarding:
			routes, known = v.Int() != 0 && !removed, true
		}
	}
	d := m.devices[index]
	if d == nil || !known {
		return
	}
	field := &d.routesIPv4
	if body[0] == unix.AF_INET6 {
		field = &d.routesIPv6
	}
	if *field != routes {
		m.touchInterface(d)
		*field = routes
	}
}

// touchInterface skips ports, whose addresses are in no snapshot.
func (m *model) touchInterface(d *device) {
	if d.isBridge() || d.parent != 0 {
		m.touch(&d.link, changed)
	}
}
