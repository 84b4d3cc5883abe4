package snoop

import (
	"cmp"
	"time"
)

// orDefaults replaces the values on which the timers cannot run.
func (t Timers) orDefaults() Timers {
	return Timers{
		Robustness:                cmp.Or(max(t.Robustness, 0), 2),
		QueryInterval:             cmp.Or(max(t.QueryInterval, 0), 125*time.Second),
		QueryResponseInterval:     cmp.Or(max(t.QueryResponseInterval, 0), 10*time.Second),
		StartupQueryInterval:      max(t.StartupQueryInterval, 0),
		StartupQueryCount:         max(t.StartupQueryCount, 0),
		LastMemberQueryInterval:   cmp.Or(max(t.LastMemberQueryInterval, 0), time.Second),
		LastMemberQueryCount:      max(t.LastMemberQueryCount, 0),
		UnsolicitedReportInterval: max(t.UnsolicitedReportInterval, 0),
	}
}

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

// promptResponse is the most that a query to one listener allows.
func (t *Timers) promptResponse() time.Duration {
	return min(t.LastMemberQueryInterval, t.QueryResponseInterval) / 2
}

func (t *Timers) lastMemberQueryTime() time.Duration {
	return time.Duration(t.lastMemberQueryCount()) * t.LastMemberQueryInterval
}
