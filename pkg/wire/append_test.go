package wire_test

import (
	"bytes"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

// samples returns every type and version in both families, with no field left to a default.
func samples() []wire.Message {
	var all []wire.Message
	for _, f := range []struct {
		family        wire.Family
		source, group netip.Addr
		sources       []netip.Addr
	}{
		{wire.IPv4, ip("192.0.2.7"), g4, ips("198.51.100.1 198.51.100.2 198.51.100.3")},
		{wire.IPv6, ip("fe80::7"), g6, ips("2001:db8::1 2001:db8::2 2001:db8::3")},
	} {
		messages := []wire.Message{
			{Type: wire.Query, Version: wire.IGMPv2, MaxResponse: 20 * time.Second},
			{Type: wire.Query, Version: wire.IGMPv2, Group: f.group, MaxResponse: time.Second},
			{Type: wire.Query, Version: wire.IGMPv3, MaxResponse: 10 * time.Second, Robustness: 2, QueryInterval: 125 * time.Second},
			{
				Type: wire.Query, Version: wire.IGMPv3, Group: f.group, Sources: f.sources,
				MaxResponse: 40 * time.Second, Suppress: true, Robustness: 7, QueryInterval: 608 * time.Second,
			},
			{Type: wire.Report, Version: wire.IGMPv2, Group: f.group},
			{Type: wire.Leave, Version: wire.IGMPv2, Group: f.group},
			{Type: wire.Report, Version: wire.IGMPv3, Records: []wire.Record{
				{Type: wire.ModeIsInclude, Group: f.group, Sources: f.sources},
				{Type: wire.ChangeToExclude, Group: f.group.Next()},
				{Type: wire.BlockOldSources, Group: f.group.Prev(), Sources: f.sources[1:]},
			}},
			{Type: wire.Advertisement, AdvertisementInterval: 20 * time.Second, QueryInterval: 300 * time.Second, Robustness: 9},
			{Type: wire.Solicitation},
			{Type: wire.Termination},
			{Type: wire.Hello, Holdtime: 30 * time.Second},
			{Type: wire.Hello, Holdtime: wire.Forever},
			{Type: wire.Hello},
		}
		if f.family == wire.IPv4 {
			messages = append(messages,
				wire.Message{Type: wire.Query, Version: wire.IGMPv1, MaxResponse: 10 * time.Second},
				wire.Message{Type: wire.Report, Version: wire.IGMPv1, Group: f.group},
				wire.Message{Type: wire.DVMRPProbe})
		}
		for _, m := range messages {
			m.Family, m.Source, m.Destination = f.family, f.source, f.group
			m.SourceMAC, m.DestinationMAC = wire.MAC{2, 0, 0, 0, 0, 7}, wire.MAC{2, 0, 0, 0, 0, 8}
			m.HopLimit, m.Label, m.ECN = 3, 0xbeef, 2
			all = append(all, m)
		}
	}
	return all
}

func TestBuiltFramesParseBack(t *testing.T) {
	for _, want := range samples() {
		for _, want.NoRouterAlert = range []bool{false, true} {
			if d := diff(want, parse(t, build(t, want))); d != "" {
				t.Errorf("(-want +got)\n%s", d)
			}
		}
	}
}

func TestAppendWritesTheseBytes(t *testing.T) {
	for _, c := range []struct {
		m    wire.Message
		want []byte
	}{
		{report4, igmp(join4)},
		{report6, mld(join6)},
		{wire.Message{Type: wire.Advertisement, AdvertisementInterval: 20 * time.Second, QueryInterval: 300 * time.Second, Robustness: 2}, igmp("30 14 0000 012c 0002")},
		{wire.Message{Type: wire.Solicitation}, igmp("31 00 0000 00000000")},
		{wire.Message{Type: wire.Termination}, igmp("32 00 0000 00000000")},
		{wire.Message{Type: wire.Solicitation}, mld("98 00 0000 00000000")},
		{wire.Message{Type: wire.Termination}, mld("99 00 0000 00000000")},
	} {
		m, headers := c.m, parse(t, c.want)
		m.Family, m.SourceMAC, m.Source, m.Destination, m.Label = headers.Family, headers.SourceMAC, headers.Source, headers.Destination, headers.Label
		got, err := m.Append([]byte("odd"))
		if want := append([]byte("odd"), c.want...); err != nil || !bytes.Equal(got, want) {
			t.Errorf("%v %v: error %v\n got %x\nwant %x", m.Family, m.Type, err, got, want)
		}
	}
}

func TestAppendFillsInDefaults(t *testing.T) {
	for _, c := range []struct {
		m            wire.Message
		specific     bool
		version      wire.Version
		destinations string // IPv4, then IPv6
	}{
		{wire.Message{Type: wire.Query}, false, wire.IGMPv3, "224.0.0.1 ff02::1"},
		{wire.Message{Type: wire.Query}, true, wire.IGMPv3, "239.1.2.3 ff0e::1:203"},
		{wire.Message{Type: wire.Query, Version: wire.IGMPv1}, true, wire.IGMPv1, "224.0.0.1"},
		{wire.Message{Type: wire.Report}, false, wire.IGMPv3, "224.0.0.22 ff02::16"},
		{wire.Message{Type: wire.Report, Version: wire.IGMPv2}, true, wire.IGMPv2, "239.1.2.3 ff0e::1:203"},
		{wire.Message{Type: wire.Leave}, true, wire.IGMPv2, "224.0.0.2 ff02::2"},
		{wire.Message{Type: wire.Advertisement}, false, 0, "224.0.0.106 ff02::6a"},
		{wire.Message{Type: wire.Solicitation}, false, 0, "224.0.0.2 ff02::2"},
		{wire.Message{Type: wire.Termination}, false, 0, "224.0.0.106 ff02::6a"},
		{wire.Message{Type: wire.Hello}, false, 0, "224.0.0.13 ff02::d"},
		{wire.Message{Type: wire.DVMRPProbe}, false, 0, "224.0.0.4"},
	} {
		for _, destination := range ips(c.destinations) {
			m := c.m
			m.Family = wire.FamilyOf(destination)
			if c.specific {
				m.Group = []netip.Addr{g4, g6}[m.Family]
			}
			got := parse(t, build(t, m))
			if got.Version != c.version || got.Destination != destination || got.DestinationMAC != wire.MulticastMAC(destination) ||
				got.HopLimit != 1 || got.NoRouterAlert || !got.Source.IsUnspecified() {
				t.Errorf("%v to %v: got %+v", m.Type, destination, got)
			}
		}
	}
}

func TestAppendFitsResponseTimeToTheVersion(t *testing.T) {
	for _, c := range []struct {
		family    wire.Family
		version   wire.Version
		set, want time.Duration
	}{
		{wire.IPv4, wire.IGMPv1, time.Second, 10 * time.Second},
		{wire.IPv4, wire.IGMPv2, 0, 100 * ms},
		{wire.IPv4, wire.IGMPv2, 199 * ms, 100 * ms},
		{wire.IPv4, wire.IGMPv2, time.Minute, 25500 * ms},
		{wire.IPv4, wire.IGMPv3, -time.Second, 0},
		{wire.IPv4, wire.IGMPv3, ms, 100 * ms},
		{wire.IPv4, wire.IGMPv3, 13500 * ms, 12800 * ms},
		{wire.IPv4, wire.IGMPv3, wire.Forever, 3174400 * ms},
		{wire.IPv6, wire.MLDv1, time.Hour, 65535 * ms},
		{wire.IPv6, wire.MLDv2, 32775 * ms, 32768 * ms},
		{wire.IPv6, wire.MLDv2, wire.Forever, 8387584 * ms},
	} {
		got := parse(t, build(t, wire.Message{Type: wire.Query, Family: c.family, Version: c.version, MaxResponse: c.set}))
		if got.MaxResponse != c.want || got.Version != c.version {
			t.Errorf("%s with %v: got %s with %v, want %v", c.version.Name(c.family), c.set, got.Version.Name(c.family), got.MaxResponse, c.want)
		}
	}
}

func TestAppendFitsOtherValuesToTheirFields(t *testing.T) {
	for _, c := range []struct{ set, want wire.Message }{
		{wire.Message{Type: wire.Query, QueryInterval: 129 * time.Second, Robustness: 8}, wire.Message{Version: wire.IGMPv3, QueryInterval: 136 * time.Second}},
		{wire.Message{Type: wire.Query, QueryInterval: wire.Forever, Robustness: -1}, wire.Message{Version: wire.IGMPv3, QueryInterval: 31744 * time.Second}},
		{
			wire.Message{Type: wire.Query, Version: wire.IGMPv2, Group: g4, Sources: s4, Robustness: 2},
			wire.Message{Version: wire.IGMPv2, Group: g4, MaxResponse: 100 * ms},
		},
		{
			wire.Message{Type: wire.Advertisement, AdvertisementInterval: time.Hour, QueryInterval: 1500 * ms, Robustness: 1 << 20},
			wire.Message{AdvertisementInterval: 255 * time.Second, QueryInterval: 2 * time.Second, Robustness: 65535},
		},
		{wire.Message{Type: wire.Hello, Holdtime: ms}, wire.Message{Holdtime: time.Second}},
		{wire.Message{Type: wire.Hello, Holdtime: 24 * time.Hour}, wire.Message{Holdtime: 65534 * time.Second}},
	} {
		c.want.Type = c.set.Type
		if d := diff(c.want, parse(t, build(t, c.set)), ignoreHeaders); d != "" {
			t.Errorf("(-want +got)\n%s", d)
		}
	}
}

func TestAppendRefusesWhatCannotBeSent(t *testing.T) {
	for cause, m := range map[string]wire.Message{
		"no such message type":                      {},
		"no such message type in this family":       {Type: wire.DVMRPProbe, Family: wire.IPv6},
		"no such family":                            {Type: wire.Query, Family: 2},
		"IPv6 has no version(1)":                    {Type: wire.Query, Family: wire.IPv6, Version: wire.IGMPv1},
		"IPv4 has no version(4)":                    {Type: wire.Report, Version: 4},
		"fe80::1 is not an IPv4 address":            {Type: wire.Solicitation, Source: ip("fe80::1")},
		"239.1.2.3 is not an IPv6 address":          {Type: wire.Hello, Family: wire.IPv6, Destination: g4},
		"ff0e::1:203 is not an IPv4 multicast":      {Type: wire.Query, Group: g6},
		"198.51.100.1 is not an IPv4 multicast":     {Type: wire.Leave, Group: s4[0]},
		"invalid IP is not an IPv4 multicast group": {Type: wire.Report, Version: wire.IGMPv2},
		"2001:db8::1 is not an IPv4 address":        {Type: wire.Report, Records: []wire.Record{{Group: g4, Sources: s6}}},
		"198.51.100.1 is not an IPv6 address":       {Type: wire.Query, Family: wire.IPv6, Group: g6, Sources: s4},
		"a general query lists sources":             {Type: wire.Query, Sources: s4},
		"IGMPv3 takes Records":                      {Type: wire.Report, Group: g4},
		"split the message":                         {Type: wire.Query, Group: g4, Sources: slices.Repeat(s4, 1<<14)},
	} {
		got, err := m.Append([]byte("kept"))
		if err == nil || !strings.Contains(err.Error(), cause) || string(got) != "kept" {
			t.Errorf("got %d bytes and error %v, want 4 and %q", len(got), err, cause)
		}
	}
}

func TestSizesFillTheMTUExactly(t *testing.T) {
	for f, addrs := range map[wire.Family][]netip.Addr{wire.IPv4: {g4}, wire.IPv6: {g6}} {
		packetLen := func(m wire.Message) int { return len(build(t, m)) - 14 }
		for _, mtu := range []int{1280, 1499, 1500, 9000, 65535} {
			query := wire.Message{Type: wire.Query, Family: f, Group: addrs[0], Sources: slices.Repeat(addrs, wire.MaxSources(f, mtu))}
			if spare := mtu - packetLen(query); spare < 0 || spare >= addrs[0].BitLen()/8 {
				t.Errorf("%v: MaxSources leaves %d bytes of %d", f, spare, mtu)
			}
			report := wire.Message{Type: wire.Report, Family: f, Records: []wire.Record{{Group: addrs[0], Sources: slices.Repeat(addrs, 5)}}}
			if got, want := wire.ReportSpace(f, mtu)-wire.RecordSize(f, 5), mtu-packetLen(report); got != want {
				t.Errorf("%v: a record leaves %d bytes of %d, want %d", f, got, mtu, want)
			}
		}
		if wire.MaxSources(f, 0) != 1 || wire.ReportSpace(f, 0) != wire.RecordSize(f, 1) {
			t.Errorf("%v: an MTU of zero should leave room for one source", f)
		}
		if wire.MaxSources(f, 1<<20) != wire.MaxSources(f, 65535) {
			t.Errorf("%v: MaxSources exceeds the largest packet", f)
		}
	}
}
