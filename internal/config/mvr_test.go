package config

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/snoopd/snoopd/pkg/snoop"
)

func TestMVRReadsAlikeInBothSyntaxes(t *testing.T) {
	want := snoop.MVR{
		SourceVLAN: 100, Groups: []netip.Prefix{netip.MustParsePrefix("239.1.0.0/16"), netip.MustParsePrefix("ff15::/16")}, ReceiverVLANs: []uint16{10, 20},
	}
	for _, text := range []string{
		"[[bridge]]\nname = 'br0'\nmvr_source_vlan = 100\nmvr_groups = ['239.1.0.0/16', 'ff15::/16']\nmvr_receiver_vlans = [10, 20]",
		"config bridge\noption name br0\noption mvr_source_vlan 100\nlist mvr_groups 239.1.0.0/16\nlist mvr_groups ff15::/16\noption mvr_receiver_vlans '10 20'",
	} {
		b := mustParse(t, text).Bridges[0]
		same(t, want, b.Engine.MVR)
		same(t, []uint16{100, 10, 20}, b.NamedVLANs())
	}
}

func TestHalfAnMVRIsRefused(t *testing.T) {
	const groups = "mvr_groups = '239.0.0.0/8'\n"
	for text, want := range map[string]string{
		groups:                            ":3: mvr_groups: needs mvr_source_vlan",
		"mvr_source_vlan = 100":           ":3: mvr_source_vlan: name the groups",
		groups + "mvr_source_vlan = 4095": "from 1 to 4094",
		groups + "mvr_source_vlan = 100\nmvr_receiver_vlans = [10, 100]": ":5: mvr_receiver_vlans: VLAN 100 is the source VLAN",
		groups + "mvr_source_vlan = 100\nmvr_receiver_vlans = []":        "cannot be empty",
	} {
		if _, err := Parse("file", []byte("[[bridge]]\nname = 'br0'\n"+text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}
