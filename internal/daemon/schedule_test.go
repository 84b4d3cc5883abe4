package daemon

import (
	"math/rand/v2"
	"testing"
	"time"
)

func TestTheScheduleAgreesWithAWalkOverAllBridges(t *testing.T) {
	random, start := rand.New(rand.NewPCG(1, 2)), time.Now()
	latest := start.Add(time.Hour)
	var s schedule
	bridges, deadlines := make([]bridge, 50), map[*bridge]time.Time{}
	dropped := map[*bridge]bool{}
	for range 5000 {
		b := &bridges[random.IntN(len(bridges))]
		var at time.Time
		if random.IntN(3) > 0 {
			at = start.Add(time.Duration(random.IntN(2*3600)) * time.Second)
		}
		if random.IntN(200) == 0 {
			s.drop(b)
			dropped[b] = true
		}
		s.set(b, at)
		if deadlines[b] = at; at.IsZero() || dropped[b] {
			delete(deadlines, b)
		}
		want := latest
		for _, at := range deadlines {
			if at.Before(want) {
				want = at
			}
		}
		if got := s.next(latest); !got.Equal(want) || len(s) != len(deadlines) {
			t.Fatalf("%d bridges are due from %v, want %d from %v", len(s), got, len(deadlines), want)
		}
	}
}
