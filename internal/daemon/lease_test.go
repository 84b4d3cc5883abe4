package daemon

import (
	"testing"
	"time"
)

func TestALapseIsToldWhereverTheLoopWasHeldUp(t *testing.T) {
	const long = lease - beat + time.Millisecond
	for name, c := range map[string]struct {
		inWork, inRenewal, inBeat time.Duration
		lapses                    bool
	}{
		"nowhere":                 {},
		"in its work":             {inWork: long, lapses: true},
		"in the renewal":          {inRenewal: long, lapses: true},
		"in the beat":             {inBeat: long},
		"in the beat, for longer": {inBeat: lease, lapses: true},
	} {
		now := time.Unix(1, 0)
		end := now.Add(lease)
		holdUp := func(once *time.Duration) { now, *once = now.Add(*once), 0 }
		var lapsed, told bool
		k := leaseKeeper{
			renewedAt: now, beatAt: now,
			clock:  func() time.Time { return now },
			onBeat: func(time.Time) { holdUp(&c.inBeat) },
			renew: func() {
				holdUp(&c.inRenewal)
				lapsed, end = lapsed || !now.Before(end), now.Add(lease)
			},
		}
		for range 3 {
			if next := k.beatAt.Add(beat); next.After(now) {
				now = next
			}
			holdUp(&c.inWork)
			_, gap := k.keep()
			told = told || gap >= lease
		}
		if lapsed != c.lapses || told != c.lapses {
			t.Errorf("held up %s: lapsed is %t and told is %t, want both %t", name, lapsed, told, c.lapses)
		}
	}
}
