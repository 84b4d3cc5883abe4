package view

import (
	"fmt"
	"strings"
	"testing"

	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// standing returns a bridge whose ports are pruned and tracked in some VLANs, but for what change does.
func standing(vlans []uint16, change func(*snoop.PortState), queriers ...snoop.Querier) *Bridge {
	e := fakeEngine{queriers: queriers}
	for _, vlan := range vlans {
		for _, family := range []wire.Family{wire.IPv4, wire.IPv6} {
			for _, port := range []snoop.PortID{box, wan, lan2, hostile} {
				p := snoop.PortState{Port: port, VLAN: vlan, Family: family, Pruning: true, Tracked: port != wan, Router: port == wan}
				change(&p)
				e.ports = append(e.ports, p)
			}
		}
	}
	e.memberships = []snoop.Membership{
		member(lan2, 0, "239.1.1.1", "10.0.0.2", wire.IGMPv3, snoop.Exclude),
		member(lan2, 0, "239.1.1.2", "10.0.0.2", wire.IGMPv3, snoop.Exclude),
		member(hostile, 0, "239.1.1.1", "10.0.0.3", wire.IGMPv3, snoop.Exclude),
	}
	return &Bridge{Name: "br0", Engine: e, Now: now, PortName: portName}
}

func heard(family wire.Family, version wire.Version) snoop.Querier {
	return snoop.Querier{Family: family, Version: version, Elected: true, Port: wan, Address: addr([...]string{"10.0.0.1", "fe80::1"}[family])}
}

func asItIs(*snoop.PortState) {}

func TestStatusSaysWhyABridgeIsPrunedOrFlooded(t *testing.T) {
	for _, c := range []struct {
		vlans   []uint16
		change  func(*snoop.PortState)
		pruning bool
		reason  string
	}{
		{[]uint16{0}, asItIs, true, "each port gets only"},
		{nil, asItIs, false, "the bridge is down"},
		{[]uint16{0}, func(p *snoop.PortState) { p.Learning = true }, false, "is asking the hosts"},
		{[]uint16{0}, func(p *snoop.PortState) { p.Learning = p.Port == lan2 }, true, "still asking the hosts of 1 port"},
		{[]uint16{0}, func(p *snoop.PortState) { p.Overloaded = p.Port == lan2 }, true, "a safety limit floods 1 port"},
		{[]uint16{0}, func(p *snoop.PortState) { p.Pruning = false }, false, "no querier for IPv4 and IPv6, and"},
		{[]uint16{1, 2}, func(p *snoop.PortState) { p.Pruning = p.VLAN == 1 || p.Family == wire.IPv4 }, true, "no querier for IPv6 in VLAN 2,"},
		{[]uint16{1, 2, 3}, func(p *snoop.PortState) { p.Pruning = p.VLAN == 1 }, true, "in 2 VLANs"},
	} {
		s := StatusOf(standing(c.vlans, c.change))
		if s.Pruning != c.pruning || !strings.Contains(s.Reason, c.reason) || s.Incomplete != "" || s.Groups != 2 || s.Listeners != 2 || s.Memberships != 3 {
			t.Errorf("got %+v, want pruning %v with %q", s, c.pruning, c.reason)
		}
	}
}

func TestAnObserverSaysWhyItsPictureIsIncomplete(t *testing.T) {
	v4, v6 := heard(wire.IPv4, wire.IGMPv3), heard(wire.IPv6, wire.IGMPv3)
	for want, b := range map[string]*Bridge{
		"": standing([]uint16{0}, asItIs, v4, v6),
		"no querier has been heard for IPv4 and IPv6,": standing([]uint16{0}, asItIs),
		"no querier has been heard for IPv6,":          standing([]uint16{0}, asItIs, v4),
		"some hosts have yet to answer":                standing([]uint16{0}, func(p *snoop.PortState) { p.Tracked = p.Port != lan2 }, v4, v6),
		"the querier for IPv4 is of an older version":  standing([]uint16{0}, asItIs, heard(wire.IPv4, wire.IGMPv2), v6),
	} {
		b.Observing = true
		if s := StatusOf(b); s.Pruning || s.Mode != "observe" || !strings.HasPrefix(s.Incomplete, want) || want == "" && s.Incomplete != "" {
			t.Errorf("got %+v, want it incomplete with %q", s, want)
		}
	}
}

func TestStatusStaysOnAScreenAndMatchesItsGoldenFiles(t *testing.T) {
	busy := func(name string, b *Bridge, problems int) Status {
		s := StatusOf(b)
		s.Bridge, s.Traffic = name, &Traffic{Seconds: 1.01, Estimate: b.Observing, Received: 8e6, Flooded: 24e6, PortTraffic: PortTraffic{Sent: 8e6, Spared: 16e6}}
		for i := range s.Ports {
			if s.Ports[i].Status == "pruned" {
				s.Ports[i].Spared = 8e6
			}
		}
		for range problems {
			s.Problems = append(s.Problems, Problem{"table_full", Place{Bridge: name}, portName(hostile) + " has joined 8000 of at most 8192 groups."})
		}
		return s
	}
	observed := standing([]uint16{0}, asItIs)
	observed.Observing = true
	var vlans []uint16
	var queriers []snoop.Querier
	for id := range uint16(4094) {
		q := heard(wire.IPv4, wire.IGMPv3)
		q.VLAN, q.Address = id+1, addr(fmt.Sprintf("10.%d.%d.1", id>>8, id&255))
		vlans, queriers = append(vlans, id+1), append(queriers, q)
	}
	everyday := standing([]uint16{0}, asItIs, heard(wire.IPv4, wire.IGMPv3), snoop.Querier{Family: wire.IPv6, Self: true, Elected: true, Version: wire.IGMPv3})
	many := []Status{busy("br0", everyday, 0), busy(portName(hostile), observed, 1), busy("trunk", standing(vlans, asItIs, queriers...), 900)}
	for i := range 497 {
		many = append(many, busy(fmt.Sprintf("fwbr%di0", 100+i), standing([]uint16{0}, func(p *snoop.PortState) { p.Learning = i%100 == 7 }), 0))
	}
	var text, asJSON strings.Builder
	for _, bridges := range [][]Status{many[:1], many[:3], many} {
		var screen strings.Builder
		must(t, WriteStatus(&screen, bridges))
		if lines := strings.Count(screen.String(), "\n"); lines > 30 {
			t.Errorf("%d bridges take %d lines", len(bridges), lines)
		}
		text.WriteString(screen.String() + "--\n")
	}
	sample := NewSample(now, []Flow{
		{Place: Place{"br0", 0, "lan2"}, Group: addr("239.1.1.1"), Packets: 100, Bits: 8e5},
		{Place: Place{"br0", 0, portName(hostile)}, Group: addr("239.1.1.1"), Packets: 100, Bits: 8e5, WouldSpare: 8e5},
	}, 0)
	sample.Observed = []Observed{ObservedOf(observed)}
	var screen strings.Builder
	must(t, sample.WriteText(&screen, "#"))
	if lines := strings.Count(screen.String(), "\n"); lines != sample.OtherLines()+2 {
		t.Errorf("top takes %d lines for 2 flows, and expects %d others", lines, sample.OtherLines())
	}
	text.WriteString(screen.String())
	must(t, WriteJSON(&asJSON, many[:2]))
	checkPage(t, text.String())
	golden(t, "status.txt", text.String())
	golden(t, "status.json", asJSON.String())
}
