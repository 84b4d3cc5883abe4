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

type wish struct {
	group netip.Addr
	listener
}

// Move tells the engine that a MAC address was seen on a port. If it listened
// on another, its memberships follow, and the old port is queried. If it is
// new on this one, it is asked for its groups.
func (e *Engine) Move(now time.Time, id PortID, vlan uint16, mac wire.MAC) {
	e.Advance(now)
	var paid, singly bool
	for _, family := range families {
		l := e.link(id, vlan, family)
		if l == nil {
			continue
		}
		if l.needsAsking(mac) {
			if !paid {
				paid, singly = true, l.port.admitNewcomer()
			}
			l.greet(mac, singly)
		}
		l.follow(mac, true)
	}
}

// followReport takes a first report on a link for a move. While the port that
// was left is being asked, it is more likely from a second owner of the address.
func (l *link) followReport(mac wire.MAC) {
	for h := l.domain.hosts[mac]; h != nil; h = h.next {
		if h.link == l || h.settling() {
			return
		}
	}
	l.follow(mac, false)
}

func (h *host) settling() bool { return h.rare != nil && h.link.domain.engine.now < h.rare.settledAt }

// follow brings a MAC address's wishes to the link. The move is certain if the bridge has made it too.
func (l *link) follow(mac wire.MAC, certain bool) {
	d := l.domain
	if t := d.departed[mac]; t != nil {
		l.receiveTraveller(mac, t)
	}
	for h := d.hosts[mac]; h != nil; h = h.next {
		if h.link == l {
			continue
		}
		l.tell(Event{Kind: Roamed, From: h.link.port.ID, MAC: mac})
		for _, w := range h.release(mac, certain) {
			w.traits |= followed
			l.welcome(w)
		}
		if arrived := l.host(mac); arrived != nil {
			arrived.times().settledAt = d.engine.now.add(d.timers.lastMemberQueryTime() + answerSlack)
		}
	}
}

// release returns a host's wishes, and puts them in doubt on its link.
func (h *host) release(mac wire.MAC, certain bool) (wishes []wish) {
	count := int(h.listeners)
	for _, m := range h.link.members {
		if len(wishes) == count {
			break
		}
		before := len(wishes)
		for i := range m.listeners {
			if l := &m.listeners[i]; l.mac == mac {
				wishes = append(wishes, m.wishOf(l))
			}
		}
		if len(wishes) > before {
			m.release(mac, certain)
		}
	}
	return wishes
}

func (m *membership) wishOf(l *listener) wish {
	w := wish{m.group, *l}
	if m.link.policy.Sticky {
		w.expires = m.now().add(m.timers().groupMembershipInterval())
	}
	return w
}

// release takes a MAC address off the membership. Unless the move is certain,
// a listener stays if it cannot answer, or not in time.
func (m *membership) release(mac wire.MAC, certain bool) {
	if !certain && m.link.policy.FastLeave {
		return // no query would let it object
	}
	slow := m.slow()
	m.dropListeners(func(l *listener) bool {
		stays := l.mac != mac || !certain && (slow || m.mayKeep(l))
		if stays && l.mac == mac && !l.has(keptAlive) {
			l.heard = m.now() // signs of life from before the move prove nothing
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
	if !m.slow() && (!m.link.policy.FastLeave || len(m.listeners) == 0) {
		m.apply(wire.ChangeToInclude, nil)
	}
	m.wake()
}

// recall doubts the copies of a wish whose owner seems to have stayed on the
// link. A report that is no answer may just have been under way during the move.
func (l *link) recall(mac wire.MAC, group netip.Addr, answer bool) {
	isCopy := func(li listener) bool { return li.mac == mac && li.has(followed) }
	for h := l.domain.hosts[mac]; h != nil; h = h.next {
		if h.link == l || !h.settling() {
			continue
		}
		if m := h.link.members[group]; m != nil && slices.ContainsFunc(m.listeners, isCopy) {
			m.dropListeners(func(li *listener) bool { return isCopy(*li) && (answer || !m.mayKeep(li)) })
			m.askWhoStays()
		}
	}
}

// welcome adds a listener that has sent no report here, for the time that it has left.
func (l *link) welcome(w wish) {
	d := l.domain
	if w.expires.due(d.engine.now) || w.mode == Exclude && !w.has(assumed) && d.settings.refusesAnySource(w.group) {
		return
	}
	sender := &wire.Message{SourceMAC: w.mac, Source: d.unpack(w.address)}
	if !l.policy.Permits(&d.settings, w.group) {
		l.refuse(DropDenied, sender, Event{Group: w.group})
		return
	}
	m, _ := l.roomFor(w.group, sender)
	if m == nil {
		return
	}
	arrived := m.find(&w.listener)
	if arrived != nil {
		arrived.setFilter(arrived.filter().union(w.filter()))
	} else if arrived = m.addListener(w.listener); arrived == nil {
		arrived = &w.listener // past the limit, only the timers stand for it
	}
	m.vouch(arrived, w.expires)
	if arrived.askAt == stopped {
		arrived.askAt = d.engine.now
	}
	m.wake()
}
