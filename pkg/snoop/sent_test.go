package snoop

import (
	"math/rand/v2"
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

func TestListenersGetTheirFullTimeAfterAQueryThatLeftLate(t *testing.T) {
	const delay = 700 * time.Millisecond
	engine, left := learnedEngine()
	olderListener(t, engine, left)(left, wire.Leave)
	engine.Flush()
	engine.Sent(left.Add(delay))
	for now := left; now.Sub(left) < time.Minute; now, _ = engine.Deadline() {
		engine.Advance(now)
		if len(engine.Flush().Entries) > 0 {
			if got, want := now.Sub(left), delay+2*time.Second; got != want {
				t.Errorf("the stream stopped after %v, want %v", got, want)
			}
			return
		}
	}
	t.Error("the stream never stopped")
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
