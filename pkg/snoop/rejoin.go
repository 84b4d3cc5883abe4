package snoop

import (
	"slices"

	"github.com/snoopd/snoopd/pkg/wire"
)

// This file repeats the memberships for a router that times them out but never
// asks. Such a router may be unknown, so they go where a join would.

// rejoiner sends its rounds port by port, and in bursts.
type rejoiner struct {
	slot
	domain  *domain
	roundAt instant
	// targets are the ports that the present round has yet to finish, and reports what is left for the first.
	targets []*portContext
	reports []wire.Message
}

// restart follows a new interval. The first round waits only until all hosts
// have answered, since an earlier engine's may have been long ago.
func (r *rejoiner) restart(d *domain) {
	r.stop()
	if interval := d.settings.RejoinInterval; interval > 0 {
		r.domain, r.roundAt = d, d.engine.now.add(min(interval, slowAnswerTime))
		d.engine.timers.set(r, r.roundAt)
	}
}

func (r *rejoiner) stop() {
	if r.domain != nil {
		r.domain.engine.timers.cancel(r)
	}
	*r = rejoiner{}
}

func (r *rejoiner) wake() {
	d, now := r.domain, r.domain.engine.now
	if len(r.targets) == 0 {
		r.roundAt, r.targets = now.add(d.settings.RejoinInterval), slices.Clone(d.reportTargets(true))
	}
	for sent := 0; sent < answerBurst && len(r.targets) > 0; {
		to := r.targets[0]
		if len(r.reports) == 0 {
			r.reports = to.rejoins()
		}
		if len(r.reports) > 0 {
			if report := r.reports[0]; !to.removed && !to.wouldSilence(&report) {
				to.offerReport(report)
			}
			sent += max(1, len(r.reports[0].Records))
			r.reports = r.reports[1:]
		}
		if len(r.reports) == 0 {
			r.targets, r.reports = r.targets[1:], nil
		}
	}
	if len(r.targets) > 0 {
		d.engine.timers.set(r, now.add(answerPause))
	} else {
		r.targets = nil
		d.engine.timers.set(r, max(r.roundAt, now+1))
	}
}

// rejoins returns the reports that tell a port what the others want.
func (pc *portContext) rejoins() (reports []wire.Message) {
	if pc.removed || !pc.router && (pc.port.Local || pc.policy.Router == RouterNever) {
		return nil
	}
	for version := wire.IGMPv1; version <= wire.IGMPv3; version++ {
		chosen := func(m *membership) bool {
			return m.rejoinVersion(pc.domain) == version && !m.group.IsLinkLocalMulticast()
		}
		for report := range pc.domain.reportsIn(version, pc.wantedElsewhere(chosen)) {
			reports = append(reports, report)
		}
	}
	return reports
}

// rejoinVersion is that of the join which went upstream. A router that never queries shows its own in no other way.
func (m *membership) rejoinVersion(d *domain) wire.Version {
	if d != m.portContext.domain || d.settings.Reports == ReportsProxy || d.settings.maps(m.group) {
		return d.version
	}
	return min(d.version, m.version())
}

// wouldSilence reports whether a report would keep an older listener on the port from sending its Leave.
func (pc *portContext) wouldSilence(report *wire.Message) bool {
	m := pc.member(report.Group)
	return !pc.router && m != nil && m.hasOlderHost()
}
