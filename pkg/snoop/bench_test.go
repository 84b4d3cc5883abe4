package snoop

import (
	"fmt"
	"net/netip"
	"runtime"
	"strings"
	"testing"
	"time"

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

func heapInUse() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

// withTables runs a benchmark on tables of several sizes. The frames are reports for the given groups.
func withTables(b *testing.B, run func(b *testing.B, p *player, reports func(from int) []Frame)) {
	for _, size := range []int{1_000, 10_000, 100_000, 1_000_000} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			p := newLargePlayer(b, wire.IPv4, "config max=2000000", "port p3 router=always")
			report := func(group netip.Addr) Frame {
				m := p.message("h1", []string{"TO_EX", "G"})
				m.Records[0].Group = group
				return Frame{Port: 1, Data: p.frame(m)}
			}
			before := heapInUse()
			for i := range size {
				p.Receive(p.clock, report(nth(p.address("K"), 1000+i)))
				p.Flush()
			}
			each := float64(heapInUse()-before) / float64(size)
			b.ReportAllocs()
			run(b, p, func(from int) (frames []Frame) {
				for _, group := range series(p.address("K"), from, 1000) {
					frames = append(frames, report(group))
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
		frames, members := reports(0), p.portContext(1, 0, wire.IPv4).members
		for i := 0; b.Loop(); i++ {
			if i > 0 && i%len(frames) == 0 {
				b.StopTimer()
				for _, group := range series(p.address("K"), 0, len(frames)) {
					members[group].forget()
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
