package daemon

import "time"

const (
	// A loop that has heard a frame in the last alertFor rests between two pieces of a chore.
	alertFor, choreRest = 250 * time.Millisecond, time.Millisecond
	// Resting slows a run of chores for maxTrickle at most. The run ends after choreGap without any.
	maxTrickle, choreGap = 3 * time.Second, 50 * time.Millisecond
)

// trickle keeps the loop asleep for most of a chore while frames are coming. A frame wakes a
// sleeping loop at once, but one that the kernel has preempted waits for the next tick.
type trickle struct{ frameAt, choreAt, choresSince time.Time }

// rest returns how long to wait before the next piece.
func (t *trickle) rest(now time.Time) time.Duration {
	if now.Sub(t.choreAt) > choreGap {
		t.choresSince = now
	}
	t.choreAt = now
	if now.Sub(t.frameAt) < alertFor && now.Sub(t.choresSince) < maxTrickle {
		return choreRest
	}
	return 0
}
