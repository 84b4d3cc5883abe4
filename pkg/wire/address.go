package wire

import "net/netip"

// FamilyOf returns the family of a. An IPv4-mapped address is IPv6, as it is on the wire.
func FamilyOf(a netip.Addr) Family {
	if a.Is6() {
		return IPv6
	}
	return IPv4
}

// Unspecified returns 0.0.0.0 or ::.
func (f Family) Unspecified() netip.Addr {
	if f == IPv4 {
		return netip.IPv4Unspecified()
	}
	return netip.IPv6Unspecified()
}

// MulticastMAC returns the Ethernet address of a group (RFC 1112 section 6.4,
// RFC 2464 section 7). Many groups share each one.
func MulticastMAC(group netip.Addr) MAC {
	a := group.As16()
	if group.Is4() {
		return MAC{0x01, 0x00, 0x5e, a[13] & 0x7f, a[14], a[15]}
	}
	return MAC{0x33, 0x33, a[12], a[13], a[14], a[15]}
}

// IsGroup reports whether a is a multicast address. Unlike
// [netip.Addr.IsMulticast] it refuses ::ffff:239.1.1.1, with which an MLD
// record could pass for one about an IPv4 group.
func IsGroup(a netip.Addr) bool {
	return a.IsMulticast() && !a.Is4In6()
}

func (f Family) addrLen() int {
	if f == IPv4 {
		return 4
	}
	return 16
}

// addr reads the address at the start of b.
func (f Family) addr(b []byte) netip.Addr {
	if f == IPv4 {
		return netip.AddrFrom4([4]byte(b))
	}
	return netip.AddrFrom16([16]byte(b))
}

func (f Family) contains(a netip.Addr) bool {
	return a.IsValid() && FamilyOf(a) == f
}

// linkGroup returns 224.0.0.v4 or ff02::v6.
func (f Family) linkGroup(v4, v6 byte) netip.Addr {
	if f == IPv4 {
		return netip.AddrFrom4([4]byte{224, 0, 0, v4})
	}
	return netip.AddrFrom16([16]byte{0: 0xff, 1: 0x02, 15: v6})
}

func appendAddrs(b []byte, addrs ...netip.Addr) []byte {
	for _, a := range addrs {
		bytes := a.As16()
		b = append(b, bytes[16-a.BitLen()/8:]...)
	}
	return b
}
