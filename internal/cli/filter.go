package cli

import (
	"fmt"
	"net/netip"

	"github.com/snoopd/snoopd/internal/view"
)

// filterFlags are for every command that lists rows.
type filterFlags struct {
	Bridge string      `placeholder:"NAME" help:"Only this bridge."`
	VLAN   *uint16     `name:"vlan" placeholder:"ID" help:"Only this VLAN."`
	Port   string      `placeholder:"NAME" help:"Only this port."`
	Group  groupPrefix `placeholder:"GROUP" help:"Only this group or prefix; in a table without groups, only its address family."`
}

func (f *filterFlags) filter() view.Filter {
	return view.Filter{Bridge: f.Bridge, VLAN: f.VLAN, Port: f.Port, Group: f.Group.prefix}
}

func (f *filterFlags) Validate() error {
	if f.VLAN != nil && *f.VLAN > 4094 {
		return fmt.Errorf("--vlan: %d is not a VLAN ID from 1 to 4094, or 0 for a bridge without VLANs", *f.VLAN)
	}
	return nil
}

// groupPrefix is a multicast address or prefix.
type groupPrefix struct{ prefix netip.Prefix }

func (g *groupPrefix) UnmarshalText(text []byte) error {
	p, err := netip.ParsePrefix(string(text))
	if a, addrErr := netip.ParseAddr(string(text)); addrErr == nil {
		a = a.Unmap()
		p, err = netip.PrefixFrom(a, a.BitLen()), nil
	}
	if err != nil || !p.Addr().IsMulticast() {
		return fmt.Errorf("%q is not a multicast address or prefix, such as 239.1.2.3 or ff05::/16", text)
	}
	g.prefix = p.Masked()
	return nil
}
