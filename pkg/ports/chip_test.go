package ports

import (
	"slices"
	"testing"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

func TestAChipIsToldFromANetworkCard(t *testing.T) {
	const other = 20 // bridge
	port := func(index int, kind, id string) link {
		return link{index: index, kind: kind, switchID: id, master: testBridge}
	}
	for name, c := range map[string]struct {
		links []link
		want  []int
		own   bool
	}{
		"a lone DSA port":         {[]link{port(2, kindDSA, "a"), port(3, "veth", "")}, []int{2}, true},
		"a shared ID":             {[]link{port(2, "", "a"), port(3, "", "a"), port(4, "", "b")}, []int{2, 3}, true},
		"a card with an ID":       {[]link{port(2, "", "a"), {index: 3, switchID: "a"}}, nil, false},
		"a bond of a card":        {[]link{port(2, kindBond, ""), {index: 3, switchID: "a", bond: 2}, {index: 4, switchID: "a", bond: 2}}, nil, false},
		"two VLANs of a card":     {[]link{{index: 2, switchID: "a"}, {index: 3, parent: 2, master: testBridge}, {index: 4, parent: 2, master: testBridge}}, nil, false},
		"a bond beside its chip":  {[]link{port(2, kindBond, ""), port(4, "", "a"), {index: 3, switchID: "a", bond: 2}}, []int{2, 4}, false},
		"a VLAN on a bond of DSA": {[]link{{index: 2, kind: kindBond}, {index: 3, parent: 2, master: testBridge}, {index: 4, kind: kindDSA, bond: 2}}, []int{3}, false},
		"two chips":               {[]link{port(2, kindDSA, "a"), port(3, kindDSA, "b")}, []int{2, 3}, false},
		"a chip of two bridges":   {[]link{port(2, kindDSA, "a"), {index: other, kind: kindBridge}, {index: 3, kind: kindDSA, switchID: "a", master: other}}, []int{2}, false},
	} {
		m := modelWithPorts(0)
		for _, l := range c.links {
			m.setLink(l)
			m.publish()
		}
		b := m.published[testBridge]
		var got []int
		for _, p := range b.Ports {
			if p.Offloaded {
				got = append(got, p.Index)
			}
		}
		if !slices.Equal(got, c.want) || b.OwnChip != c.own {
			t.Errorf("%s: the chip has %v and is the bridge's own: %v; want %v and %v", name, got, b.OwnChip, c.want, c.own)
		}
	}
}

func TestALinkTellsItsSwitchAndItsBond(t *testing.T) {
	info := nl.NewRtAttr(unix.IFLA_LINKINFO, nil)
	info.AddRtAttr(unix.IFLA_INFO_SLAVE_KIND, nl.ZeroTerminated(kindBond))
	l, _, _ := parseLink(linkMessage(3, nl.NewRtAttr(unix.IFLA_PHYS_SWITCH_ID, []byte{0}), nl.NewRtAttr(unix.IFLA_MASTER, nl.Uint32Attr(9)), info))
	if !l.isSwitchPort() || l.bond != 9 || l.master != 0 {
		t.Errorf("got %+v", l)
	}
}
