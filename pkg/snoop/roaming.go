package snoop

import (
	"net/netip"
	"slices"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

// roaming lets streams follow their listeners.
type roaming struct {
	hosts map[wire.MAC]*host
	departures
}

// A groupListener is a copy of a listener, apart from its membership.
type groupListener struct {
	group netip.Addr
	listener
}

// Move tells the engine that a MAC address was seen on a port. If it listened
// on another, its memberships follow, and the old port is queried. If it is
// new on this one, it is asked for its groups.
func (e *Engine) Move(now time.Time, id PortID, vlan uint16, mac wire.MAC) {
	e.Advance(now)
	var counted, singly bool
	for _, family := range families {
		pc := e.portContext(id, vlan, family)
		if pc == nil {
			continue
		}
		if pc.needsAsking(mac) {
			if !counted {
				counted, singly = true, pc.port.admitNewcomer()
			}
			pc.scheduleNewcomerQuery(mac, singly)
		}
		pc.follow(mac, true)
	}
}

// followReport takes a first report on a port for a move. While the port that
// was left is being asked, it is more likely from a second owner of the address.
func (pc *portContext) followReport(mac wire.MAC) {
	for h := pc.domain.hosts[mac]; h != nil; h = h.next {
		if h.portContext == pc || h.settling() {
			return
		}
	}
	pc.follow(mac, false)
}

func (h *host) settling() bool {
	return h.rare != nil && h.portContext.domain.engine.now < h.rare.settledAt
}

// follow brings a MAC address's groups to the port. The move is certain if the bridge has made it too.
func (pc *portContext) follow(mac wire.MAC, certain bool) {
	d := pc.domain
	if t := d.departed[mac]; t != nil {
		pc.restoreDeparted(mac, t)
	}
	for h := d.hosts[mac]; h != nil; h = h.next {
		if h.portContext == pc {
			continue
		}
		pc.tell(Event{Kind: Roamed, From: h.portContext.port.ID, MAC: mac})
		for _, gl := range h.release(mac, certain) {
			gl.traits |= followed
			pc.addWithoutReport(gl)
			d.engine.bench.tidy()
		}
		if arrived := pc.host(mac); arrived != nil {
			arrived.times().settledAt = d.engine.now.add(d.timers.lastMemberQueryTime() + answerSlack)
		}
	}
}

// release returns a host's groups, and puts them in doubt on its port.
func (h *host) release(mac wire.MAC, certain bool) (listeners []groupListener) {
	if h.rare != nil && h.rare.elsewhereAt != stopped {
		h.rare.elsewhereAt = h.portContext.domain.engine.now // a probe must still not move the FDB entry
	}
	count := int(h.listeners)
	take := func(m *membership) bool {
		before := len(listeners)
		for i := range m.listeners {
			if l := &m.listeners[i]; l.mac == mac {
				listeners = append(listeners, m.copyListener(l))
			}
		}
		if len(listeners) > before {
			m.release(mac, certain)
		}
		return len(listeners) < count
	}
	h.portContext.cells(func(c cell) bool { return !c.mayList(mac) || c.visit(take) })
	return listeners
}

func (m *membership) copyListener(l *listener) groupListener {
	gl := groupListener{m.group, *l}
	gl.sources = slices.Clone(l.sources) // it outlasts the unpacked membership
	if m.portContext.policy.Sticky {
		gl.expires = m.now().add(m.timers().groupMembershipInterval())
	}
	return gl
}

// release takes a MAC address off the membership. Unless the move is certain,
// a listener stays if it cannot answer, or not in time.
func (m *membership) release(mac wire.MAC, certain bool) {
	if !certain && m.portContext.policy.FastLeave {
		return // no query would let it object
	}
	slow := m.slow()
	m.dropListeners(func(l *listener) bool {
		stays := l.mac != mac || !certain && (slow || m.mayKeep(l))
		if stays && l.mac == mac && !l.has(keptAlive) {
			l.heard = m.now() // signs of life from before the move prove nothing
		}
		if stays && l.mac == mac {
			l.expectJoin() // should it come back
		}
		return !stays
	})
	m.askWhoStays()
}

// askWhoStays stops the stream only if a query goes unanswered, since a move
// may be a forgery or a duplicate address.
func (m *membership) askWhoStays() {
	m.left = true
	m.loseTrack(m.now().add(m.timers().lastMemberQueryTime()))
	if !m.slow() && (!m.portContext.policy.FastLeave || len(m.listeners) == 0) {
		m.apply(wire.ChangeToInclude, nil)
	}
	m.wake()
}

// doubtMove doubts the copies of a listener whose owner seems to have stayed on the
// port. A report that is no answer may just have been under way during the move.
func (pc *portContext) doubtMove(mac wire.MAC, group netip.Addr, answer bool) {
	isCopy := func(li listener) bool { return li.mac == mac && li.has(followed) }
	for h := pc.domain.hosts[mac]; h != nil; h = h.next {
		if h.portContext == pc || !h.settling() {
			continue
		}
		if m := h.portContext.member(group); m != nil && slices.ContainsFunc(m.listeners, isCopy) {
			m.dropListeners(func(li *listener) bool { return isCopy(*li) && (answer || !m.mayKeep(li)) })
			m.askWhoStays()
		}
	}
}

// addWithoutReport adds a listener that has sent no report here, for the time that it has left.
func (pc *portContext) addWithoutReport(gl groupListener) {
	d := pc.domain
	if gl.version != wire.IGMPv3 {
		gl.setFilter(d.settings.olderJoin(gl.group)) // the mappings may have changed since
	}
	if gl.expires.due(d.engine.now) || gl.mode == Exclude && !gl.has(assumed) && d.settings.refusesAnySource(gl.group) {
		return
	}
	sender := &wire.Message{SourceMAC: gl.mac, Source: d.unpack(gl.address)}
	if !pc.policy.Permits(&d.settings, gl.group) {
		pc.refuse(DropDenied, sender, Event{Group: gl.group})
		return
	}
	m, _ := pc.roomFor(gl.group, sender)
	if m == nil {
		return
	}
	arrived := m.find(&gl.listener)
	if arrived != nil {
		arrived.setFilter(arrived.filter().union(gl.filter()))
	} else if arrived = m.addListener(gl.listener); arrived == nil {
		arrived = &gl.listener // past the limit, only the timers stand for it
	}
	arrived.expectJoin()
	m.extendTimers(arrived, gl.expires)
	if arrived.askAt == stopped {
		arrived.askAt = d.engine.now
	}
	m.wake()
}
