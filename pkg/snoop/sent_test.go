package snoop

import (
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

func TestAPortIsFloodedForAsMuchLongerAsItsQuestionsLeftLate(t *testing.T) {
	const delay = 700 * time.Millisecond
	for name, late := range map[string]time.Duration{"probe": 0, "query": probeWait} {
		t.Run(name, func(t *testing.T) {
			start := time.Now()
			engine := New(start, DefaultConfig(), rand.New(rand.NewPCG(1, 2)))
			engine.SetPort(start, Port{ID: 1, VLANs: []PortVLAN{{}}})
			for now := start; now.Sub(start) < time.Minute; now, _ = engine.Deadline() {
				engine.Advance(now)
				for _, flood := range engine.Flush().Floods {
					if flood.On {
						continue
					}
					if got, want := now.Sub(start), probeWait+quickResponse+answerSlack+delay; got != want {
						t.Errorf("pruning began after %v, want %v", got, want)
					}
					return
				}
				if now.Sub(start) == late {
					engine.Sent(now.Add(delay))
				}
			}
			t.Error("pruning never began")
		})
	}
}

// olderListener has an IGMPv2 host on port 1 join, and returns a way to send its messages.
func olderListener(t *testing.T, engine *Engine, now time.Time) func(time.Time, wire.Type) {
	send := func(at time.Time, kind wire.Type) {
		t.Helper()
		message := wire.Message{Type: kind, Version: wire.IGMPv2, SourceMAC: staleMAC, Group: staleGroup}
		data, err := message.Append(nil)
		if err != nil || !engine.Receive(at, Frame{Port: 1, Data: data}) {
			t.Fatalf("the %v was not accepted: %v", kind, err)
		}
	}
	send(now, wire.Report)
	engine.Flush()
	return send
}

func TestListenersGetTheirFullTimeAfterALateQuery(t *testing.T) {
	const delay = 700 * time.Millisecond
	for name, holdUp := range map[string]func(engine *Engine, start time.Time, send func(time.Time, wire.Type)){
		"the first query leaves late": func(engine *Engine, start time.Time, send func(time.Time, wire.Type)) {
			send(start, wire.Leave)
			engine.Flush()
			engine.Sent(start.Add(delay))
		},
		"the second query is made late": func(_ *Engine, start time.Time, send func(time.Time, wire.Type)) {
			send(start, wire.Leave)
			send(start.Add(time.Second+delay), wire.Solicitation)
		},
		"the querier's query is relayed late": func(engine *Engine, start time.Time, _ func(time.Time, wire.Type)) {
			for _, group := range []netip.Addr{{}, staleGroup} {
				query := wire.Message{Type: wire.Query, SourceMAC: wire.MAC{2, 5: 1}, Source: netip.MustParseAddr("192.0.2.1"), Group: group, MaxResponse: time.Second}
				data, _ := query.Append(nil)
				engine.Receive(start, Frame{Port: 2, Data: data})
			}
			engine.Flush()
			engine.Sent(start.Add(delay))
		},
	} {
		engine, start := learnedEngine()
		holdUp(engine, start, olderListener(t, engine, start))
		end := start.Add(2*time.Second + delay)
		for at, member := range []bool{true, false} {
			engine.Advance(end.Add(time.Duration(at - 1)))
			engine.Flush()
			if _, found := engine.Lookup(1, 0, staleGroup); found != member {
				t.Errorf("%s: the membership does not end after %v", name, end.Sub(start))
			}
		}
	}
}

func TestAnAnswerThatIsReadLateStillCountsFromThen(t *testing.T) {
	engine, left := learnedEngine()
	send := olderListener(t, engine, left)
	send(left, wire.Leave)
	read := left.Add(3 * time.Second)
	send(read, wire.Solicitation) // any frame ahead of the answer
	if entries := engine.Flush().Entries; len(entries) > 0 {
		t.Fatalf("the timer ran before the answer was read: %+v", entries)
	}
	send(read, wire.Report)
	engine.Advance(read.Add(270*time.Second - 1))
	if entries := engine.Flush().Entries; len(entries) > 0 {
		t.Errorf("the membership was cut short: %+v", entries)
	}
}

func TestClearWaitsAsMuchLongerAsItsQuestionsLeftLate(t *testing.T) {
	const delay = 700 * time.Millisecond
	for name, late := range map[string]time.Duration{"probe": 0, "query": probeWait} {
		engine, start := learnedEngine()
		olderListener(t, engine, start)
		engine.Clear(start)
		engine.Advance(start.Add(late))
		engine.Flush()
		engine.Sent(start.Add(late + delay))

		end := start.Add(probeWait + quickResponse + answerSlack + delay)
		for at, listeners := range []int{1, 0} {
			engine.Advance(end.Add(time.Duration(at - 1)))
			engine.Flush()
			if m, found := engine.Lookup(1, 0, staleGroup); found != (listeners > 0) || len(m.Listeners) != listeners {
				t.Errorf("late %s: the membership does not end after %v", name, end.Sub(start))
			}
		}
	}
}
