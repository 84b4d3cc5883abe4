package snoop

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

// nth counts on from an address.
func nth(base netip.Addr, n int) netip.Addr {
	bytes := base.AsSlice()
	tail := bytes[len(bytes)-4:]
	binary.BigEndian.PutUint32(tail, binary.BigEndian.Uint32(tail)+uint32(n))
	a, _ := netip.AddrFromSlice(bytes)
	return a
}

func series(base netip.Addr, from, count int) (list []netip.Addr) {
	for i := range count {
		list = append(list, nth(base, from+i))
	}
	return list
}

func newLargePlayer(t failer, family wire.Family, commands ...string) *player {
	p := newPlayer(t, family, 0)
	p.large = true
	p.script(append(commands, "watch", "wait 0s")...)
	return p
}

// report sends records from the numbered host of a port.
func (p *player) report(id PortID, host int, records ...wire.Record) {
	mac := wire.MAC{0x02, 0xff, byte(id), 0, byte(host >> 8), byte(host)}
	m := &wire.Message{Type: wire.Report, Family: p.family, Source: p.address("h1"), SourceMAC: mac, Records: records}
	p.Receive(p.clock, Frame{Port: id, Data: p.frame(m)})
	p.flush()
}

// reportMany sends a record for each of so many groups after K.
func (p *player) reportMany(id PortID, kind wire.RecordType, count int, sources ...netip.Addr) {
	for groups := range slices.Chunk(series(p.address("K"), 1, count), max(1, 64/(1+len(sources)))) {
		var records []wire.Record
		for _, group := range groups {
			records = append(records, wire.Record{Type: kind, Group: group, Sources: sources})
		}
		p.report(id, 0, records...)
	}
}

func (p *player) expect(command string, want ...string) {
	p.rig.t.Helper()
	if got := p.do(command); !matches(got, want) {
		p.rig.t.Fatalf("%s: got %q, want %q", command, got, want)
	}
}

func (p *player) flooded(id PortID) bool {
	return p.floods[portContextKey{id, domainKey{0, p.family}}].On
}

func TestOnlyTheOverloadedPortIsFlooded(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, family wire.Family) {
		p := newLargePlayer(t, family)
		p.reportMany(1, wire.ChangeToExclude, 100_000)
		if !p.flooded(1) || p.flooded(2) || len(p.entries) != maxPortGroups {
			t.Fatalf("floods are %v, with %d entries", p.floods, len(p.entries))
		}
		p.expect("show counts limit", "p1 limit_groups 91808")
		p.do("watch entry flood")
		p.expect("p2 h2 TO_EX G", "entry p2 G EXCLUDE")

		p.do("watch")
		p.reportMany(1, wire.ChangeToInclude, maxPortGroups)
		p.do("watch flood")
		p.expect("wait 10s", "+7.45s flood p1 off")
		p.expectRest()
	})
}

func TestLargestPortPaysForAFullTable(t *testing.T) {
	p := newLargePlayer(t, wire.IPv4, "port p4", "port p5", "port p6", "port p7", "port p8", "port p9", "port p10")
	p.reportMany(2, wire.ChangeToExclude, maxPortGroups)
	for id := PortID(3); id <= 10; id++ {
		p.reportMany(id, wire.ChangeToExclude, (maxBridgeGroups-maxPortGroups)/8)
	}
	p.do("p1 h1 TO_EX G")
	if _, ok := p.Lookup(1, 0, p.address("G")); !ok || !p.flooded(2) || len(p.floods) != len(families) || p.usage.groups > maxBridgeGroups {
		t.Fatalf("the join was learned: %v; floods are %v and usage is %+v", ok, p.floods, p.usage)
	}
	p.audit()
	p.expectEmptyWithoutPorts()
}

func TestALowerSafetyLimitBoundsMembershipsAndTheirSources(t *testing.T) {
	const limit = 256
	p := newLargePlayer(t, wire.IPv4)
	p.config.SafetyLimit = limit
	p.reportMany(2, wire.ChangeToExclude, 2*limit)
	if !p.flooded(2) || p.usage.groups != limit {
		t.Fatalf("floods are %v and usage is %+v", p.floods, p.usage)
	}
	p.do("p1 h1 TO_EX G")
	if _, ok := p.Lookup(1, 0, p.address("G")); !ok || p.flooded(1) {
		t.Fatalf("the join of another port was learned: %v; floods are %v", ok, p.floods)
	}
	p.audit()
	if p.ports[1].usage.detail = limit + 1; !p.ports[1].outOfDetail() {
		t.Error("the limit on sources is still that of a large box")
	}
}

func TestConfiguredMaximumReplacesTheSafetyLimit(t *testing.T) {
	for _, command := range []string{"config max=9000", "port p1 max=9000"} {
		p := newLargePlayer(t, wire.IPv6, command)
		p.reportMany(1, wire.ChangeToExclude, 9500)
		if p.flooded(1) || len(p.entries) != 9000 {
			t.Fatalf("%s: floods are %v, with %d entries", command, p.floods, len(p.entries))
		}
	}
}

func TestTooManySourcesWidenTheGroup(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, family wire.Family) {
		p := newLargePlayer(t, family)
		allow := func(from, count int) {
			p.report(1, 0, wire.Record{Type: wire.AllowNewSources, Group: p.address("SSM"), Sources: series(p.address("a"), from, count)})
		}
		allow(0, maxSources)
		p.expect("show counts limit")
		allow(maxSources, 1)
		p.expect("show memberships", "p1 SSM EXCLUDE v3 270s")
		p.expect("show counts limit", "p1 limit_sources 1")

		sources := series(p.address("a"), 0, 500)
		p.reportMany(1, wire.AllowNewSources, 200, sources...)
		for _, group := range series(p.address("K"), 1, 200) {
			if !p.forwards(1, group, sources[499]) || p.usage.detail > maxBridgeGroups {
				t.Fatalf("%v is cut off, or usage %+v is too large", group, p.usage)
			}
		}
		p.expectRest()
	})
}

func TestTooManyListenersEndTracking(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, family wire.Family) {
		p := newLargePlayer(t, family)
		for host := range maxListeners + 1 {
			p.report(1, host, wire.Record{Type: wire.ChangeToExclude, Group: p.address("G")})
		}
		p.expect("show counts limit", "p1 limit_listeners 1")
		for host := range maxListeners {
			p.report(1, host, wire.Record{Type: wire.ChangeToInclude, Group: p.address("G")})
		}
		p.expect("show memberships", "p1 G EXCLUDE v3 2s")
		p.expectRest()
	})
}

func TestRoutersAndQueriersAreBounded(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, family wire.Family) {
		p := newLargePlayer(t, family)
		for _, source := range series(p.address("r1"), 0, 100) {
			m := p.message("r1", []string{"general"})
			m.Source = source
			p.Receive(p.clock, Frame{Port: 3, Data: p.frame(m)})
		}
		routers, queriers := p.do("show routers"), p.do("show queriers")
		if len(routers) != maxEvidence || len(queriers) != maxQueriers || queriers[0] != "p3 r1 v3 elected 255s" {
			t.Fatalf("routers are %q and queriers %q", routers, queriers)
		}
		p.expectRest()
	})
}

// collect gathers the messages of one type that a port is sent, and holds them to the MTU.
func (p *player) collect(id PortID, kind wire.Type) *[]wire.Message {
	messages := new([]wire.Message)
	p.observe = func(a *Actions) {
		for _, frame := range a.Frames {
			var m wire.Message
			if len(frame.Data) > 14+defaultMTU {
				p.rig.t.Fatalf("sent a frame of %d bytes", len(frame.Data))
			}
			if m.Parse(frame.Data) == nil && frame.Port == id && m.Type == kind {
				*messages = append(*messages, m)
			}
		}
	}
	return messages
}

func TestProxySendsTwoReportsForManyHosts(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, family wire.Family) {
		p := newLargePlayer(t, family, "config reports=proxy", "port p3 router=always")
		reports := p.collect(3, wire.Report)
		for host := range 200 {
			p.report(PortID(1+host%2), host, wire.Record{Type: wire.ChangeToExclude, Group: p.address("G")})
			p.wait(50 * time.Millisecond)
		}
		if len(*reports) != 2 {
			t.Fatalf("sent %d reports", len(*reports))
		}
	})
}

func TestLongMessagesAreSplitAtTheMTU(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, family wire.Family) {
		p := newLargePlayer(t, family, "config reports=proxy", "port p3 router=always")
		sources := series(p.address("a"), 0, 800)
		p.reportMany(1, wire.ChangeToExclude, 1000)
		p.report(1, 0, wire.Record{Type: wire.AllowNewSources, Group: p.address("G"), Sources: sources})
		p.report(1, 0, wire.Record{Type: wire.ChangeToExclude, Group: p.address("H"), Sources: sources})
		p.wait(2 * time.Second)

		reports := p.collect(3, wire.Report)
		p.script("p3 r1 general", "wait 10s")
		told := map[netip.Addr][]netip.Addr{}
		for _, m := range *reports {
			for _, r := range m.Records {
				told[r.Group] = append(told[r.Group], r.Sources...)
			}
		}
		// An EXCLUDE list is cut short instead.
		excluded := len(told[p.address("H")])
		if len(told) != 1002 || !slices.Equal(told[p.address("G")], sources) || excluded != [...]int{365, 89}[family] {
			t.Fatalf("told of %d groups, %d included and %d excluded sources", len(told), len(told[p.address("G")]), excluded)
		}

		queries := p.collect(1, wire.Query)
		p.report(1, 0, wire.Record{Type: wire.BlockOldSources, Group: p.address("G"), Sources: sources})
		var asked []netip.Addr
		for _, m := range *queries {
			asked = append(asked, m.Sources...)
		}
		if !slices.Equal(asked, sources) {
			t.Fatalf("asked about %d of %d sources", len(asked), len(sources))
		}
	})
}

func TestDefaultFloodListCoversSilentProtocols(t *testing.T) {
	usual, strict := DefaultConfig(), Config{}
	for group, want := range map[string][2]bool{
		"224.0.0.251": {true, true}, "ff02::1": {true, true},
		"239.255.255.250": {true}, "ff02::fb": {true}, "ff02::1:2": {true}, "ff02::1:ff12:3456": {true}, "ff05::c": {true},
		"239.128.0.1": {}, "224.0.1.1": {}, "ff12::1": {},
	} {
		a := netip.MustParseAddr(group)
		if got := [2]bool{usual.Floods(a), strict.Floods(a)}; got != want {
			t.Errorf("%s is flooded by default and with an empty list: %v, want %v", group, got, want)
		}
	}
}
