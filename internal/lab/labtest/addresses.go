package labtest

import (
	"net/netip"

	"github.com/snoopd/snoopd/pkg/wire"
)

// Group returns the nth of some any-source groups: 239.1.x.y or ff15::1:x.
func Group(family wire.Family, n uint16) netip.Addr {
	return numbered(family, "239.1.0.0", "ff15::1:0", n)
}

// SSMGroup returns the nth of some source-specific groups: 232.2.x.y or ff35::8002:x.
func SSMGroup(family wire.Family, n uint16) netip.Addr {
	return numbered(family, "232.2.0.0", "ff35::8002:0", n)
}

// Source returns the nth of some addresses that are on no link of a Lab.
func Source(family wire.Family, n uint16) netip.Addr {
	return numbered(family, "198.18.0.0", "2001:db8:ffff::", n)
}

// Versions returns the protocol versions of a family, oldest first.
func Versions(family wire.Family) []wire.Version {
	if family == wire.IPv4 {
		return []wire.Version{wire.IGMPv1, wire.IGMPv2, wire.IGMPv3}
	}
	return []wire.Version{wire.MLDv1, wire.MLDv2}
}

func numbered(family wire.Family, ipv4, ipv6 string, n uint16) netip.Addr {
	b := netip.MustParseAddr([...]string{ipv4, ipv6}[family]).AsSlice()
	b[len(b)-2], b[len(b)-1] = byte(n>>8), byte(n)
	address, _ := netip.AddrFromSlice(b)
	return address
}
