package wire_test

import (
	"errors"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

var (
	g4, g6 = ip("239.1.2.3"), ip("ff0e::1:203")
	s4, s6 = ips("198.51.100.1"), ips("2001:db8::1")
)

type parseCase struct {
	name  string
	frame []byte
	want  wire.Message
	err   error
}

var validFrames = []parseCase{
	{name: "IGMPv1 query has 10 s and no group", frame: igmp("11 00 0000" + group4),
		want: wire.Message{Type: wire.Query, Version: wire.IGMPv1, MaxResponse: 10 * time.Second}},
	{name: "IGMPv2 response time is linear", frame: igmp("11 ff 0000 00000000"),
		want: wire.Message{Type: wire.Query, Version: wire.IGMPv2, MaxResponse: 25500 * ms}},
	{name: "IGMPv2 specific query", frame: igmp("11 0a 0000" + group4),
		want: wire.Message{Type: wire.Query, Version: wire.IGMPv2, Group: g4, MaxResponse: time.Second}},
	{name: "IGMPv3 query with a zero response time", frame: igmp("11 00 0000 00000000 f2 7d 0000"),
		want: wire.Message{Type: wire.Query, Version: wire.IGMPv3, Robustness: 2, QueryInterval: 125 * time.Second}},
	{name: "IGMPv3 query with float codes, sources and trailing data", frame: igmp("11 ff 0000" + group4 + "0f 89 0001" + source4 + "aabbcc"),
		want: wire.Message{
			Type: wire.Query, Version: wire.IGMPv3, Group: g4, Sources: s4,
			MaxResponse: 3174400 * ms, Suppress: true, Robustness: 7, QueryInterval: 200 * time.Second,
		}},
	{name: "MLDv1 response time is linear", frame: mld("82 00 0000 ffff 0000" + zero6),
		want: wire.Message{Type: wire.Query, Version: wire.MLDv1, MaxResponse: 65535 * ms}},
	{name: "MLDv1 query with a zero response time", frame: mld("82 00 0000 0000 0000" + group6),
		want: wire.Message{Type: wire.Query, Version: wire.MLDv1, Group: g6}},
	{name: "MLDv2 query with float codes and sources", frame: mld("82 00 0000 ffff 0000" + group6 + "0a ff 0001" + source6),
		want: wire.Message{
			Type: wire.Query, Version: wire.MLDv2, Group: g6, Sources: s6,
			MaxResponse: 8387584 * ms, Suppress: true, Robustness: 2, QueryInterval: 31744 * time.Second,
		}},

	{name: "IGMPv1 report", frame: igmp("12 00 0000" + group4), want: wire.Message{Type: wire.Report, Version: wire.IGMPv1, Group: g4}},
	{name: "IGMPv2 report with trailing data", frame: igmp(join4 + "01"), want: wire.Message{Type: wire.Report, Version: wire.IGMPv2, Group: g4}},
	{name: "IGMPv2 leave", frame: igmp("17 55 0000" + group4), want: wire.Message{Type: wire.Leave, Version: wire.IGMPv2, Group: g4}},
	{name: "MLDv1 report with trailing data", frame: mld(join6 + "010203"), want: wire.Message{Type: wire.Report, Version: wire.MLDv1, Group: g6}},
	{name: "MLDv1 done", frame: mld("84 55 0000 1234 5678" + group6), want: wire.Message{Type: wire.Leave, Version: wire.MLDv1, Group: g6}},
	{name: "IGMPv3 report without records", frame: igmp("22 00 0000 0000 0000"), want: wire.Message{Type: wire.Report, Version: wire.IGMPv3}},
	{
		name: "IGMPv3 report with auxiliary data, an unknown record and trailing data",
		frame: igmp("22 00 0000 0000 0003" +
			"01 02 0002" + group4 + source4 + other4 + "1111111122222222" +
			"63 00 0001" + group4 + other4 +
			"04 00 0000" + group4 + "aabbccddee"),
		want: wire.Message{Type: wire.Report, Version: wire.IGMPv3, Records: []wire.Record{
			{Type: wire.ModeIsInclude, Group: g4, Sources: ips("198.51.100.1 198.51.100.2")},
			{Type: 99, Group: g4, Sources: ips("198.51.100.2")},
			{Type: wire.ChangeToExclude, Group: g4},
		}},
	},
	{
		name:  "MLDv2 report with auxiliary data and a record that names no group",
		frame: mld("8f 00 0000 0000 0002" + "02 01 0000" + source6 + "11111111" + "05 00 0001" + group6 + source6),
		want: wire.Message{Type: wire.Report, Version: wire.MLDv2, Records: []wire.Record{
			{Type: wire.ModeIsExclude, Group: s6[0]},
			{Type: wire.AllowNewSources, Group: g6, Sources: s6},
		}},
	},

	{name: "IPv4 Advertisement with trailing data", frame: igmp("30 14 0000 012c 0102 ffff"),
		want: wire.Message{Type: wire.Advertisement, AdvertisementInterval: 20 * time.Second, QueryInterval: 300 * time.Second, Robustness: 258}},
	{name: "IPv6 Advertisement", frame: mld("97 b4 0000 0000 0000"), want: wire.Message{Type: wire.Advertisement, AdvertisementInterval: 3 * time.Minute}},
	{name: "IPv4 Solicitation of 4 bytes", frame: igmp("31 ff 0000"), want: wire.Message{Type: wire.Solicitation}},
	{name: "IPv6 Solicitation of 8 bytes", frame: mld("98 00 0000 00000000"), want: wire.Message{Type: wire.Solicitation}},
	{name: "IPv4 Termination of 8 bytes", frame: igmp("32 00 0000 00000000"), want: wire.Message{Type: wire.Termination}},
	{name: "IPv6 Termination of 4 bytes", frame: mld("99 ff 0000"), want: wire.Message{Type: wire.Termination}},

	{name: "Hello without a Holdtime holds for 105 s", frame: pim4("20 00 0000"), want: wire.Message{Type: wire.Hello, Holdtime: 105 * time.Second}},
	{name: "Hello with other options first", frame: pim6("20 00 0000 0014 0004 01020304 fde9 0001 ff 0001 0002 001e"),
		want: wire.Message{Type: wire.Hello, Holdtime: 30 * time.Second}},
	{name: "Hello that says goodbye", frame: pim4("20 00 0000 0001 0002 0000"), want: wire.Message{Type: wire.Hello}},
	{name: "Hello that holds forever", frame: pim4("20 00 0000 0001 0002 ffff"), want: wire.Message{Type: wire.Hello, Holdtime: wire.Forever}},
	{name: "DVMRP probe", frame: igmp("13 01 0000 000e ff03 00000001"), want: wire.Message{Type: wire.DVMRPProbe}},

	{name: "Ethernet padding does not make a query IGMPv3", frame: append(igmp("11 64 0000 00000000"), unhex("0102030405060708090a0b0c0d0e")...),
		want: wire.Message{Type: wire.Query, Version: wire.IGMPv2, MaxResponse: 10 * time.Second}},
	{name: "a frame check sequence does not make a query MLDv2", frame: append(mld("82 00 0000 03e8 0000"+zero6), 1, 2, 3, 4),
		want: wire.Message{Type: wire.Query, Version: wire.MLDv1, MaxResponse: time.Second}},
}

var (
	report4 = wire.Message{Type: wire.Report, Version: wire.IGMPv2, Group: g4}
	report6 = wire.Message{Type: wire.Report, Version: wire.MLDv1, Group: g6}
)

var invalidFrames = []parseCase{
	{"IGMP checksum", patch(igmp(join4), 40, "dead"), report4, wire.ErrChecksum},
	{"checksum covers trailing data", patch(igmp(join4+"01"), 46, "02"), report4, wire.ErrChecksum},
	{"IPv4 header checksum", patch(igmp(join4), 22, "02"), report4, wire.ErrChecksum},
	{"MLD checksum covers the source", patch(mld(join6), 37, "08"), report6, wire.ErrChecksum},
	{"MRD checksum", patch(igmp("31 00 0000"), 39, "01"), wire.Message{Type: wire.Solicitation}, wire.ErrChecksum},
	{"PIM checksum covers the IPv6 source", patch(pim6("20 00 0000 0001 0002 0000"), 37, "08"), wire.Message{Type: wire.Hello}, wire.ErrChecksum},

	{"IPv4 version", patch4(igmp(join4), 14, "56"), report4, wire.ErrMalformed},
	{"IPv6 version", patch(mld(join6), 14, "40"), report6, wire.ErrMalformed},
	{"IPv4 length beyond the frame", patch4(igmp(join4), 16, "0021"), report4, wire.ErrTruncated},
	{"IPv4 length within the header", patch4(igmp(join4), 16, "0004"), wire.Message{Type: wire.Report, Version: wire.IGMPv2}, wire.ErrTruncated},
	{"IPv6 length of zero", patch(mld(join6), 18, "0000"), wire.Message{Type: wire.Report, Version: wire.MLDv1}, wire.ErrTruncated},

	{"IGMP query of 7 bytes", igmp("11 64 0000 000000"), wire.Message{Type: wire.Query}, wire.ErrTruncated},
	{"IGMP query of 9 bytes", igmp("11 00 0000 00000000 00"), wire.Message{Type: wire.Query}, wire.ErrMalformed},
	{"MLD query of 27 bytes", mld("82 00 0000 0000 0000" + group6 + "000000"), wire.Message{Type: wire.Query, Group: g6}, wire.ErrMalformed},
	{"query with fewer sources than it claims", igmp("11 00 0000" + group4 + "00 00 ffff" + source4),
		wire.Message{Type: wire.Query, Version: wire.IGMPv3, Group: g4, Sources: s4}, wire.ErrTruncated},
	{"general query with sources", igmp("11 00 0000 00000000 00 00 0001" + source4),
		wire.Message{Type: wire.Query, Version: wire.IGMPv3, Sources: s4}, wire.ErrMalformed},
	{"query for a unicast address", igmp("11 01 0000" + source4),
		wire.Message{Type: wire.Query, Version: wire.IGMPv2, Group: s4[0], MaxResponse: 100 * ms}, wire.ErrMalformed},
	{"leave for a unicast address", igmp("17 00 0000" + source4), wire.Message{Type: wire.Leave, Version: wire.IGMPv2, Group: s4[0]}, wire.ErrMalformed},
	{"MLD report for a mapped IPv4 group", mld("83 00 0000 0000 0000 00000000000000000000ffff" + group4),
		wire.Message{Type: wire.Report, Version: wire.MLDv1, Group: ip("::ffff:239.1.2.3")}, wire.ErrMalformed},
	{"MLDv1 report of 23 bytes", mld(join6[:len(join6)-3]), wire.Message{Type: wire.Report, Version: wire.MLDv1}, wire.ErrTruncated},
	{"IGMPv3 report of 7 bytes", igmp("22 00 0000 0000 00"), wire.Message{Type: wire.Report, Version: wire.IGMPv3}, wire.ErrTruncated},
	{"report with fewer records than it claims", igmp("22 00 0000 0000 ffff 01 00 0001" + group4 + source4), oneRecord, wire.ErrTruncated},
	{"record with fewer sources than it claims", igmp("22 00 0000 0000 0001 01 00 ffff" + group4 + source4), oneRecord, wire.ErrTruncated},
	{"record without its auxiliary data", igmp("22 00 0000 0000 0001 01 01 0001" + group4 + source4), oneRecord, wire.ErrTruncated},
	{"Advertisement of 4 bytes", igmp("30 04 0000"), wire.Message{Type: wire.Advertisement, AdvertisementInterval: 4 * time.Second}, wire.ErrTruncated},
	{"Termination of 3 bytes", mld("99 00 00"), wire.Message{Type: wire.Termination}, wire.ErrTruncated},
	{"Hello with a cut option", pim4("20 00 0000 0001 0002 00"), wire.Message{Type: wire.Hello, Holdtime: 105 * time.Second}, wire.ErrTruncated},
	{"Hello with a Holdtime of 1 byte", pim4("20 00 0000 0001 0001 00"), wire.Message{Type: wire.Hello, Holdtime: 105 * time.Second}, wire.ErrMalformed},
}

var oneRecord = wire.Message{Type: wire.Report, Version: wire.IGMPv3, Records: []wire.Record{{Type: wire.ModeIsInclude, Group: g4, Sources: s4}}}

func runParseCases(t *testing.T, cases []parseCase) {
	t.Helper()
	var m wire.Message // shared, to show that nothing is left over
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			if err := m.Parse(c.frame); !errors.Is(err, c.err) {
				t.Errorf("error is %v, want %v", err, c.err)
			}
			if d := diff(c.want, m, ignoreHeaders); d != "" {
				t.Errorf("(-want +got)\n%s", d)
			}
		})
	}
}

func TestParseReadsEveryMessage(t *testing.T) { runParseCases(t, validFrames) }

func TestParseRejectsDamageAndKeepsWhatIsReadable(t *testing.T) { runParseCases(t, invalidFrames) }

func TestParseReadsHeaders(t *testing.T) {
	want4, want6 := report4, report6
	want4.DestinationMAC, want4.Source, want4.Destination = wire.MAC{1, 0, 0x5e, 1, 2, 3}, ip("192.0.2.7"), g4
	want6.DestinationMAC, want6.Source, want6.Destination = wire.MAC{0x33, 0x33, 0, 1, 2, 3}, ip("fe80::7"), g6
	want6.Family = wire.IPv6
	options := func(s string) []byte { return frame4(2, s, unhex(join4)) }
	extensions := func(next byte, s string) []byte { return frame6(next, s, 58, unhex(join6)) }

	for _, c := range []struct {
		name  string
		frame []byte
		want  wire.Message
		alert bool
	}{
		{"Router Alert", igmp(join4), want4, true},
		{"no options", options(""), want4, false},
		{"alert after other options", options("01 070304" + alert4), want4, true},
		{"alert after the end of the options", options("00020000" + alert4), want4, false},
		{"alert inside another option", options("0708 0000" + alert4), want4, false},
		{"option of length zero", options("07000000" + alert4), want4, false},
		{"option longer than the header", options("07ff0000"), want4, false},
		{"hop-by-hop alert", mld(join6), want6, true},
		{"no extension header", extensions(58, ""), want6, false},
		{"alert after padding", extensions(0, "3a01 00 010700000000000000 05020000"), want6, true},
		{"only padding", extensions(0, "3a00 0104 05020000"), want6, false},
		{"option longer than the extension header", extensions(0, "3a00 01ff 05020000"), want6, false},
		{"alert in destination options", extensions(60, hopByHop), want6, false},
		{"chain of headers", extensions(0, "3c00 05020000 0100  2b00 0104 00000000  3300 0000 00000000  3a02 0000 00000001 00000001 00000000"), want6, true},
	} {
		t.Run(c.name, func(t *testing.T) {
			want := c.want
			want.SourceMAC, want.HopLimit, want.Label, want.NoRouterAlert = wire.MAC{2, 0, 0, 0, 0, 7}, 1, 0x1234, !c.alert
			if d := diff(want, parse(t, c.frame)); d != "" {
				t.Errorf("(-want +got)\n%s", d)
			}
		})
	}
}

func TestParseLeavesOtherFramesAlone(t *testing.T) {
	for name, frame := range map[string][]byte{
		"nothing":                nil,
		"ARP":                    patch(igmp(join4), 12, "0806"),
		"VLAN tag":               slices.Insert(igmp(join4), 12, 0x81, 0, 0, 1),
		"UDP":                    frame4(17, "", unhex(join4)),
		"IPv4 header too short":  patch(igmp(join4), 14, "44"),
		"first IPv4 fragment":    patch4(igmp(join4), 20, "2000"),
		"later IPv4 fragment":    patch4(igmp(join4), 20, "0001"),
		"IPv6 fragment":          frame6(44, "3a00 0001 00000001", 58, unhex(join6)),
		"mtrace":                 igmp("1f 00 0000" + group4),
		"DVMRP report":           igmp("13 02 0000 000e ff03"),
		"neighbour solicitation": mld("87 00 0000 00000000" + source6),
		"PIM join":               pim4("23 00 0000"),
		"PIM of version 1":       pim4("10 00 0000"),
		"IGMP in IPv6":           frame6(2, "", 2, unhex(join4)),
		"MLD in IPv4":            frame4(58, "", unhex(join6)),
		"IGMP without a type":    igmp(""),
	} {
		m := report4
		if err := m.Parse(frame); !errors.Is(err, wire.ErrNotControl) || m.Type != 0 {
			t.Errorf("%s: got %v and error %v, want ErrNotControl", name, m.Type, err)
		}
	}
}

func TestParseCallsEveryCutAfterTheTypeTruncated(t *testing.T) {
	for _, sample := range samples() {
		frame := build(t, sample)
		known := map[wire.Family]int{wire.IPv4: 39, wire.IPv6: 63}[sample.Family]
		if sample.Type == wire.DVMRPProbe {
			known++ // its code is part of its type
		}
		for size := range frame {
			want := wire.ErrTruncated
			if size < known {
				want = wire.ErrNotControl
			}
			var m wire.Message
			if err := m.Parse(frame[:size:size]); !errors.Is(err, want) {
				t.Fatalf("%v %v cut to %d bytes: error is %v, want %v", sample.Family, sample.Type, size, err, want)
			}
		}
	}
}

func TestParsedSourcesShareNothing(t *testing.T) {
	frame := igmp("22 00 0000 0000 0002 01 00 0001" + group4 + source4 + "01 00 0001" + group4 + source4)
	m := parse(t, frame)
	clear(frame)
	m.Records[0].Sources = append(m.Records[0].Sources, netip.IPv4Unspecified())
	if got := m.Records[1].Sources; !slices.Equal(got, s4) {
		t.Errorf("the second record has %v, want %v", got, s4)
	}
}

func TestParseAndAppendAllocateNothing(t *testing.T) {
	var m wire.Message
	for _, c := range slices.Concat(validFrames, invalidFrames) {
		var err error
		if n := testing.AllocsPerRun(10, func() { err = m.Parse(c.frame) }); n != 0 {
			t.Errorf("Parse of %q (error %v) allocates %v times", c.name, err, n)
		}
	}
	buffer := make([]byte, 0, 1514)
	for _, sample := range samples() {
		var err error
		if n := testing.AllocsPerRun(10, func() { _, err = sample.Append(buffer) }); n != 0 || err != nil {
			t.Errorf("Append of %v %v allocates %v times, error %v", sample.Family, sample.Type, n, err)
		}
	}
}
