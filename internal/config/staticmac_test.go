package config

import (
	"strings"
	"testing"

	"github.com/snoopd/snoopd/pkg/wire"
)

func TestAStaticEntryTakesAMACAddress(t *testing.T) {
	for _, text := range []string{
		header + "[[bridge.static]]\nmac = '01-0C-CD-01-00-01'\nports = 'lan*'\nvlan = 10",
		"config bridge\noption name br0\nconfig static\noption mac 01:0c:cd:01:00:01\nlist ports lan*\noption vlan 10",
	} {
		b := mustParse(t, text).Bridges[0]
		same(t, []wire.MAC{{1, 0x0c, 0xcd, 1, 0, 1}}, b.StaticMACs("lan1", 10))
		same(t, nil, b.StaticMACs("lan1", 20))
		same(t, nil, b.StaticMACs("wan", 10))
		same(t, nil, b.Policy("lan1", 10).Static)
		same(t, []uint16{10}, b.NamedVLANs())
	}
}

func TestABadStaticMACIsRefused(t *testing.T) {
	for text, want := range map[string]string{
		"'01:0c:cd'":                                 "f:5: mac: \"01:0c:cd\" must be a multicast MAC address",
		"'02:00:00:00:00:01'":                        "is a unicast MAC address",
		"'ff:ff:ff:ff:ff:ff'":                        "is the broadcast address",
		"'01:00:5e:7f:00:01'":                        "belongs to IP multicast",
		"'33:33:00:00:00:fb'":                        "belongs to IP multicast",
		"'01:80:c2:00:00:0e'":                        "is reserved for a single link",
		"'01:0c:cd:01:00:01'\ngroup = '239.1.1.1'":   "f:5: mac: a static entry takes a group or a mac, not both",
		"'01:0c:cd:01:00:01'\nsources = '192.0.2.1'": "f:6: sources: an entry for a MAC address has no sources",
	} {
		_, err := Parse("f", []byte(header+"[[bridge.static]]\nports = 'lan1'\nmac = "+text))
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s\n got %v\nwant %s", text, err, want)
		}
	}
}
