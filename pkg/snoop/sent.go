package snoop

import (
	"net/netip"
	"time"
)

// questions are the Frames of one Flush for whose answers a timer runs.
type questions struct {
	// portContexts are learning, and have sent a probe or a general query.
	portContexts []*portContext
	specific     []specificQuery
}

// A specificQuery was made at one instant, and is to be answered by another.
type specificQuery struct {
	on           *portContext
	group        netip.Addr
	at, answered instant
}

func (m *membership) awaitAnswers(until instant) {
	asking := &m.portContext.domain.engine.out.asking
	asking.specific = append(asking.specific, specificQuery{m.portContext, m.group, m.now(), until})
}

func (q *questions) emptied() questions { return questions{reuse(q.portContexts), reuse(q.specific)} }

// Sent tells when the Frames of the latest Flush left. A caller that can be
// held up should call it, or a stream may stop before its listeners have had
// their time to answer. It runs no timers.
func (e *Engine) Sent(now time.Time) {
	sent, asked := e.instantOf(now), &e.out.flushedAsking
	for _, pc := range asked.portContexts {
		pc.postponeLearning(sent)
	}
	for _, query := range asked.specific {
		if m := query.on.member(query.group); m != nil {
			m.postponeLeave(query.answered, sent-query.at)
		}
		e.bench.tidy()
	}
	*asked = asked.emptied()
}

func (pc *portContext) postponeLearning(asked instant) {
	if pc.removed || pc.learnedAt == stopped {
		return
	}
	if pc.queryAt != stopped {
		pc.queryAt = max(pc.queryAt, asked.add(probeWait))
		asked = pc.queryAt
	}
	answered := asked.add(pc.domain.quickResponse() + answerSlack)
	pc.setLearnedAt(max(pc.learnedAt, answered))
	if pc.trackedAt != stopped {
		pc.trackedAt = max(pc.trackedAt, answered)
	}
	pc.schedule()
}

// catchUp keeps the time to answer whole when a query is made late.
func (m *membership) catchUp() {
	if r := &m.rare; r.nextQuery.due(m.now()) {
		m.postponeLeave(r.nextQuery.add(m.timers().lastMemberQueryTime()), m.now()-r.nextQuery)
	}
}

// postponeLeave moves the timers that wait for the answer to a query. The
// schedule needs no change, since a membership may be woken early.
func (m *membership) postponeLeave(answered, delay instant) {
	postpone := func(timer *instant) {
		if timer.due(answered) {
			*timer += delay
		}
	}
	postpone(&m.groupTimer)
	for i := range m.sources {
		postpone(&m.sources[i].timer)
	}
	postpone(&m.rare.nextQuery)
}

// postponeDoubt is postponeLeave for a question to every listener.
func (m *membership) postponeDoubt(answered, delay instant) {
	m.postponeLeave(answered, delay)
	for i := range m.listeners {
		if l := &m.listeners[i]; l.expires.due(answered) {
			l.expires += delay
		}
	}
}
