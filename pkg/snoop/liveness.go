package snoop

import (
	"slices"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

// This file keeps listeners that never answer a query, while they show signs of life.

const (
	// lookupPrecision keeps a report, which the forwarding database also notes,
	// from passing for later traffic.
	lookupPrecision = 100 * time.Millisecond
	// joinRepeatTime allows for Linux, whose long timers fire up to 0.64 s late.
	joinRepeatTime = v2UnsolicitedReportInterval + time.Second
	maxAnswerers   = 4096 // of a port
)

// noteAnswer decides whether a report from a known listener answers a query.
func (m *membership) noteAnswer(l *listener, kind wire.RecordType) {
	d := m.portContext.domain
	if l.has(answered) && l.version == wire.IGMPv1 {
		m.portContext.port.noteAnswerer(l.mac) // it may have answered on another port
	}
	if l.has(answered) || kind > wire.ModeIsExclude || d.queriedAt <= l.heard || !d.answering(l.version) {
		return
	}
	if l.version != wire.IGMPv3 {
		// An older join looks like an answer, and is repeated once.
		if l.has(mayRejoin) {
			return
		}
		if !l.has(mayHaveAnswered) && m.now() <= l.heard.add(joinRepeatTime) {
			l.traits |= mayHaveAnswered
			return
		}
		m.portContext.host(l.mac).answersOlder = true
		m.portContext.port.noteAnswerer(l.mac)
	}
	l.traits = l.traits&^keptAlive | answered
}

func (p *port) noteAnswerer(mac wire.MAC) {
	if p.hasAnswered(mac) {
		return
	}
	if p.answerers == nil || len(p.answerers) == maxAnswerers {
		p.answerers = map[wire.MAC]struct{}{} // those still here will answer again
	}
	p.answerers[mac] = struct{}{}
}

func (p *port) hasAnswered(mac wire.MAC) bool {
	_, found := p.answerers[mac]
	return found
}

// noteOlderReport notes those who owe no Leave: all but the last to report (RFC 2236 section 3).
func (m *membership) noteOlderReport(last *listener) {
	for i := range m.listeners {
		if l := &m.listeners[i]; l.version != wire.IGMPv3 {
			l.traits |= leavesSilently
		}
	}
	if last.version != wire.IGMPv1 && m.portContext.domain.settings.Reports != ReportsFlood {
		last.traits &^= leavesSilently
	}
}

// mayKeep reports whether a listener's silence is no evidence that it has gone.
func (m *membership) mayKeep(l *listener) bool {
	pc, d := m.portContext, m.portContext.domain
	switch {
	case pc.policy.Sticky:
		return false
	case pc.port.Local:
		return d.joinedLocally(m.group)
	case l.has(answered):
		return false
	case l.version == wire.IGMPv1 && pc.port.hasAnswered(l.mac):
		return false // silence is its only way to leave
	case l.has(keptAlive):
		return true
	case l.has(leavesSilently) && pc.host(l.mac).answersOlder:
		return false
	default:
		// Answers from behind a router port may go to the router alone.
		return d.pruning && !pc.router && !d.settings.Floods(m.group)
	}
}

// keepIfAlive counts a recent sign of life as a report, once the queries have had their turn.
func (m *membership) keepIfAlive(l *listener) bool {
	now, timers := m.now(), m.timers()
	alive := now
	if m.portContext.port.Local {
		if l.step < stepLookUp {
			return false
		}
	} else {
		recent := timers.QueryInterval / 2
		if l.step == stepVerdict {
			recent = timers.QueryInterval + timers.QueryResponseInterval
		}
		alive = m.portContext.host(l.mac).times().aliveAt
		if l.step <= stepLookUp || alive <= l.heard.add(lookupPrecision) || alive.add(recent) < now {
			return false
		}
	}
	m.keep(l, alive)
	return true
}

func (m *membership) keep(l *listener, alive instant) {
	l.traits = l.traits&^answered | keptAlive
	m.extendTimers(l, alive.add(m.timers().groupMembershipInterval()))
}

// recheckKeptAlive gives the listeners that are kept alive a check that they would
// have had if the engine had been served.
func (pc *portContext) recheckKeptAlive() {
	for m := range pc.memberships {
		for i := range m.listeners {
			if li := &m.listeners[i]; li.has(keptAlive) && li.expires < pc.learnedAt {
				m.extendTimers(li, pc.learnedAt)
				li.askAt = m.now()
				m.changed()
			}
		}
	}
}

// spokenFor returns what the reporter has to say for listeners that do not answer.
func (m *membership) spokenFor() filter {
	var f filter
	if m.portContext.facesRouter() {
		return f
	}
	for i := range m.listeners {
		if l := &m.listeners[i]; l.has(keptAlive) && !m.hidesSources(l) {
			f = f.union(l.filter())
		}
	}
	return f
}

func (pc *portContext) lookUp(li *listener, pause time.Duration) {
	d := pc.domain
	if pc.host(li.mac).times().lookups.use(d.engine.now, pause/2) == 1 {
		d.engine.out.Lookups = append(d.engine.out.Lookups, Station{pc.port.ID, d.vlan, li.mac})
	}
}

// Seen answers one of the Lookups: the port on which the forwarding database
// has the MAC address, and when that last sent a frame. Do not call it for an
// address without an entry. Like Receive, it runs no timers.
func (e *Engine) Seen(now time.Time, where Station, last time.Time) {
	e.now = e.instantOf(now)
	at := min(e.now, instant(last.Sub(e.epoch)))
	answersThere := e.ports[where.Port] != nil && e.ports[where.Port].hasAnswered(where.MAC)
	for _, family := range families {
		d := e.domains[domainKey{where.VLAN, family}]
		if d == nil {
			continue
		}
		for h := d.hosts[where.MAC]; h != nil; h = h.next {
			switch t, p := h.times(), h.portContext.port; {
			case p.ID == where.Port:
				t.aliveAt, t.elsewhereAt = max(t.aliveAt, at), stopped
			case answersThere && !p.hasAnswered(where.MAC):
				t.elsewhereAt = e.now // that is another station, however long it has been quiet
			default:
				t.elsewhereAt = max(t.elsewhereAt, at)
			}
		}
	}
}

// probeListener sends an ARP request or a Neighbor Solicitation, unless the
// reply would take the MAC address from a port that has used it since the report.
func (pc *portContext) probeListener(li *listener, pause time.Duration) {
	d, out := pc.domain, &pc.domain.engine.out
	address, times := d.unpack(li.address), pc.host(li.mac).times()
	if address.IsUnspecified() || address.IsMulticast() || times.elsewhereAt >= li.heard || times.probes.use(d.engine.now, pause/2) > 1 {
		return
	}
	start := len(out.arena)
	out.arena = wire.AppendNeighborProbe(out.arena, d.mac, li.mac, address)
	out.Frames = append(out.Frames, Frame{Port: pc.port.ID, VLAN: d.vlan, Data: slices.Clip(out.arena[start:])})
}

func (e *Engine) hearProbeReply(frame Frame) {
	mac, family, ok := wire.ParseNeighborReply(frame.Data)
	if !ok {
		return
	}
	if pc := e.portContext(frame.Port, frame.VLAN, family); pc != nil && pc.host(mac) != nil {
		pc.host(mac).times().aliveAt = e.now
	}
}
