package config

import (
	"net/netip"
	"strings"
	"testing"
)

func TestSSMMapsAddUpInTheirVLANs(t *testing.T) {
	for _, text := range []string{
		header + `reports = "proxy"
			vlan = [{id = 20, querier = "off"}]
			ssm_map = [{group = "232.1.1.1", sources = "192.0.2.2", vlan = 10}, {group = "232.1.0.0/16", sources = ["192.0.2.1"]}]`,
		`config bridge
			option name br0
			option reports proxy
		config vlan
			option id 20
			option querier off
		config ssm_map
			option group 232.1.1.1
			option sources 192.0.2.2
			option vlan 10
		config ssm_map
			option group 232.1.0.0/16
			list sources 192.0.2.1`,
	} {
		engine := mustParse(t, text).Bridges[0].Engine
		for vlan, want := range map[uint16][]netip.Addr{0: addresses("192.0.2.1"), 10: addresses("192.0.2.1", "192.0.2.2"), 20: addresses("192.0.2.1")} {
			settings := engine.For(vlan)
			same(t, want, settings.MappedSources(netip.MustParseAddr("232.1.1.1")))
			same(t, nil, settings.MappedSources(netip.MustParseAddr("232.2.1.1")))
			same(t, "proxy", reportWords[settings.Reports])
		}
	}
}

func TestABadSSMMapIsRefused(t *testing.T) {
	const entry = "[[bridge.ssm_map]]\n"
	for text, want := range map[string]string{
		entry + "sources = '192.0.2.1'":                        "f:3: group: missing",
		entry + "group = '232.1.1.1'":                          "f:3: sources: a mapped group needs from 1 to 64 sources",
		entry + "group = '10.0.0.0/8'":                         "must be a multicast address or prefix",
		entry + "group = 'ff3e::/32'\nsources = '192.0.2.1'":   "f:5: sources: 192.0.2.1 is not in the address family",
		entry + "group = '224.0.0.251'\nsources = '192.0.2.1'": "f:4: group: 224.0.0.251 always goes to every port",
		strings.Repeat(entry, maxSSMMaps+1):                    "at most 1000 entries",
	} {
		if _, err := Parse("f", []byte(header+text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s\n got %v\nwant %s", quote(text), err, want)
		}
	}
}
