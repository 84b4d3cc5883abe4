package view

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"iter"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

var update = flag.Bool("update", false, "rewrite the golden files")

type fakeEngine struct {
	memberships []snoop.Membership
	routers     []snoop.Router
	queriers    []snoop.Querier
	ports       []snoop.PortState
	counts      []snoop.Count
}

func (e fakeEngine) BorrowMemberships() iter.Seq[snoop.Membership] {
	return slices.Values(e.memberships)
}
func (e fakeEngine) Routers() iter.Seq[snoop.Router]   { return slices.Values(e.routers) }
func (e fakeEngine) Queriers() iter.Seq[snoop.Querier] { return slices.Values(e.queriers) }
func (e fakeEngine) Ports() iter.Seq[snoop.PortState]  { return slices.Values(e.ports) }
func (e fakeEngine) Counts() iter.Seq[snoop.Count]     { return slices.Values(e.counts) }

const (
	box snoop.PortID = iota + 1
	wan
	lan2
	lan10
	hostile
)

var (
	now  = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	addr = netip.MustParseAddr
)

func in(seconds float64) time.Time { return now.Add(time.Duration(seconds * float64(time.Second))) }

func portName(id snoop.PortID) string {
	return map[snoop.PortID]string{box: "br0", wan: "wan", lan2: "lan2", lan10: "lan10", hostile: "\x1b[2J\n"}[id]
}

func member(port snoop.PortID, vlan uint16, group, host string, version wire.Version, mode snoop.FilterMode, sources ...netip.Addr) snoop.Membership {
	return snoop.Membership{
		Entry:   snoop.Entry{Port: port, VLAN: vlan, Group: addr(group), Mode: mode, Sources: sources},
		Version: version, Expires: in(259.2),
		Listeners: []snoop.Listener{{
			MAC: wire.MAC{2, 0, 0, 0, 0, byte(port)}, Address: addr(host), Version: version,
			Mode: mode, Sources: sources, Expires: in(42), Silent: port == hostile, Answered: port != box,
		}},
	}
}

// bridges returns an everyday bridge, and one with VLANs and awkward contents.
func bridges(t *testing.T) []*Bridge {
	cfg, err := config.Parse("test", []byte(`[[bridge]]
		name = "br1"
		reports = "proxy"
		vlan = [{id = 20, querier = "off", flood = [], mrd.fast_termination = true}]
		static = [{group = "239.5.0.9", ports = "lan2", vlan = 10}]
		[[bridge.port]]
		name = "lan*"
		router = "never"
		allow = "239.0.0.0/8"
		deny = "239.5.9.0/24"
		max_groups = 64
		max_message_rate = 500
		[[bridge.port]]
		name = "lan2"
		vlan = 10
		max_groups = 2
		fast_leave = true
		sticky = true`))
	if err != nil {
		t.Fatal(err)
	}
	var many []netip.Addr
	for i := range byte(12) {
		many = append(many, netip.AddrFrom4([4]byte{198, 51, 100, i + 1}))
	}
	everyday := fakeEngine{
		memberships: []snoop.Membership{
			member(lan10, 0, "ff02::fb", "fe80::a", wire.MLDv2, snoop.Exclude),
			member(lan10, 0, "239.1.1.10", "192.0.2.10", wire.IGMPv2, snoop.Exclude),
			member(lan2, 0, "239.1.1.10", "192.0.2.2", wire.IGMPv3, snoop.Exclude, addr("192.0.2.66")),
			member(lan2, 0, "239.1.1.9", "192.0.2.2", wire.IGMPv3, snoop.Exclude),
			member(box, 0, "232.1.1.1", "192.0.2.254", wire.IGMPv3, snoop.Include, addr("192.0.2.9")),
		},
		routers: []snoop.Router{
			{Port: wan, Family: wire.IPv6, Evidence: snoop.EvidenceQuery, Address: addr("fe80::1"), Expires: in(255)},
			{Port: wan, Evidence: snoop.EvidenceMRD, Address: addr("192.0.2.1"), Expires: in(61.5), QueryInterval: 125 * time.Second, Robustness: 2},
			{Port: box, Evidence: snoop.EvidenceRouting},
		},
		queriers: []snoop.Querier{
			{Family: wire.IPv6, Self: true, Elected: true, Address: addr("fe80::fe"), Version: wire.MLDv2, Robustness: 2,
				QueryInterval: 125 * time.Second, QueryResponseInterval: 10 * time.Second},
			{Port: wan, Elected: true, Address: addr("192.0.2.1"), MAC: wire.MAC{2, 0, 0, 0, 0, 1}, Version: wire.IGMPv2,
				QueryResponseInterval: 2500 * time.Millisecond, Expires: in(4000)},
		},
		ports: []snoop.PortState{
			{Port: wan, Pruning: true, Router: true}, {Port: wan, Family: wire.IPv6},
			{Port: lan2, Pruning: true, Tracked: true, Groups: 2}, {Port: lan2, Family: wire.IPv6, Groups: 1},
		},
		counts: []snoop.Count{
			{Port: lan2, Family: wire.IPv6, Counter: snoop.RxReport, Value: 1 << 40},
			{Port: lan2, Counter: snoop.RxReport, Value: 7},
			{Port: lan2, Counter: snoop.DropChecksum, Value: 1},
			{Port: wan, Counter: snoop.RxQuery},
		},
	}
	awkward := fakeEngine{
		memberships: []snoop.Membership{
			member(hostile, 20, "ff3e:1234:5678:9abc:def0:1234:5678:9abc", "fe80::1234:56ff:fe78:9abc", wire.MLDv2, snoop.Include, addr("2001:db8::1")),
			member(lan2, 10, "232.1.1.1", "192.0.2.2", wire.IGMPv3, snoop.Include, many...),
			{Entry: snoop.Entry{Port: lan2, VLAN: 10, Group: addr("239.5.0.9"), Mode: snoop.Exclude, Static: true}},
			{Entry: snoop.Entry{Port: 99, VLAN: 10, Group: addr("ff02::1:ff00:1"), Mode: snoop.Exclude}, Adopted: true, Expires: in(-1)},
		},
		routers: []snoop.Router{{Port: hostile, VLAN: 20, Evidence: snoop.EvidenceStatic}},
		ports: []snoop.PortState{
			{Port: lan2, VLAN: 10, Pruning: true, Groups: 2, AtLimit: true}, {Port: lan2, VLAN: 10, Family: wire.IPv6, Pruning: true, Learning: true},
			{Port: hostile, VLAN: 20, Pruning: true, Overloaded: true}, {Port: hostile, VLAN: 20, Family: wire.IPv6, Pruning: true},
		},
	}
	portVLANs := func(l ...PortVLAN) func() []PortVLAN { return func() []PortVLAN { return l } }
	return []*Bridge{
		{Name: "br1", Engine: awkward, Now: now, PortName: portName, Config: &cfg.Bridges[0],
			PortVLANs: portVLANs(PortVLAN{lan2, 10, "forwarding", 0}, PortVLAN{lan2, 20, "blocking", 0}, PortVLAN{wan, 0, "no_vlan", 0})},
		{Name: "br0", Engine: everyday, Now: now, PortName: portName, PortVLANs: portVLANs(PortVLAN{lan10, 0, "disabled", 0}),
			Counts: []Count{{Port: box, Name: "lease_lapses", Value: 1}, {Port: wan, Name: "unused"}}},
	}
}

func collect[R Row](t *testing.T, table *Table[R], f Filter) (rows []R) {
	for _, b := range bridges(t) {
		rows = slices.AppendSeq(rows, table.Rows(b, f))
	}
	table.Sort(rows)
	return rows
}

func golden(t *testing.T, name, got string) {
	t.Helper()
	path := filepath.Join("testdata", name)
	if *update {
		if err := os.WriteFile(path, []byte(got), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	want, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	if diff := cmp.Diff(string(want), got); diff != "" {
		t.Errorf("%s (-want +got)\n%s", path, diff)
	}
}

func render[R Row](t *testing.T, table *Table[R], rows []R) (text, asJSON string) {
	var a, b bytes.Buffer
	if err := table.WriteText(&a, rows); err != nil {
		t.Fatal(err)
	}
	if err := WriteJSON(&b, rows); err != nil {
		t.Fatal(err)
	}
	return a.String(), b.String()
}

func checkTable[R Row](t *testing.T, table *Table[R]) {
	t.Run(table.Name, func(t *testing.T) {
		text, asJSON := render(t, table, collect(t, table, Filter{}))
		golden(t, table.Name+".txt", text)
		golden(t, table.Name+".json", asJSON)
		checkPage(t, text)

		// A client prints what it decoded.
		var decoded []R
		if err := json.Unmarshal([]byte(asJSON), &decoded); err != nil {
			t.Fatal(err)
		}
		if again, _ := render(t, table, decoded); again != text {
			t.Errorf("after a trip through JSON:\n%s", again)
		}

		text, asJSON = render(t, table, nil)
		golden(t, table.Name+"-empty.txt", text)
		golden(t, "empty.json", asJSON)
	})
}

func TestTablesMatchTheirGoldenFiles(t *testing.T) {
	checkTable(t, MDB)
	checkTable(t, Hosts)
	checkTable(t, Routers)
	checkTable(t, Queriers)
	checkTable(t, Ports)
	checkTable(t, Counters)
}

func TestHostsSayHowAListenerTreatsQueries(t *testing.T) {
	for want, listener := range map[string]snoop.Listener{
		"not asked yet":             {},
		"answers":                   {Answered: true},
		"stopped answering":         {Answered: true, Silent: true},
		"missed a query":            {Silent: true},
		"never answers, kept alive": {Silent: true, KeptAlive: true},
	} {
		m := snoop.Membership{Entry: snoop.Entry{Port: lan2, Group: addr("239.1.1.1")}, Listeners: []snoop.Listener{listener}}
		b := &Bridge{Engine: fakeEngine{memberships: []snoop.Membership{m}}, PortName: portName}
		if text, _ := render(t, Hosts, slices.Collect(Hosts.Rows(b, Filter{}))); !strings.HasSuffix(text, "  "+want+"\n") {
			t.Errorf("want %q for %+v, got\n%s", want, listener, text)
		}
	}
}

func TestMDBNamesAFewRemoteEndsAndItsJSONAll(t *testing.T) {
	var ends []netip.Addr
	for i := range byte(10) {
		ends = append(ends, netip.AddrFrom4([4]byte{203, 0, 113, i + 1}))
	}
	b := bridges(t)[1]
	b.RemoteEnds = map[snoop.PortID]RemoteEnds{lan2: func(_ uint16, group netip.Addr) []netip.Addr {
		if group == addr("239.1.1.9") {
			return ends
		}
		return nil
	}}
	text, encoded := render(t, MDB, slices.Collect(MDB.Rows(b, Filter{})))
	text = strings.Join(strings.Fields(text), " ")
	if strings.Count(text, "sent to") != 1 || !strings.Contains(text, "sent to 203.0.113.1 203.0.113.2 ") || !strings.Contains(text, "203.0.113.8 and 2 more") {
		t.Errorf("the table is %s", text)
	}
	if strings.Count(encoded, `"remote_ends":["203.0.113.1",`) != 1 || strings.Count(encoded, "remote_ends") != 1 || !strings.Contains(encoded, `"203.0.113.10"]`) {
		t.Errorf("the JSON is %s", encoded)
	}
}

func TestFiltersSelectRows(t *testing.T) {
	for _, tc := range []struct {
		filter       Filter
		mdb, routers int
	}{
		{Filter{}, 9, 4},
		{Filter{Bridge: "br0"}, 5, 3},
		{Filter{VLAN: new(uint16(0))}, 5, 3},
		{Filter{VLAN: new(uint16(10))}, 3, 0},
		{Filter{Port: "wan"}, 0, 2},
		{Filter{Group: netip.MustParsePrefix("239.1.1.10/32")}, 2, 3},
		{Filter{Group: netip.MustParsePrefix("ff02::/16")}, 2, 1},
		{Filter{Bridge: "br0", Port: "lan2", Group: netip.MustParsePrefix("239.0.0.0/8")}, 2, 0},
	} {
		if mdb, routers := len(collect(t, MDB, tc.filter)), len(collect(t, Routers, tc.filter)); mdb != tc.mdb || routers != tc.routers {
			t.Errorf("%+v: %d memberships and %d routers, want %d and %d", tc.filter, mdb, routers, tc.mdb, tc.routers)
		}
	}
}

func BenchmarkSortAndPrint100000(b *testing.B) {
	rows := make([]Membership, 100_000)
	for i := range rows {
		n := i * 7919 % len(rows)
		rows[i].Place = Place{Bridge: "br0", Port: fmt.Sprint("lan", i%48)}
		rows[i].Group = netip.AddrFrom4([4]byte{239, byte(n >> 16), byte(n >> 8), byte(n)})
	}
	for b.Loop() {
		unsorted := slices.Clone(rows)
		MDB.Sort(unsorted)
		if err := MDB.WriteText(&strings.Builder{}, unsorted); err != nil {
			b.Fatal(err)
		}
	}
}
