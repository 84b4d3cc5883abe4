package replay

import "time"

const (
	// maxDisorder is how far frames of several interfaces or queues may be out of order.
	maxDisorder = 10 * time.Second
	// maxElapsed keeps the engine's timers from overflowing.
	maxElapsed = 200 * 365 * 24 * time.Hour
)

// clock turns a capture's timestamps into a time that never runs backwards.
type clock struct {
	elapsed time.Duration
	latest  time.Time
	// setbacks counts the jumps back, after which time carries on from the new timestamp.
	setbacks int
}

func (c *clock) see(stamp time.Time) {
	switch step := stamp.Sub(c.latest); {
	case stamp.IsZero():
		return
	case c.latest.IsZero():
	case step >= 0:
		c.elapsed += min(step, maxElapsed-c.elapsed)
	case step >= -maxDisorder:
		return
	default:
		c.setbacks++
	}
	c.latest = stamp
}
