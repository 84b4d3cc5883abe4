package mrd

import "time"

// variables are the IGMP or MLD values in an Advertisement, on which the
// routers of a link should agree (RFC 4286 section 2).
type variables struct {
	queryInterval time.Duration
	robustness    int
}

// consistency counts the neighbours by the values that they advertise, so that
// finding a disagreement takes no search.
type consistency struct {
	queryIntervals tally[time.Duration]
	robustnesses   tally[int]
	reported       window
}

func (c *consistency) count(v variables, delta int) {
	c.queryIntervals.add(v.queryInterval, delta)
	c.robustnesses.add(v.robustness, delta)
}

// disputed reports whether another neighbour contradicts v, which has been counted.
func (c *consistency) disputed(v variables) bool {
	return v.queryInterval != 0 && len(c.queryIntervals) > 1 || v.robustness != 0 && len(c.robustnesses) > 1
}

// compareVariables stores what n advertised and reports a mismatch. One that
// exceeds MaxMessageRate (RFC 4286 section 3.1.6) waits for n's next Advertisement.
func (e *Engine) compareVariables(p *port, n *neighbor, v variables) {
	c, now := &e.consistency, e.clock.now
	if v != n.variables {
		c.count(n.variables, -1)
		c.count(v, +1)
		n.variables, n.compared = v, false
	}
	if !n.compared && c.disputed(v) {
		if c.reported.allows(now, e.cfg.MaxMessageRate) > now {
			return
		}
		c.reported.record(now)
		e.actions.Mismatches = append(e.actions.Mismatches, e.describe(p, *n))
	}
	n.compared = true
}

// tally counts values other than zero, which stands for none.
type tally[T int | time.Duration] map[T]int

func (t *tally[T]) add(value T, delta int) {
	if value == 0 {
		return
	}
	if *t == nil {
		*t = make(tally[T])
	}
	if (*t)[value] += delta; (*t)[value] == 0 {
		delete(*t, value)
	}
}
