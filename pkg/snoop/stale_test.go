package snoop

import (
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

var (
	staleGroup = netip.MustParseAddr("239.1.2.3")
	staleMAC   = wire.MAC{2, 0, 0, 0, 0, 9}
)

// learnedEngine returns an engine whose ports 1 and 2 are past learning.
func learnedEngine() (*Engine, time.Time) {
	now := time.Now()
	engine := New(now, DefaultConfig(), rand.New(rand.NewPCG(1, 2)))
	engine.SetPort(now, Port{ID: 1, VLANs: []PortVLAN{{}}})
	engine.SetPort(now, Port{ID: 2, VLANs: []PortVLAN{{}}})
	now = now.Add(5 * time.Second)
	engine.Advance(now)
	return engine, now
}

func receiveRecord(t *testing.T, engine *Engine, now time.Time, record wire.Record) {
	t.Helper()
	report := wire.Message{Type: wire.Report, SourceMAC: staleMAC, Records: []wire.Record{record}}
	data, err := report.Append(nil)
	if err != nil || !engine.Receive(now, Frame{Port: 1, Data: data}) {
		t.Fatalf("the report was not accepted: %v", err)
	}
}

func TestALateAnswerNarrowsAnAdoptedMembership(t *testing.T) {
	engine, now := learnedEngine()
	engine.Adopt(now, Entry{Port: 1, Group: staleGroup, Mode: Exclude})
	receiveRecord(t, engine, now, wire.Record{Type: wire.ModeIsInclude, Group: staleGroup, Sources: []netip.Addr{netip.MustParseAddr("192.0.2.1")}})
	engine.Advance(now.Add(3 * time.Second))
	if got, _ := engine.Lookup(1, 0, staleGroup); got.Mode != Include || len(got.Sources) != 1 {
		t.Errorf("got %+v, want just the reported source", got.Entry)
	}
}

func TestClearForgetsListenersWhosePortWentAway(t *testing.T) {
	for _, cleared := range []bool{false, true} {
		engine, now := learnedEngine()
		receiveRecord(t, engine, now, wire.Record{Type: wire.ChangeToExclude, Group: staleGroup})
		engine.RemovePort(now, 1)
		if cleared {
			engine.Clear(now)
		}
		engine.Move(now, 2, 0, staleMAC)
		if _, followed := engine.Lookup(2, 0, staleGroup); followed == cleared {
			t.Errorf("cleared: %v, but the membership followed: %v", cleared, followed)
		}
	}
}

func TestLongerTimersHoldForWhatWasLearnedUnderShorterOnes(t *testing.T) {
	engine, now := learnedEngine()
	short := DefaultConfig()
	short.Timers.QueryInterval, short.Timers.QueryResponseInterval = time.Second, 500*time.Millisecond
	engine.Configure(now, short)
	receiveRecord(t, engine, now, wire.Record{Type: wire.ChangeToExclude, Group: staleGroup})
	engine.Configure(now, DefaultConfig())
	if got, _ := engine.Lookup(1, 0, staleGroup); got.Expires.Sub(now) != 270*time.Second {
		t.Errorf("the membership lasts %v, want 270 s", got.Expires.Sub(now))
	}
}
