package replay

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

var update = flag.Bool("update", false, "rewrite the golden files")

const second = time.Second

func expect(t *testing.T, got []string, want ...string) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestOutputMatchesItsGoldenFiles(t *testing.T) {
	ports := big.pcapng([]string{"wan", "lan1", "\x1b[31m", strings.Repeat("long", 12)},
		from(1, 0, query(wire.IPv4)).tagged(0x8100, 10),
		from(1, time.Millisecond, query(wire.IPv4)).on(1),
		from(20, second, join("239.1.1.1", "232.1.1.1")).tagged(0x8100, 10).on(1),
		from(20, 2*second, join("239.1.1.1")).tagged(0x8100, 10).on(2),
		from(21, 3*second, join("ff15:1234:1234:1234:1234:1234:1234:1234")).on(3),
	)
	for name, got := range map[string]string{
		"evening.txt":  printed(t, pcap(evening()...), Options{}),
		"evening.json": printed(t, pcap(evening()...), Options{JSON: true}),
		"summary.txt":  printed(t, pcap(evening()[:6]...), Options{Summary: true}),
		"ports.txt":    printed(t, ports, Options{}),
		"empty.txt":    printed(t, pcap(), Options{}),
		"empty.json":   printed(t, pcap(), Options{JSON: true}),
	} {
		path := filepath.Join("testdata", name)
		if *update {
			if err := os.WriteFile(path, []byte(got), 0o644); err != nil {
				t.Fatal(err)
			}
		}
		want, err := os.ReadFile(path)
		if diff := cmp.Diff(string(want), got); diff != "" {
			t.Errorf("%s (%v); -update rewrites it:\n%s", path, err, diff)
		}
		for line := range strings.Lines(got) {
			if len(line) > 81 && filepath.Ext(name) == ".txt" {
				t.Errorf("%s passes 80 columns: %s", name, line)
			}
		}
	}
}

func TestMembershipsRunOnTheCapturesClock(t *testing.T) {
	joined := from(20, 0, join("239.1.1.1"))
	expect(t, replayed(t, pcap(joined, chatter(269*second))).members(), "239.1.1.1 02:00:00:00:00:14")
	expect(t, replayed(t, pcap(joined, chatter(271*second))).members())
}

func TestAHugeGapIsCrossedAtOnce(t *testing.T) {
	// Stepping through the queries or solicitations of a million years would never end.
	late := from(21, time.Hour, join("239.1.1.2"))
	file := slices.Concat(little.pcapng([]string{""}, evening()...),
		little.packets(linkEthernet, func(time.Duration) uint64 { return 1<<64 - 1 }, []shot{late}))
	o := replayed(t, file)
	expect(t, o.members(), "239.1.1.2 02:00:00:00:00:15")
	expect(t, o.Warnings, "the timestamps span more than 200 years; the clock stops there")
}

func TestTimeNeverRunsBackwards(t *testing.T) {
	var shots []shot
	for _, at := range []time.Duration{0, 5 * second, 4 * second, 6 * second, -time.Hour, -time.Hour + second} {
		shots = append(shots, from(20, at, join("239.1.1.1")))
	}
	o := replayed(t, pcap(shots...))
	var times []string
	for _, m := range o.Messages {
		times = append(times, fmt.Sprint(m.Seconds))
	}
	expect(t, times, "0", "5", "5", "6", "6", "7")
	if len(o.Warnings) != 1 || !strings.Contains(o.Warnings[0], "jump back 1 time") {
		t.Errorf("warnings: %q", o.Warnings)
	}
}

func TestOnlyAZeroHeaderChecksumIsTolerated(t *testing.T) {
	zero, wrong := from(20, 0, join("239.1.1.1")), from(21, 0, join("239.1.1.2"))
	copy(zero.data[ethernetLen+10:], []byte{0, 0})
	wrong.data[ethernetLen+10]++
	o := replayed(t, pcap(zero, wrong))
	expect(t, []string{o.Messages[0].Error, o.Messages[1].Error}, "", "bad checksum in the IPv4 header")
	expect(t, o.members(), "239.1.1.1 02:00:00:00:00:14")
}

func TestTheOuterTagGivesTheVLAN(t *testing.T) {
	s := from(20, 0, join("239.1.1.1"))
	var vlans []string
	for _, m := range replayed(t, pcap(s.tagged(0x8100, 0xe000), s.tagged(0x8100, 0xa00a), s.tagged(0x8100, 10).tagged(0x88a8, 200))).MDB {
		vlans = append(vlans, fmt.Sprint(m.VLAN))
	}
	expect(t, vlans, "0", "10", "200")
}

func TestPortsAreNamedByTheFileOrElseBySender(t *testing.T) {
	s := from(20, 0, join("239.1.1.1"))
	named := little.pcapng([]string{"lan1"}, s)
	expect(t, replayed(t, named).members(), "239.1.1.1 lan1")
	expect(t, replayed(t, little.pcapng([]string{"unknown"}, s)).members(), "239.1.1.1 02:00:00:00:00:14")
	expect(t, replayed(t, pcapOf(binary.BigEndian, time.Microsecond, linkRaw, []shot{s})).members(), "239.1.1.1 10.0.0.20")
	if text := printed(t, named, Options{ByMAC: true}); strings.Contains(text, "lan1") || !strings.Contains(text, "02:00:00:00:00:14") {
		t.Errorf("by MAC:\n%s", text)
	}
	clear(s.data[:12])
	expect(t, replayed(t, pcap(s)).members(), "239.1.1.1 10.0.0.20")
}

func TestForwardedCopiesAreListedButMoveNothing(t *testing.T) {
	own := from(2, 2*second, join("239.1.1.2"))
	own.flags = directionOutbound
	o := replayed(t, little.pcapng([]string{"wan", "lan1"},
		from(1, 0, query(wire.IPv4)), from(1, time.Millisecond, query(wire.IPv4)).on(1),
		from(20, second, join("239.1.1.1")).on(1), from(20, second+time.Millisecond, join("239.1.1.1")),
		own,
	))
	expect(t, o.members(), "239.1.1.1 lan1", "239.1.1.2 (local)")
	if len(o.Routers) != 1 || o.Routers[0].Port != "wan" || o.Messages[1].CopyOf != 1 || o.Messages[3].CopyOf != 3 {
		t.Errorf("got %+v", o)
	}
}

func TestTheEnginesGuessesStayOutOfTheReplay(t *testing.T) {
	// When a router goes, the engine assumes the older hosts' groups on its port until it has asked.
	shots := []shot{
		from(1, 0, query(wire.IPv4)), from(2, 0, wire.Message{Type: wire.Hello, Holdtime: 30 * second}),
		from(20, second, older(wire.Report, wire.IGMPv2, "239.1.1.1")), chatter(31 * second),
	}
	o := replayed(t, pcap(shots...))
	expect(t, o.members(), "239.1.1.1 02:00:00:00:00:14")
	if text := printed(t, pcap(append(shots, chatter(40*second))...), Options{}); strings.Contains(text, "expired") || !strings.Contains(text, "router lost") {
		t.Errorf("the timeline:\n%s", text)
	}
	if o = replayed(t, pcap(shots[2:]...)); len(o.Queriers)+len(o.Routers) > 0 {
		t.Errorf("a network without a querier has %+v and %+v", o.Queriers, o.Routers)
	}
}

func TestFindingsDescribeTheCapturedNetwork(t *testing.T) {
	for _, family := range []wire.Family{wire.IPv4, wire.IPv6} {
		group := [...]string{"239.1.1.1", "ff15::1"}[family]
		q, joined, old := query(family), join(group), older(wire.Report, wire.IGMPv2, group)
		hasty, oldQuery := q, q
		hasty.QueryInterval, oldQuery.Version = 20*second, wire.IGMPv2
		for name, c := range map[string]struct {
			shots []shot
			want  []string
		}{
			"healthy":          {[]shot{from(20, 0, joined), from(1, second, q), from(20, 2*second, joined), chatter(60 * second)}, nil},
			"no querier":       {[]shot{from(20, 0, joined), chatter(130 * second)}, []string{"problem no_querier"}},
			"too short to say": {[]shot{from(20, 0, joined)}, []string{"note no_querier"}},
			"a querier died":   {[]shot{from(1, 0, q), from(20, 200*second, joined), chatter(260 * second)}, []string{"problem no_querier"}},
			"two queriers":     {[]shot{from(1, 0, q), from(2, second, q)}, []string{"problem competing_queriers"}},
			"one gave way":     {[]shot{from(2, 0, q), from(1, 20*second, q), from(1, 145*second, q)}, nil},
			"other timers":     {[]shot{from(1, 0, q), from(2, 0, hasty), chatter(30 * second)}, []string{"problem mismatched_timers"}},
			"old host alone":   {[]shot{from(1, 0, q), from(20, second, old)}, nil},
			"old host and new": {[]shot{from(1, 0, q), from(20, second, old), from(21, second, joined)}, []string{"problem old_host"}},
			"silent host":      {[]shot{from(20, 0, joined), from(1, second, q), chatter(20 * second)}, []string{"problem silent_listener"}},
			"silent old host":  {[]shot{from(20, 0, old), from(1, second, oldQuery), chatter(20 * second)}, []string{"problem silent_listener"}},
			"suppressed host":  {[]shot{from(20, 0, old), from(1, second, oldQuery), from(21, 2*second, old), chatter(20 * second)}, nil},
		} {
			t.Run(family.String()+" "+name, func(t *testing.T) {
				var got []string
				for _, f := range replayed(t, pcap(c.shots...)).Findings {
					got = append(got, string(f.Severity)+" "+f.Check)
				}
				expect(t, got, c.want...)
			})
		}
	}
}

func TestTheSameCaptureAlwaysPrintsTheSame(t *testing.T) {
	random := rand.New(rand.NewPCG(6, 6))
	var shots []shot
	var at time.Duration
	for range 1500 {
		at += []time.Duration{0, 0, 0, second, 15 * second}[random.IntN(5)]
		group := func() string { return fmt.Sprintf("239.1.1.%d", random.IntN(8)) }
		messages := []wire.Message{
			join(group(), group(), group()), join(group()), report(wire.ChangeToInclude, group()), older(wire.Report, wire.IGMPv2, group()),
			older(wire.Query, wire.IGMPv3, group()), {Type: wire.Hello, Holdtime: 10 * second}, query(wire.IPv4),
			{Type: wire.Advertisement, AdvertisementInterval: 4 * second, Robustness: random.IntN(3)},
		}
		shots = append(shots, from(uint16(1+random.IntN(6)), at, messages[random.IntN(len(messages))]).on(random.Uint32N(4)))
	}
	file := little.pcapng([]string{"a", "b", "c", "d"}, shots...)
	for _, options := range []Options{{}, {ByMAC: true}} {
		first := printed(t, file, options)
		for range 5 {
			if diff := cmp.Diff(first, printed(t, file, options)); diff != "" {
				t.Fatal(diff)
			}
		}
	}
}

func TestSendersPastTheLimitShareAPort(t *testing.T) {
	shots := []shot{from(1, 0, query(wire.IPv4))}
	for n := range uint16(maxPorts + 10) {
		shots = append(shots, from(2+n, 0, join("239.1.1.1")))
	}
	o := replayed(t, pcap(shots...))
	if len(o.MDB) != maxPorts || o.MDB[0].Port != sharedPort || o.MDB[0].Listeners != 11 || len(o.Warnings) != 1 {
		t.Errorf("%d memberships, the first %+v, and warnings %q", len(o.MDB), o.MDB[0], o.Warnings)
	}
}

// heapProbe is an empty reader that notes the live heap when it is reached.
type heapProbe struct{ bytes int64 }

func (p *heapProbe) Read([]byte) (int, error) {
	p.bytes = labtest.LiveHeap()
	return 0, io.EOF
}

func TestMemoryDoesNotGrowWithTheCapture(t *testing.T) {
	if testing.Short() {
		t.Skip("replays a long capture")
	}
	records := pcap(evening()...)[24:]
	for _, options := range []Options{{}, {JSON: true}} {
		var early, late heapProbe
		in := io.MultiReader(bytes.NewReader(pcap(evening()...)), &early, &repeater{data: records, times: 2000}, &late)
		if _, err := Run(in, io.Discard, options); err != nil {
			t.Fatal(err)
		}
		if late.bytes == 0 || late.bytes > early.bytes+256<<10 {
			t.Errorf("%+v: the heap went from %d to %d bytes", options, early.bytes, late.bytes)
		}
	}
}

type repeater struct {
	data, rest []byte
	times      int
}

func (r *repeater) Read(p []byte) (int, error) {
	if len(r.rest) == 0 {
		if r.times--; r.times < 0 {
			return 0, io.EOF
		}
		r.rest = r.data
	}
	n := copy(p, r.rest)
	r.rest = r.rest[n:]
	return n, nil
}

func TestReportsWithoutARouterCostNoWorkPerPort(t *testing.T) {
	r := newReplayer(bufio.NewWriter(io.Discard), Options{})
	const hosts = 100
	for n := range uint16(hosts) {
		r.handle(&packet{linkType: linkEthernet, data: from(1+n, 0, join("239.1.1.1")).data})
	}
	var relayed uint64
	for c := range r.engine.Counts() {
		if c.Counter == snoop.TxRelayed {
			relayed += c.Value
		}
	}
	if relayed > hosts {
		t.Errorf("%d reports were relayed %d times", hosts, relayed)
	}
}
