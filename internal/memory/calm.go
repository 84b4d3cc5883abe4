package memory

import "time"

// A loop is calm while it takes no more than calmTurns in a window, and took no more in the one before.
const window, calmTurns = time.Second, 100

// calm counts the turns of the loop.
type calm struct {
	windowEnd time.Time
	turns     int
	wasCalm   bool
}

// count takes a turn, and reports whether the loop is calm.
func (c *calm) count(now time.Time) bool {
	if !now.Before(c.windowEnd) {
		*c = calm{windowEnd: now.Add(window), wasCalm: c.turns <= calmTurns}
	}
	c.turns++
	return c.wasCalm && c.turns <= calmTurns
}
