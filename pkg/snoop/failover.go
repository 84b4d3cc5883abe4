package snoop

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/snoopd/snoopd/internal/sorted"
	"github.com/snoopd/snoopd/pkg/wire"
)

// failoverReports tell a new neighbour what the other ports want.
type failoverReports struct {
	reportAt instant
	// reportRounds counts the rounds to come, and unreported is the rest of the present one.
	reportRounds int
	unreported   []wire.Record
}

// Failover tells the engine that a port leads to another switch now. The port
// is learned afresh, and is sent the memberships of all the others.
func (e *Engine) Failover(now time.Time, id PortID) {
	e.Advance(now)
	p := e.ports[id]
	if p == nil {
		return
	}
	for _, pc := range p.sortedPortContexts() {
		pc.openedAt, pc.queried = e.now, false
		pc.learn()
		pc.failoverReports = failoverReports{reportAt: e.now, reportRounds: pc.domain.timers.Robustness}
		pc.runFailoverReports()
		pc.schedule()
	}
}

func (pc *portContext) runFailoverReports() {
	d, now := pc.domain, pc.domain.engine.now
	if !pc.reportAt.due(now) {
		return
	}
	if len(pc.unreported) == 0 {
		pc.reportRounds--
		pc.unreported = pc.wantedElsewhere(func(*membership) bool { return true })
	}
	n := min(len(pc.unreported), answerBurst)
	for report := range d.reports(pc.unreported[:n]) {
		pc.sendReport(report)
	}
	if pc.unreported = pc.unreported[n:]; len(pc.unreported) > 0 {
		pc.reportAt = now.add(answerPause)
		return
	}
	pc.unreported, pc.reportAt = nil, now.add(v3UnsolicitedReportInterval)
	if pc.reportRounds == 0 {
		pc.reportAt = stopped
	} else if d.version != wire.IGMPv3 {
		// An older report would suppress the answers that the port is learning from.
		pc.reportAt = max(pc.reportAt, pc.learnedAt)
	}
}

// wantedElsewhere merges the chosen memberships of the ports whose reports can reach this one.
func (pc *portContext) wantedElsewhere(chosen func(*membership) bool) []wire.Record {
	merged := map[netip.Addr]filter{}
	for _, other := range pc.domain.portContexts {
		if other == pc || !other.port.reaches(pc.port) {
			continue
		}
		for m := range other.memberships {
			group := m.group
			if !chosen(m) || other.registers(group) {
				continue
			}
			if wanted := m.announced().union(other.statics[group]).union(m.kept()); !wanted.empty() {
				merged[group] = merged[group].union(wanted)
			}
		}
	}
	pc.domain.addReceivers(merged, chosen)
	var records []wire.Record
	for _, group := range sorted.Addresses(slices.Collect(maps.Keys(merged))) {
		records = append(records, record(group, merged[group], wire.ModeIsInclude, wire.ModeIsExclude))
	}
	return records
}
