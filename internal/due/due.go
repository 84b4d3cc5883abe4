// Package due compares deadlines, of which the zero time stands for none.
package due

import "time"

// Earliest returns the first of two deadlines.
func Earliest(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

// By reports whether a deadline has come.
func By(deadline, now time.Time) bool { return !deadline.IsZero() && !deadline.After(now) }
