package snoop

import (
	"math/rand/v2"
	"testing"
	"time"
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
