package snoop

import (
	"time"

	"github.com/snoopd/snoopd/internal/agreed"
	"github.com/snoopd/snoopd/pkg/wire"
)

const (
	// probeWait is how long a querier has to answer the probe.
	probeWait = 300 * time.Millisecond
	// quickResponse is the response time of queries out of the regular series.
	quickResponse = 1900 * time.Millisecond
	answerSlack   = agreed.AnswerSlack
	// v1Response is the response time that IGMPv1 fixes.
	v1Response = 10 * time.Second
)

// learning is how a port comes to know its listeners: it is flooded, probed
// for a querier, queried, and released when the answers are in.
type learning struct {
	queryAt   instant
	learnedAt instant
	// again asks for another round, because frames were lost during this one.
	again bool
	// doubting tells that the memberships which nobody confirms end with this round.
	doubting bool
	// queried tells that the port has had its first general query.
	queried bool

	// tracked tells that a general query's response time has passed, as it will at trackedAt.
	tracked   bool
	trackedAt instant
}

// learn begins a round of learning, or queues one behind the round under way,
// so that a port which keeps losing frames is not queried without pause.
func (pc *portContext) learn() {
	if pc.learnedAt == stopped {
		pc.startLearning()
	} else if pc.queryAt == stopped {
		pc.again = true
	}
}

// clear begins a round with which the memberships end that nobody confirms.
func (pc *portContext) clear() {
	pc.queried, pc.doubting = false, true
	pc.endDelaysBy(pc.domain.engine.now)
	pc.startLearning()
	for m := range pc.memberships {
		if pc.domain.passive() {
			m.forget()
		} else {
			m.doubt(pc.learnedAt)
		}
	}
}

func (pc *portContext) startLearning() {
	d := pc.domain
	if d.passive() {
		pc.learning = learning{tracked: pc.tracked}
		pc.loseTrack()
		pc.touch()
		return
	}
	if pc.queryAt == stopped {
		d.beginSearch()
		pc.probe(d.sourceOn(pc))
		pc.queryAt = d.engine.now.add(probeWait)
		d.engine.out.asking.portContexts = append(d.engine.out.asking.portContexts, pc)
	}
	pc.learnedAt = pc.queryAt.add(d.quickResponse() + answerSlack)
	pc.again = false
	pc.loseTrack()
	pc.touch()
	pc.schedule()
}

func (pc *portContext) runLearning() {
	d, now := pc.domain, pc.domain.engine.now
	if pc.queryAt.due(now) {
		d.runElection()
		pc.queryAt = stopped
		pc.setLearnedAt(now.add(d.quickResponse() + answerSlack))
		pc.ask()
		d.engine.out.asking.portContexts = append(d.engine.out.asking.portContexts, pc)
	}
	if pc.trackedAt.due(now) {
		pc.tracked, pc.trackedAt = true, stopped
		pc.touchUnicast()
	}
	switch {
	case !pc.learnedAt.due(now):
	case pc.again:
		pc.startLearning()
	default:
		pc.learnedAt, pc.doubting = stopped, false
		pc.touch()
	}
}

// setLearnedAt moves the end of the round under way.
func (pc *portContext) setLearnedAt(at instant) {
	if pc.doubting && at > pc.learnedAt {
		for m := range pc.memberships {
			m.postponeDoubt(pc.learnedAt, at-pc.learnedAt)
		}
	}
	pc.learnedAt = at
}

// ask sends a general query out of turn, unless one is about to go or the
// port's own querier could mistake it for a rival's.
func (pc *portContext) ask() {
	d := pc.domain
	if pc.queryAt != stopped || (pc.hasQuerier() && !d.querying) {
		return
	}
	pc.sendGeneralQuery(d.quickResponse())
}

// expectAnswers notes that the port's listeners were sent a general query.
func (pc *portContext) expectAnswers(response time.Duration) {
	pc.assumeLocalGroups()
	pc.beginAnswerCheck(response)
	if !pc.tracked {
		pc.expectUnknown(response)
		pc.trackedAt = earliest(pc.trackedAt, pc.domain.engine.now.add(response+answerSlack))
		pc.schedule()
	}
}

func (pc *portContext) loseTrack() {
	if pc.tracked {
		pc.touchAll()
		for m := range pc.memberships {
			m.narrowed = false
		}
	}
	pc.tracked, pc.trackedAt = false, stopped
}

func (d *domain) quickResponse() time.Duration {
	if d.version == wire.IGMPv1 {
		return v1Response
	}
	return min(quickResponse, d.timers.QueryResponseInterval)
}
