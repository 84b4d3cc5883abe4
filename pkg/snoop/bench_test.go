package snoop

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

func TestRefreshingReportAllocatesNothing(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, family wire.Family) {
		for _, report := range []string{"report G", "IS_EX G", "IS_EX G a b", "IS_IN G a b c; IS_EX H"} {
			p := newLargePlayer(t, family, "port p0", "port p3 router=always")
			frame := Frame{Port: 1, Data: p.frame(p.message("h1", strings.Fields(report)))}
			refresh := func() {
				p.clock = p.clock.Add(time.Millisecond)
				p.Receive(p.clock, frame)
				p.Flush()
			}
			refresh()
			refresh()
			if allocations := testing.AllocsPerRun(100, refresh); allocations > 0 {
				t.Errorf("%s: %v allocations", report, allocations)
			}
		}
	})
}

// fill has one host join so many groups, each in a report of its own.
func (p *player) fill(count int, sources ...netip.Addr) {
	for i := range count {
		p.Receive(p.clock, p.join(nth(p.address("K"), 1000+i), sources...))
		p.Flush()
	}
}

func (p *player) join(group netip.Addr, sources ...netip.Addr) Frame {
	m := p.message("h1", []string{"TO_EX", "G"})
	if m.Records[0].Group = group; len(sources) > 0 {
		m.Records[0].Type, m.Records[0].Sources = wire.AllowNewSources, sources
	}
	return Frame{Port: 1, Data: p.frame(m)}
}

func TestRefreshingALargeTableAllocatesNothing(t *testing.T) {
	p := newLargePlayer(t, wire.IPv4, "port p3 router=always")
	p.fill(1000)
	var answers []Frame
	for groups := range slices.Chunk(series(p.address("K"), 1000, 1000), 3*benchSize) {
		m := p.message("h1", []string{"IS_EX", "G"})
		m.Records = nil
		for _, group := range groups {
			m.Records = append(m.Records, wire.Record{Type: wire.ModeIsExclude, Group: group})
		}
		answers = append(answers, Frame{Port: 1, Data: p.frame(m)})
	}
	refresh := func() {
		p.clock = p.clock.Add(time.Millisecond)
		for _, frame := range answers {
			p.Receive(p.clock, frame)
		}
		p.Flush()
	}
	refresh()
	refresh()
	if allocations := testing.AllocsPerRun(10, refresh); allocations > 0 {
		t.Errorf("%v allocations", allocations)
	}
}

func TestAMembershipTakesLittleHeap(t *testing.T) {
	const count = 20_000
	for _, c := range []struct {
		family        wire.Family
		sources, most int
	}{{wire.IPv4, 0, 90}, {wire.IPv6, 0, 115}, {wire.IPv4, 1, 115}, {wire.IPv6, 1, 165}} {
		p := newLargePlayer(t, c.family, "config max=100000", "port p3 router=always")
		before := labtest.LiveHeap()
		p.fill(count, series(p.address("a"), 0, c.sources)...)
		each := int(labtest.LiveHeap()-before) / count
		if t.Logf("%v with %d sources: %d bytes", c.family, c.sources, each); each > c.most || p.usage.groups != count {
			t.Errorf("each of %d memberships should take at most %d", p.usage.groups, c.most)
		}
	}
}

func TestGoingThroughALargeTableUnpacksLittleOfIt(t *testing.T) {
	p := newLargePlayer(t, wire.IPv4, "config max=100000", "port p3 router=always")
	p.fill(2000)
	expectFew := func(work string) {
		if held := len(p.bench.held); held > benchSize {
			t.Fatalf("%s has %d memberships unpacked", work, held)
		}
	}
	for entry := range p.Entries() {
		expectFew("listing")
		p.Lookup(entry.Port, entry.VLAN, entry.Group)
	}
	for _, group := range series(p.address("K"), 1000, 2000) {
		p.Receive(p.clock, p.join(group))
		expectFew("a batch of reports")
	}
	p.Clear(p.clock)
	expectFew("clearing")
	p.Advance(p.clock.Add(time.Hour))
	if expectFew("expiry"); p.usage.groups > 0 {
		t.Errorf("%d memberships have not expired", p.usage.groups)
	}
}

// withTables runs a benchmark on tables of several sizes. The frames are reports for the given groups.
func withTables(b *testing.B, run func(b *testing.B, p *player, reports func(from int) []Frame)) {
	for _, size := range []int{1_000, 10_000, 100_000, 1_000_000} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			p := newLargePlayer(b, wire.IPv4, "config max=2000000", "port p3 router=always")
			before := labtest.LiveHeap()
			p.fill(size)
			each := float64(labtest.LiveHeap()-before) / float64(size)
			b.ReportAllocs()
			run(b, p, func(from int) (frames []Frame) {
				for _, group := range series(p.address("K"), from, 1000) {
					frames = append(frames, p.join(group))
				}
				return frames
			})
			b.ReportMetric(each, "B/membership")
		})
	}
}

// BenchmarkJoin times a frame from parsing to the entry and the relayed report.
func BenchmarkJoin(b *testing.B) {
	withTables(b, func(b *testing.B, p *player, reports func(int) []Frame) {
		frames, pc := reports(0), p.portContext(1, 0, wire.IPv4)
		for i := 0; b.Loop(); i++ {
			if i > 0 && i%len(frames) == 0 {
				b.StopTimer()
				for _, group := range series(p.address("K"), 0, len(frames)) {
					pc.member(group).forget()
				}
				p.Flush()
				b.StartTimer()
			}
			p.Receive(p.clock, frames[i%len(frames)])
			if len(p.Flush().Entries) != 1 {
				b.Fatal("the join made no entry")
			}
		}
	})
}

func BenchmarkRefresh(b *testing.B) {
	withTables(b, func(b *testing.B, p *player, reports func(int) []Frame) {
		frames := reports(1000)
		for i := 0; b.Loop(); i++ {
			p.Receive(p.clock, frames[i%len(frames)])
			if len(p.Flush().Entries) != 0 {
				b.Fatal("the refresh changed an entry")
			}
		}
	})
}
