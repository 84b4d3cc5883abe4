package snoop

import (
	"net/netip"
	"slices"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

// lastMemberDeadline returns when a stream stops unless a listener speaks up.
func (m *membership) lastMemberDeadline() instant {
	if m.portContext.policy.FastLeave {
		return m.now()
	}
	return m.now().add(m.timers().lastMemberQueryTime())
}

// queryGroup is "Send Q(G)", RFC 9776 section 6.6.3.1.
func (m *membership) queryGroup() {
	if m.lowerGroup(m.lastMemberDeadline()) && !m.portContext.policy.FastLeave {
		m.rare.groupQueries, m.rare.nextQuery = m.timers().lastMemberQueryCount(), m.now()
	}
}

// querySources is "Send Q(G,X)", RFC 9776 section 6.6.3.2, for the running sources among those given.
func (m *membership) querySources(which filter) {
	queries := m.timers().lastMemberQueryCount()
	if m.portContext.policy.FastLeave {
		queries = 0
	}
	if m.lowerSources(which, m.lastMemberDeadline(), queries) && queries > 0 {
		m.rare.nextQuery = m.now()
	}
}

func (m *membership) lowerGroup(deadline instant) bool {
	if m.groupTimer <= deadline {
		return false
	}
	m.groupTimer = deadline
	m.askBefore(deadline, m.needsGroupTimer)
	return true
}

// needsGroupTimer reports whether a listener wants a source that has no timer of its own.
func (m *membership) needsGroupTimer(l *listener) bool {
	return l.mode == Exclude || slices.ContainsFunc(l.sources, func(address netip.Addr) bool {
		_, found := slices.BinarySearchFunc(m.sources, address, compareSource)
		return !found
	})
}

func (m *membership) lowerSources(which filter, deadline instant, queries int) bool {
	var lowered []netip.Addr
	for i := range m.sources {
		if s := &m.sources[i]; s.timer > deadline && which.passes(s.address) {
			s.timer, s.queries = deadline, max(s.queries, queries)
			lowered = append(lowered, s.address)
		}
	}
	if len(lowered) == 0 {
		return false
	}
	m.askBefore(deadline, func(l *listener) bool { return !l.filter().intersect(only(lowered)).empty() })
	return true
}

// overhear lowers the timers for the querier's own specific query. IGMPv1
// hosts cannot answer it in time.
func (m *membership) overhear(sources []netip.Addr, deadline instant) {
	switch {
	case m.slow():
	case len(sources) == 0:
		m.lowerGroup(deadline)
	default:
		m.lowerSources(only(sources), deadline, 0)
	}
	m.awaitAnswers(deadline)
	m.changed()
}

// doubt ends the membership at the deadline, unless a listener confirms it.
func (m *membership) doubt(deadline instant) {
	if m.slow() {
		deadline = deadline.add(v1Response)
	}
	if m.portContext.policy.Sticky {
		m.renewListeners()
		m.dropListeners(func(*listener) bool { return true })
	}
	m.lowerGroup(deadline)
	m.lowerSources(everySource, deadline, 0)
	for i := range m.listeners {
		m.listeners[i].expires = min(m.listeners[i].expires, deadline)
	}
	m.changed()
}

// sendQueries sends one round of the pending specific queries.
func (m *membership) sendQueries() {
	r, timers := &m.rare, m.timers()
	answered := m.now().add(timers.lastMemberQueryTime())
	pending := false
	if r.groupQueries > 0 && m.groupTimer != stopped {
		m.sendSpecific(nil, m.groupTimer > answered)
		r.groupQueries--
		pending = r.groupQueries > 0
	} else {
		r.groupQueries = 0
	}
	// Sources that were claimed meanwhile go in a query of their own, with the S flag.
	var claimed, unclaimed []netip.Addr
	for i := range m.sources {
		s := &m.sources[i]
		if s.queries == 0 {
			continue
		}
		s.queries--
		pending = pending || s.queries > 0
		if s.timer > answered {
			claimed = append(claimed, s.address)
		} else {
			unclaimed = append(unclaimed, s.address)
		}
	}
	size := max(1, wire.MaxSources(m.portContext.domain.family, m.portContext.domain.mtu))
	for part := range slices.Chunk(claimed, size) {
		m.sendSpecific(part, true)
	}
	for part := range slices.Chunk(unclaimed, size) {
		m.sendSpecific(part, false)
	}
	m.awaitAnswers(answered)
	r.nextQuery = stopped
	if pending {
		r.nextQuery = m.now().add(timers.LastMemberQueryInterval)
	}
}

func (m *membership) sendSpecific(sources []netip.Addr, suppress bool) {
	pc, d := m.portContext, m.portContext.domain
	if pc.hasQuerier() && !d.querying {
		return // it heard the leave first, and asks for itself
	}
	if pc.overlay && d.label() == labelNoQuerier {
		return // all its hosts would ask all others, and a general query is about to come
	}
	query := m.question(pc.querySource(), d.timers.LastMemberQueryInterval)
	if d.version == wire.IGMPv3 {
		query.Sources, query.Suppress = sources, suppress
	}
	pc.sendQuery(query)
}

// question returns a query about the group; IGMPv1 can only ask about all groups.
func (m *membership) question(source netip.Addr, response time.Duration) wire.Message {
	query := wire.Message{Source: source, MaxResponse: response}
	if m.portContext.domain.version != wire.IGMPv1 {
		query.Group = m.group
	}
	return query
}
