package mrd

import (
	"math"
	"slices"
	"time"
)

// instant is a time as its distance from the first that the engine was told.
// It is a third the size of a time.Time, and every port in every VLAN has several.
type instant time.Duration

// never is the time of a timer that is not running.
const never instant = math.MaxInt64

func (t instant) add(d time.Duration) instant {
	return t + instant(d)
}

// clock converts between the caller's times and instants. It counts from the
// latest time, so that results follow the wall clock when that is stepped.
type clock struct {
	now     instant
	latest  time.Time
	started bool
}

func (c *clock) set(now time.Time) {
	if c.started {
		c.now = c.now.add(now.Sub(c.latest))
	}
	c.latest, c.started = now, true
}

func (c *clock) time(t instant) time.Time {
	return c.latest.Add(time.Duration(t - c.now))
}

// window holds the times of the last second's events, oldest first.
type window []instant

func (w *window) record(now instant) {
	*w = slices.DeleteFunc(*w, func(t instant) bool { return t.add(time.Second) <= now })
	*w = append(*w, now)
}

// allows returns the first time from t on at which one more event keeps to the rate.
func (w *window) allows(t instant, perSecond int) instant {
	if len(*w) < perSecond {
		return t
	}
	return max(t, (*w)[len(*w)-perSecond].add(time.Second))
}
