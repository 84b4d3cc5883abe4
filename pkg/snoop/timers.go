package snoop

import (
	"cmp"
	"time"
)

// The intervals that RFC 9776 section 8 derives from the variables.

func (t *Timers) groupMembershipInterval() time.Duration {
	return time.Duration(t.Robustness)*t.QueryInterval + 2*t.QueryResponseInterval
}

func (t *Timers) otherQuerierPresentInterval() time.Duration {
	return time.Duration(t.Robustness)*t.QueryInterval + t.QueryResponseInterval/2
}

func (t *Timers) olderHostPresentInterval() time.Duration {
	return time.Duration(t.Robustness)*t.QueryInterval + t.QueryResponseInterval
}

func (t *Timers) startupQueryInterval() time.Duration {
	return cmp.Or(t.StartupQueryInterval, t.QueryInterval/4)
}

func (t *Timers) startupQueryCount() int { return cmp.Or(t.StartupQueryCount, t.Robustness) }

func (t *Timers) lastMemberQueryCount() int { return cmp.Or(t.LastMemberQueryCount, t.Robustness) }

func (t *Timers) lastMemberQueryTime() time.Duration {
	return time.Duration(t.lastMemberQueryCount()) * t.LastMemberQueryInterval
}
