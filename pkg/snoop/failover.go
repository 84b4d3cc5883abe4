package snoop

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

// briefing tells a new neighbour what the other ports want.
type briefing struct {
	briefAt instant
	// briefings counts the rounds to come, and unbriefed is the rest of the present one.
	briefings int
	unbriefed []wire.Record
}

// Failover tells the engine that a port leads to another switch now. The port
// is learned afresh, and is sent the memberships of all the others.
func (e *Engine) Failover(now time.Time, id PortID) {
	e.Advance(now)
	p := e.ports[id]
	if p == nil {
		return
	}
	for _, l := range p.sortedLinks() {
		l.openedAt, l.greeted = e.now, false
		l.learn()
		l.briefing = briefing{briefAt: e.now, briefings: l.domain.timers.Robustness}
		l.runBriefing()
		l.schedule()
	}
}

func (l *link) runBriefing() {
	d, now := l.domain, l.domain.engine.now
	if !l.briefAt.due(now) {
		return
	}
	if len(l.unbriefed) == 0 {
		l.briefings--
		l.unbriefed = l.wantedElsewhere()
	}
	n := min(len(l.unbriefed), answerBurst)
	for report := range d.reports(l.unbriefed[:n]) {
		l.sendReport(report)
	}
	if l.unbriefed = l.unbriefed[n:]; len(l.unbriefed) > 0 {
		l.briefAt = now.add(answerPause)
		return
	}
	l.unbriefed, l.briefAt = nil, now.add(v3UnsolicitedReportInterval)
	if l.briefings == 0 {
		l.briefAt = stopped
	} else if d.version != wire.IGMPv3 {
		// An older report would suppress the answers that the link is learning from.
		l.briefAt = max(l.briefAt, l.learnedAt)
	}
}

// wantedElsewhere merges the memberships of the links whose reports can reach this one.
func (l *link) wantedElsewhere() []wire.Record {
	merged := map[netip.Addr]filter{}
	for _, other := range l.domain.links {
		if other == l || !other.port.reaches(l.port) {
			continue
		}
		for group, m := range other.members {
			if wanted := m.announced().union(other.statics[group]); !wanted.empty() {
				merged[group] = merged[group].union(wanted)
			}
		}
	}
	var records []wire.Record
	for _, group := range slices.SortedFunc(maps.Keys(merged), netip.Addr.Compare) {
		records = append(records, record(group, merged[group], wire.ModeIsInclude, wire.ModeIsExclude))
	}
	return records
}
