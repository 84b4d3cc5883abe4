package overlay

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/agreed"
	"github.com/snoopd/snoopd/internal/due"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

var (
	channel   = netip.MustParseAddr("239.1.1.1")
	threeEnds = []netip.Addr{netip.MustParseAddr("198.51.100.1"), netip.MustParseAddr("198.51.100.2"), netip.MustParseAddr("198.51.100.3")}
)

// bench is a segment with three ends, each with one station, on a fake clock.
type bench struct {
	*Segment
	t    *testing.T
	time time.Time
	sent []wire.Message
}

func newBench(t *testing.T) *bench {
	b := &bench{t: t, time: time.Unix(1e9, 0)}
	b.Segment = New(b.time, rand.New(rand.NewPCG(1, 2)))
	b.Configure(b.time, snoop.DefaultConfig().Settings, 0, wire.MAC{2, 0, 0, 0, 0, 9})
	b.SetEnds(b.time, threeEnds)
	for i, address := range threeEnds {
		b.Place(b.time, stationAt(i), address)
	}
	b.wait(0)
	return b
}

func stationAt(end int) wire.MAC { return wire.MAC{2, 0, 0, 0, 1, byte(end)} }

func (b *bench) wait(span time.Duration) {
	for end := b.time.Add(span); ; {
		b.Advance(b.time)
		for _, frame := range b.Flush().Frames {
			var m wire.Message
			if err := m.Parse(frame); err != nil {
				b.t.Fatal(err)
			}
			b.sent = append(b.sent, m)
		}
		if b.time.Equal(end) {
			return
		}
		b.time = due.Earliest(end, b.Deadline())
	}
}

func (b *bench) hear(end int, m wire.Message) {
	if m.SourceMAC = stationAt(end); !m.Source.IsValid() {
		m.Source = netip.AddrFrom4([...]byte{10, 0, 0, byte(end + 1)})
	}
	frame, err := m.Append(nil)
	if err == nil {
		err = m.Parse(frame)
	}
	if err != nil {
		b.t.Fatal(err)
	}
	b.Heard(b.time, &m, frame)
	b.wait(0)
}

func (b *bench) helloFrom(end int, flags uint16) {
	b.hear(end, wire.Message{Type: wire.Report, Label: helloLabel | flags, ECN: helloECN, Records: []wire.Record{{Type: wire.ModeIsExclude, Group: allSnoopers[wire.IPv4]}}})
}

// round has an end send a general query from 0.0.0.0, and waits for the answers.
func (b *bench) round(end int) {
	b.hear(end, wire.Message{Type: wire.Query, Source: agreed.Anonymous[wire.IPv4], MaxResponse: time.Second})
	b.wait(2 * time.Second)
}

func (b *bench) expect(want ...Need) {
	b.t.Helper()
	var got []Need
	for _, e := range b.Ends(channel) {
		got = append(got, e.Need)
	}
	if !slices.Equal(got, want) {
		b.t.Errorf("the needs are %v, want %v", got, want)
	}
}

var join = wire.Message{Type: wire.Report, Records: []wire.Record{{Type: wire.ChangeToExclude, Group: channel}}}

func TestAnEndGetsEverythingUntilItHasBeenAsked(t *testing.T) {
	b := newBench(t)
	b.helloFrom(0, 0)
	b.wait(askTime)
	b.expect(Unasked, Unasked, Unasked)
	b.wait(time.Second)
	b.expect(None, Unasked, Unasked)
	b.round(0)
	b.expect(None, None, None)
	b.Relearn(b.time)
	b.expect(Unasked, Unasked, Unasked)
}

func TestACopyOfAQueryDoesNotShowWhereTheQuerierIs(t *testing.T) {
	b := newBench(t)
	query := wire.Message{Type: wire.Query, Source: netip.MustParseAddr("10.0.0.99"), MaxResponse: time.Second}
	copied := query
	copied.Label, copied.ECN = agreed.LabelCopy, helloECN
	b.hear(0, copied)
	b.SetRouters(b.time, wire.IPv4, []netip.Addr{query.Source})
	b.helloFrom(0, needsAllFlag)
	b.wait(2 * askTime)
	b.expect(Declared, None, None)
	b.helloFrom(0, 0)
	b.expect(Router, Router, Router)
	b.hear(2, query)
	b.SetRouters(b.time, wire.IPv4, []netip.Addr{query.Source})
	b.expect(None, None, Router)
}

func TestAQuerierIsARouterUnlessItsSnoopdSaysOtherwise(t *testing.T) {
	b := newBench(t)
	b.round(1)
	b.SetRouters(b.time, wire.IPv4, []netip.Addr{agreed.Anonymous[wire.IPv4]})
	b.expect(None, Router, None)
	b.helloFrom(1, 0)
	b.helloFrom(2, needsAllFlag)
	b.expect(None, None, Declared)

	// Both snoopds die.
	b.wait(time.Hour)
	b.round(1)
	b.expect(None, Router, None)
}

func TestARouterThatWasNeverHeardCouldBeAnywhere(t *testing.T) {
	b := newBench(t)
	b.round(0)
	b.SetRouters(b.time, wire.IPv4, []netip.Addr{{}})
	b.expect(Router, Router, Router)
	if b.Prunes(wire.IPv4) {
		t.Error("it prunes")
	}
}

func TestAnOlderListenerDrawsItsGroupToEndsWithoutSnoopd(t *testing.T) {
	b := newBench(t)
	b.round(0)
	b.helloFrom(1, 0)
	b.hear(0, wire.Message{Type: wire.Report, Version: wire.IGMPv2, Group: channel})
	b.expect(Listener, None, Silenced)
	b.hear(0, wire.Message{Type: wire.Leave, Version: wire.IGMPv2, Group: channel})
	b.wait(time.Second)
	b.expect(Listener, None, Silenced)
	b.wait(2 * time.Second)
	b.expect(None, None, None)
}

func TestAGroupFollowsAStationThatMigrates(t *testing.T) {
	b := newBench(t)
	b.round(0)
	b.hear(0, join)
	b.sent = nil
	b.Place(b.time, stationAt(0), threeEnds[2])
	b.wait(0)
	b.expect(Listener, None, Listener)
	if len(b.sent) == 0 || b.sent[0].Type != wire.Query || b.sent[0].DestinationMAC != stationAt(0) {
		t.Errorf("the newcomer was sent %+v", b.sent)
	}
	b.wait(3 * time.Second)
	b.expect(None, None, Listener)
}

func TestAListenerBehindNoKnownEndIsServedAtAll(t *testing.T) {
	b := newBench(t)
	b.round(0)
	fourth := netip.MustParseAddr("198.51.100.4")
	b.Place(b.time, stationAt(3), fourth)
	b.hear(3, join)
	b.expect(Unplaced, Unplaced, Unplaced)
	b.SetEnds(b.time, append(slices.Clip(threeEnds), fourth))
	b.wait(3 * time.Second)
	b.expect(None, None, None, Listener)
}
