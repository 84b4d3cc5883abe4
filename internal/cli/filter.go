package cli

import (
	"fmt"
	"net/netip"
	"strconv"

	"github.com/snoopd/snoopd/internal/view"
)

// filterFlags are for every command that lists rows.
func filterFlags(f *view.Filter) []flag {
	return []flag{
		bridgeFlag(&f.Bridge),
		{name: "vlan", value: "ID", help: "Only this VLAN.", set: vlanID(&f.VLAN)},
		{name: "port", value: "NAME", help: "Only this port.", set: text(&f.Port), offer: portNames},
		{
			name: "group", value: "GROUP", set: groupPrefix(&f.Group),
			help: "Only this group or prefix; in a table without groups, only its address family.",
		},
	}
}

func bridgeFlag(to *string) flag {
	return flag{name: "bridge", value: "NAME", help: "Only this bridge.", set: text(to), offer: bridgeNames}
}

func vlanID(to **uint16) setter {
	return func(word string) error {
		id, err := strconv.ParseUint(word, 10, 16)
		if err != nil || id > 4094 {
			return fmt.Errorf("%q is not a VLAN ID from 1 to 4094, or 0 for a bridge without VLANs", word)
		}
		*to = new(uint16(id))
		return nil
	}
}

// groupPrefix takes a multicast address or prefix.
func groupPrefix(to *netip.Prefix) setter {
	return func(word string) error {
		p, err := netip.ParsePrefix(word)
		if a, addrErr := netip.ParseAddr(word); addrErr == nil {
			a = a.Unmap()
			p, err = netip.PrefixFrom(a, a.BitLen()), nil
		}
		if err != nil || !p.Addr().IsMulticast() {
			return fmt.Errorf("%q is not a multicast address or prefix, such as 239.1.2.3 or ff05::/16", word)
		}
		*to = p.Masked()
		return nil
	}
}
