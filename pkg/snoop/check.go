package snoop

import (
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

// checkStep is how far the engine has got in asking after a silent listener.
// One that has answered before gets only the queries.
type checkStep uint8

const (
	stepQuery checkStep = iota
	stepQueryAgain
	stepLookUp
	stepProbe
	stepProbeAgain
	stepLastProbe
	stepVerdict
)

const (
	// maxGroupQueries is how many of a host's groups are asked about singly at one time.
	maxGroupQueries = 8
	// checkSpacing spreads the checks of listeners that missed the same query.
	checkSpacing = 500 * time.Microsecond
	// rollCallPages is how much of a table is gone through at one time.
	rollCallPages = 16
)

// allowance counts what was done for one host at about the same time, so that
// its many groups do not each cost it a frame.
type allowance struct {
	until instant
	used  int
}

func (a *allowance) use(now instant, span time.Duration) int {
	if now >= a.until {
		*a = allowance{until: now.add(span)}
	}
	a.used++
	return a.used
}

// answerCheck finds the listeners that may never answer, a query after they join.
// Their own timers would be too late for a router's.
type answerCheck struct {
	// unproven tells that the port may have such listeners.
	unproven          bool
	askedAt, missedAt instant
	rollCall          *rollCall // nil unless one is under way
}

func (pc *portContext) beginAnswerCheck(response time.Duration) {
	if now := pc.domain.engine.now; (pc.unproven || pc.rollCall != nil) && pc.missedAt == stopped {
		pc.askedAt, pc.missedAt = now, now.add(response+answerSlack)
		pc.schedule()
	}
}

func (pc *portContext) runAnswerCheck() {
	now := pc.domain.engine.now
	if pc.missedAt.due(now) {
		pc.missedAt, pc.unproven, pc.rollCall = stopped, false, &rollCall{askedAt: pc.askedAt, goOnAt: now}
	}
	if !pc.nextRollCall().due(now) {
		return
	}
	call, pages := pc.rollCall, pc.pages()
	for end := min(len(pages), call.page+rollCallPages); call.page < end; call.page++ {
		pages[call.page].eachCell(func(c cell) bool { return c.visit(call.call) })
	}
	if call.goOnAt = now.add(checkSpacing); call.page >= len(pages) {
		pc.rollCall = nil
	}
}

func (pc *portContext) nextRollCall() instant {
	if pc.rollCall == nil {
		return stopped
	}
	return pc.rollCall.goOnAt
}

// A rollCall goes through a port's memberships for the listeners that missed a query, in parts, so that no join waits long.
type rollCall struct {
	askedAt, goOnAt instant
	page            int
	// delay is that of the next check.
	delay instant
}

func (r *rollCall) call(m *membership) (goOn bool) {
	pc, now := m.portContext, m.now()
	for i := range m.listeners {
		li := &m.listeners[i]
		pc.unproven = pc.unproven || !li.has(answered) || pc.port.Local
		if li.heard >= r.askedAt || li.step != stepQuery || !m.mayKeep(li) {
			continue
		}
		li.askAt = earliest(li.askAt, now+r.delay%max(1, (li.expires-now)/4))
		m.cell.setTimer(earliest(m.cell.timer(), li.askAt))
		r.delay = r.delay.add(checkSpacing)
	}
	return true
}

// lastChance leaves a check one response time before expiry.
func (m *membership) lastChance(l *listener) instant {
	if at := l.expires.add(-m.timers().QueryResponseInterval); at > m.now() {
		return at
	}
	return stopped
}

func (m *membership) endCheck(l *listener) { l.step, l.askAt = stepQuery, m.lastChance(l) }

// askBefore brings the check of some listeners forward, to fit before a
// deadline. It leaves the first part of the time to the query that all hear.
func (m *membership) askBefore(deadline instant, concerned func(*listener) bool) {
	now := m.now()
	for i := range m.listeners {
		l := &m.listeners[i]
		if deadline <= now || !concerned(l) {
			continue
		}
		wait := (deadline - now) / 2
		if m.mayKeep(l) {
			wait /= 2
		}
		l.askAt = earliest(l.askAt, now+wait)
	}
}

// check takes the next step in asking after a listener.
func (m *membership) check(l *listener) {
	if m.portContext.domain.passive() {
		m.presume(l)
		return
	}
	last := stepQueryAgain
	if m.mayKeep(l) {
		last = stepVerdict
		if m.keepIfAlive(l) {
			return
		}
	}
	if l.step == stepQuery && l.has(keptAlive) {
		l.step = stepQueryAgain
	}
	if l.step > last {
		m.endCheck(l)
		return
	}
	pause := m.pause(l, last)
	switch l.step {
	case stepQuery, stepQueryAgain:
		m.askListener(l, pause)
	case stepLookUp:
		m.portContext.lookUp(l, pause)
	case stepProbe, stepProbeAgain, stepLastProbe:
		m.portContext.probeListener(l, pause)
	case stepVerdict:
	}
	if l.step == last {
		m.endCheck(l)
		return
	}
	l.step, l.askAt = l.step+1, m.now().add(pause)
}

// pause shares out the time until the listener would lose something.
func (m *membership) pause(l *listener, last checkStep) time.Duration {
	deadline, timers := l.expires, m.timers()
	if m.needsGroupTimer(l) {
		deadline = earliest(deadline, m.groupTimer)
	}
	for _, s := range m.sources {
		if l.filter().passes(s.address) {
			deadline = earliest(deadline, s.timer)
		}
	}
	left := time.Duration(deadline - m.now())
	pause := left / time.Duration(last-l.step+1)
	if left > timers.QueryResponseInterval {
		// A router's timer may be much closer to its end.
		pause = min(pause, timers.promptResponse()/2)
	}
	return max(pause, time.Millisecond)
}

// askListener sends queries to one MAC address. They reach a sleeping phone,
// which misses multicast, and a host that is particular about their source.
func (m *membership) askListener(l *listener, pause time.Duration) {
	pc, d := m.portContext, m.portContext.domain
	if pc.hasQuerier() && !d.querying {
		return // the port gets everything anyway, and the querier must hear no rival
	}
	query := m.question(pc.querySource(), max(minResponse, min(pause, d.timers.promptResponse()).Truncate(minResponse)))
	query.DestinationMAC, query.Suppress = l.mac, true
	switch asked := pc.host(l.mac).times().queries.use(m.now(), pause/2); {
	case asked == maxGroupQueries+1:
		query = wire.Message{Source: query.Source, MaxResponse: query.MaxResponse, DestinationMAC: l.mac}
	case asked > maxGroupQueries:
		return
	}
	pc.sendQuery(query)
	pc.sendFromOtherSource(query)
	// This source is most likely on its subnet, and loses to it should it be a querier.
	if own := d.unpack(l.address); d.usable(own) && d.usable(own.Next()) && own.Next() != query.Source {
		pc.sendQueryAs(own.Next(), query)
	}
}
