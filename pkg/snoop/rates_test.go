package snoop

import (
	"testing"
	"time"
	"unsafe"

	"github.com/snoopd/snoopd/pkg/wire"
)

// tally counts what the engine asks of single stations and of whole ports, in one family.
type tally struct{ unicast, general, probes, lookups, records, largestFlush int }

func (p *player) tally() *tally {
	sum := new(tally)
	p.observe = func(a *Actions) {
		sum.lookups += len(a.Lookups)
		sum.largestFlush = max(sum.largestFlush, len(a.Frames))
		for _, frame := range a.Frames {
			var m wire.Message
			switch {
			case isNeighborProbe(frame.Data):
				sum.probes++
			case m.Parse(frame.Data) != nil || m.Family != p.family || p.isCompanion(&m):
			case m.DestinationMAC[0]&1 == 0:
				sum.unicast++
			case m.Type == wire.Query && !m.Group.IsValid():
				sum.general++
			default:
				sum.records += len(m.Records)
			}
		}
	}
	return sum
}

func TestNewStationsAreAskedAtABoundedRate(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, family wire.Family) {
		p := newLargePlayer(t, family)
		sum := p.tally()
		for i := range 3000 {
			p.Move(p.clock, 1, 0, wire.MAC{2, 0, 0, 0, byte(i >> 8), byte(i)})
			p.wait(time.Millisecond)
		}
		p.wait(5 * time.Second)
		// Each is asked twice. The rest share a query at once, one after 1.9 s and a last one.
		most := 2 * (newcomerBurst + int(3*time.Second/newcomerSpacing))
		if sum.unicast < most-2 || sum.unicast > most || sum.general != 3 {
			t.Fatalf("got %+v, want %d unicast queries and 3 general ones", *sum, most)
		}
	})
}

func TestManyGroupsOfOneDeafHostCostFewFrames(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, family wire.Family) {
		p := newLargePlayer(t, family)
		p.reportMany(1, wire.ChangeToExclude, 1000)
		sum := p.tally()
		p.wait(92600 * time.Millisecond)
		p.Receive(p.clock, Frame{Port: 1, Data: neighborReply(family, wire.MAC{0x02, 0xff, 1})})
		p.wait(200 * time.Second)
		if len(p.entries) != 1000 {
			t.Fatalf("one reply kept %d groups", len(p.entries))
		}
		// That was two checks.
		if sum.unicast > 120 || sum.probes > 20 || sum.lookups > 10 {
			t.Fatalf("got %+v", *sum)
		}
	})
}

func TestChecksOfManyHostsAreSpreadOut(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, family wire.Family) {
		p := newLargePlayer(t, family)
		for i, group := range series(p.address("K"), 1, 1000) {
			p.report(1, i, wire.Record{Type: wire.ChangeToExclude, Group: group})
		}
		sum := p.tally()
		p.wait(100 * time.Second)
		if sum.lookups != 1000 || sum.largestFlush > 10 {
			t.Fatalf("got %+v", *sum)
		}
	})
}

func TestFailoverReportsALargeTableInBursts(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, family wire.Family) {
		p := newLargePlayer(t, family)
		p.reportMany(1, wire.ChangeToExclude, 5000)
		sum := p.tally()
		p.Failover(p.clock, 3)
		p.wait(5 * time.Second)
		if sum.records != 2*5000 || sum.largestFlush > 10 {
			t.Fatalf("got %+v", *sum)
		}
	})
}

func TestListenerStaysSmall(t *testing.T) {
	if size := unsafe.Sizeof(listener{}); size > 80 {
		t.Errorf("a listener takes %d bytes", size)
	}
}
