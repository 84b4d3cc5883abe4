package snoop

import (
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

const (
	// probeWait is how long a querier has to answer the probe.
	probeWait = 300 * time.Millisecond
	// quickResponse is the response time of queries out of the regular series.
	quickResponse = 1900 * time.Millisecond
	// answerSlack covers the last answer's way from a busy host.
	answerSlack = 250 * time.Millisecond
	// v1Response is the response time that IGMPv1 fixes.
	v1Response = 10 * time.Second
)

// learning is how a link comes to know its listeners: it is flooded, probed
// for a querier, queried, and released when the answers are in.
type learning struct {
	queryAt   instant
	learnedAt instant
	// again asks for another round, because frames were lost during this one.
	again bool
	// doubting tells that the memberships which nobody confirms end with this round.
	doubting bool
	// greeted tells that the link has had its first general query.
	greeted bool

	// tracked tells that a general query's response time has passed, as it will at trackedAt.
	tracked   bool
	trackedAt instant
}

// learn begins a round of learning, or queues one behind the round under way,
// so that a port which keeps losing frames is not queried without pause.
func (l *link) learn() {
	if l.learnedAt == stopped {
		l.startLearning()
	} else if l.queryAt == stopped {
		l.again = true
	}
}

func (l *link) startLearning() {
	d := l.domain
	if l.queryAt == stopped {
		d.beginSearch()
		l.probe(d.sourceOn(l))
		l.queryAt = d.engine.now.add(probeWait)
		d.engine.out.asking.links = append(d.engine.out.asking.links, l)
	}
	l.learnedAt = l.queryAt.add(d.quickResponse() + answerSlack)
	l.again = false
	l.loseTrack()
	l.touch()
	l.schedule()
}

func (l *link) runLearning() {
	d, now := l.domain, l.domain.engine.now
	if l.queryAt.due(now) {
		d.runElection()
		l.queryAt = stopped
		l.setLearnedAt(now.add(d.quickResponse() + answerSlack))
		l.ask()
		d.engine.out.asking.links = append(d.engine.out.asking.links, l)
	}
	if l.trackedAt.due(now) {
		l.tracked, l.trackedAt = true, stopped
		l.touchUnicast()
	}
	switch {
	case !l.learnedAt.due(now):
	case l.again:
		l.startLearning()
	default:
		l.learnedAt, l.doubting = stopped, false
		l.touch()
	}
}

// setLearnedAt moves the end of the round under way.
func (l *link) setLearnedAt(at instant) {
	if l.doubting && at > l.learnedAt {
		for _, m := range l.members {
			m.postponeDoubt(l.learnedAt, at-l.learnedAt)
		}
	}
	l.learnedAt = at
}

// ask sends a general query out of turn, unless one is about to go or the
// link's own querier could mistake it for a rival's.
func (l *link) ask() {
	d := l.domain
	if l.queryAt != stopped || (l.hasQuerier() && !d.querying) {
		return
	}
	l.sendGeneralQuery(d.quickResponse())
}

// expectAnswers notes that the link's listeners were sent a general query.
func (l *link) expectAnswers(response time.Duration) {
	l.assumeLocalGroups()
	l.beginRollCall(response)
	if !l.tracked {
		l.trackedAt = earliest(l.trackedAt, l.domain.engine.now.add(response+answerSlack))
		l.schedule()
	}
}

func (l *link) loseTrack() {
	if l.tracked {
		for _, m := range l.members {
			m.narrowed = false
			m.touch()
		}
	}
	l.tracked, l.trackedAt = false, stopped
}

func (d *domain) quickResponse() time.Duration {
	if d.version == wire.IGMPv1 {
		return v1Response
	}
	return min(quickResponse, d.timers.QueryResponseInterval)
}
