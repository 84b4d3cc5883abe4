package reconcile

import (
	"slices"
	"time"
)

// agenda is the one queue of deadlines, in their order.
type agenda struct {
	queue []appointment
}

type appointment struct {
	at time.Time
	// timer is nil for work that needs no name.
	timer *timer
	work  func()
}

// timer names a piece of work, so that it is planned only once.
type timer struct{ at time.Time }

func (t *timer) running() bool { return !t.at.IsZero() }
func (t *timer) stop()         { t.at = time.Time{} }

// add plans some work. If its timer is to run out sooner, that stands.
func (a *agenda) add(at time.Time, t *timer, work func()) {
	if t != nil {
		if t.running() && !t.at.After(at) {
			return
		}
		t.at = at
	}
	i, _ := slices.BinarySearchFunc(a.queue, at, func(other appointment, at time.Time) int {
		if other.at.After(at) {
			return 1
		}
		return -1
	})
	a.queue = slices.Insert(a.queue, i, appointment{at, t, work})
}

func (a *agenda) run(now time.Time) {
	for len(a.queue) > 0 && !a.queue[0].at.After(now) {
		next := a.queue[0]
		a.queue[0], a.queue = appointment{}, a.queue[1:]
		if next.timer == nil {
			next.work()
		} else if next.timer.at.Equal(next.at) {
			next.timer.stop()
			next.work()
		}
	}
}

func (a *agenda) next() time.Time {
	if len(a.queue) == 0 {
		return time.Time{}
	}
	return a.queue[0].at
}

func (r *Bridge) within(delay time.Duration, t *timer, work func()) {
	r.agenda.add(r.now.Add(delay), t, work)
}

// about is within for periodic work. It runs up to a sixteenth early, so that many bridges share one wake-up.
func (r *Bridge) about(period time.Duration, t *timer, work func()) {
	grain := max(period/16, 1)
	r.within(period-time.Duration(r.now.Add(period).UnixNano())%grain, t, work)
}
