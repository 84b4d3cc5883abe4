package rota

import (
	"math/rand/v2"
	"testing"
	"time"
)

func TestTheScheduleAgreesWithAWalkOverAllSlots(t *testing.T) {
	random, start := rand.New(rand.NewPCG(1, 2)), time.Now()
	latest := start.Add(time.Hour)
	var s Schedule
	all, deadlines := make([]Slot, 50), map[*Slot]time.Time{}
	dropped := map[*Slot]bool{}
	for range 5000 {
		b := &all[random.IntN(len(all))]
		var at time.Time
		if random.IntN(3) > 0 {
			at = start.Add(time.Duration(random.IntN(2*3600)) * time.Second)
		}
		if random.IntN(200) == 0 {
			s.Drop(b)
			dropped[b] = true
		}
		s.Set(b, at)
		if deadlines[b] = at; at.IsZero() || dropped[b] {
			delete(deadlines, b)
		}
		want := latest
		for _, at := range deadlines {
			if at.Before(want) {
				want = at
			}
		}
		if got := s.Next(latest); !got.Equal(want) || len(s.slots) != len(deadlines) {
			t.Fatalf("%d slots are due from %v, want %d from %v", len(s.slots), got, len(deadlines), want)
		}
	}
}
