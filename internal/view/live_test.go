package view

import (
	"encoding/json"
	"net/netip"
	"strings"
	"testing"

	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestAnswersMatchTheirGoldenFiles(t *testing.T) {
	q := Question{Group: addr("ff3e:1234:5678:9abc:def0:1234:5678:9abc"), Source: addr("2001:db8:1234:5678::1")}
	answers := []Answer{
		{Place: Place{"br1", 10, portName(hostile)}, Forward: false, Cause: "vlan", Reason: "not in this VLAN"},
		{Place: Place{"br0", 0, "lan10"}, Forward: true, Cause: "member", Reason: "joined by fe80::1234:56ff:fe78:9abc fe80::2, only from 2001:db8:1234:5678::1"},
		{Place: Place{"br0", 0, "lan2"}, Forward: false, Cause: "no_listener", Reason: "nobody has joined"},
	}
	SortAnswers(answers)
	var text, asJSON strings.Builder
	must(t, WriteAnswers(&text, q, answers))
	must(t, WriteAnswers(&text, q, nil))
	must(t, WriteJSON(&asJSON, answers))
	checkPage(t, text.String())
	golden(t, "explain.txt", text.String())
	golden(t, "explain.json", asJSON.String())
}

func TestEventsMatchTheirGoldenFiles(t *testing.T) {
	b := Bridge{Name: "br0", Now: now, PortName: portName}
	group, host, mac := addr("239.1.1.1"), addr("192.0.2.2"), wire.MAC{2, 0, 0, 0, 0, 2}
	events := []Event{{Time: now, Kind: Lost, Count: 12}}
	for _, e := range []snoop.Event{
		{Kind: snoop.Joined, Port: lan2, Group: group, Address: host, MAC: mac},
		{Kind: snoop.Joined, Port: hostile, VLAN: 20, Family: wire.IPv6, Group: addr("ff05::2"), Address: addr("::"), MAC: mac},
		{Kind: snoop.Left, Port: box, Group: group, Address: host, MAC: mac},
		{Kind: snoop.Expired, Port: lan2, Group: group},
		{Kind: snoop.Roamed, Port: lan2, From: hostile, MAC: mac},
		{Kind: snoop.RouterFound, Port: wan, Address: host, Evidence: snoop.EvidenceMRD},
		{Kind: snoop.RouterLost, Port: wan},
		{Kind: snoop.QuerierChanged, Port: wan, Address: host, MAC: mac, Version: wire.IGMPv2},
		{Kind: snoop.QuerierChanged},
		{Kind: snoop.QuerierChanged, Self: true},
		{Kind: snoop.Refused, Port: lan2, Group: group, Address: host, Reason: snoop.DropDenied},
		{Kind: snoop.Refused, Port: lan2, Address: host, Reason: snoop.DropRouterGuard},
		{Kind: snoop.LimitReached, Port: lan2, Reason: snoop.LimitGroups},
		{Kind: snoop.Recovered, Port: lan2},
		{Kind: snoop.Mismatch, Port: wan, Address: host},
	} {
		events = append(events, b.Event(&e))
	}
	var text, asJSON strings.Builder
	for _, e := range events {
		text.WriteString(e.String() + "\n")
		must(t, json.NewEncoder(&asJSON).Encode(e))
	}
	checkPage(t, text.String())
	golden(t, "monitor.txt", text.String())
	golden(t, "monitor.json", asJSON.String())
}

func TestSamplesMatchTheirGoldenFiles(t *testing.T) {
	many := make([]Flow, 100_000)
	for i := range many {
		many[i] = Flow{Place: Place{"br0", 0, "lan1"}, Group: netip.AddrFrom4([4]byte{239, byte(i >> 16), byte(i >> 8), byte(i)}), Packets: 1, Bits: 512}
	}
	var text, asJSON strings.Builder
	for _, s := range []Sample{
		NewSample(now, nil, 0),
		NewSample(now, []Flow{
			{Place: Place{"br0", 0, "lan10"}, Group: addr("239.1.1.1"), Packets: 760, Bits: 8.26e6},
			{Place: Place{"br0", 0, "lan2"}, Group: addr("ff02::fb"), Packets: 0.5, Bits: 999.6},
			{Place: Place{"br0", 0, "lan2"}, Group: addr("239.1.1.1"), Packets: 760, Bits: 8.26e6},
			{Place: Place{"br0", 0, "wan"}, Group: addr("239.1.1.2"), Packets: 1840, Bits: 20e6},
		}, 0),
		NewSample(now, []Flow{
			{Place: Place{"br1", 4094, portName(hostile)}, Group: addr("ff3e:1234:5678:9abc:def0:1234:5678:9abc"), Packets: 2e6, Bits: 24e9},
			{Place: Place{"br0", 0, "lan2"}, Group: addr("239.1.1.1"), Packets: 1, Bits: 512},
		}, 0),
		NewSample(now, many, 2),
	} {
		must(t, s.WriteText(&text, "#"))
		text.WriteString("\n")
		must(t, json.NewEncoder(&asJSON).Encode(s))
	}
	checkPage(t, text.String())
	golden(t, "top.txt", text.String())
	golden(t, "top.json", asJSON.String())
}
