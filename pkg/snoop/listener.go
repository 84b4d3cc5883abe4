package snoop

import (
	"net/netip"
	"slices"

	"github.com/snoopd/snoopd/pkg/wire"
)

// listener is one host's own part of a membership.
type listener struct {
	mac     wire.MAC
	version wire.Version
	mode    FilterMode
	address netip.Addr
	sources []netip.Addr
	heard   instant
	expires instant
	// askAt is when it gets a last query, at its own MAC address.
	askAt instant
}

func (l *listener) filter() filter     { return filter{l.mode, l.sources} }
func (l *listener) setFilter(f filter) { l.mode, l.sources = f.mode, f.sources }

// is also knows a host again that first reported before it had an address.
func (l *listener) is(host *listener) bool {
	return l.mac == host.mac && (l.address == host.address || l.address.IsUnspecified())
}

// after returns what the listener wants after it has sent a record.
func (l *listener) after(kind wire.RecordType, sources []netip.Addr) filter {
	switch {
	case kind == wire.ModeIsInclude && l.filter().equal(only(sources)), kind == wire.ModeIsExclude && l.filter().equal(allBut(sources)):
		return l.filter() // the usual report, which needs no new list
	case kind == wire.BlockOldSources:
		return l.filter().intersect(allBut(sources))
	case kind == wire.ModeIsExclude, kind == wire.ChangeToExclude:
		return everySource.intersect(allBut(sources))
	case kind == wire.AllowNewSources, len(sources) > 0 && (l.mode == Include || kind == wire.ModeIsInclude):
		// A long INCLUDE list comes in several records (RFC 9776 section 4.2.17), and
		// a host in either mode answers a query about sources with IS_IN (section 5.2).
		return l.filter().union(only(sources))
	default:
		return filter{}.union(only(sources))
	}
}

// tracked reports whether the list of listeners can be trusted to be whole.
// Older hosts suppress each other's reports.
func (m *membership) tracked() bool {
	return m.link.tracked && m.version() == wire.IGMPv3 && (m.rare == nil || m.rare.untracked == stopped)
}

func (m *membership) loseTrack(until instant) {
	r := m.needRare()
	r.untracked, m.narrowed = max(r.untracked, until), false
}

func (m *membership) listenersWant() filter {
	var f filter
	for i := range m.listeners {
		f = f.union(m.listeners[i].filter())
	}
	return f
}

// track updates the list of listeners with a record.
func (m *membership) track(host listener, kind wire.RecordType, sources []netip.Addr) {
	leaving := kind == wire.ChangeToInclude || kind == wire.ChangeToExclude || kind == wire.BlockOldSources
	i := slices.IndexFunc(m.listeners, func(l listener) bool { return l.is(&host) })
	if i < 0 {
		if host.after(kind, sources).empty() {
			// A repeated leave, or the BLOCK of a host in EXCLUDE mode that was missed: the queries will tell.
			return
		}
		if !m.addListener(host) {
			return
		}
		i = len(m.listeners) - 1
		m.link.tell(Event{Kind: Joined, Group: m.group, Address: host.address, MAC: host.mac})
	} else if leaving && host.version == wire.IGMPv3 && m.tracked() {
		m.narrowed = true
	}

	l := &m.listeners[i]
	l.address, l.version, l.heard = host.address, host.version, m.now()
	l.setFilter(l.after(kind, sources))
	m.left = l.filter().empty()
	if m.left {
		m.link.tell(Event{Kind: Left, Group: m.group, Address: host.address, MAC: host.mac})
		m.dropListeners(func(l *listener) bool { return l.filter().empty() })
		return
	}
	partial := kind == wire.AllowNewSources || kind == wire.BlockOldSources || kind == wire.ModeIsInclude && l.mode == Exclude
	if !partial || l.expires == stopped || l.mode == Include && kind == wire.AllowNewSources {
		l.expires = m.now().add(m.timers().groupMembershipInterval())
	}
	// A change of some sources refreshes no others, so their last query stays due.
	if !partial || l.askAt == stopped {
		l.askAt = m.lastChance(l)
	}
}

// lastChance leaves the answer to a last query one response time before expiry.
func (m *membership) lastChance(l *listener) instant {
	if at := l.expires.add(-m.timers().QueryResponseInterval); at > m.now() {
		return at
	}
	return stopped
}

func (m *membership) addListener(host listener) bool {
	if len(m.listeners) >= maxListeners || len(m.listeners) > 0 && m.link.port.outOfDetail() {
		m.link.limitReached(LimitListeners)
		m.loseTrack(m.now().add(m.timers().groupMembershipInterval()))
		return false
	}
	m.listeners = append(m.listeners, host)
	m.link.domain.addHost(host.mac, m.link)
	return true
}

func (m *membership) dropListeners(gone func(*listener) bool) {
	kept := m.listeners[:0]
	for i := range m.listeners {
		if l := &m.listeners[i]; gone(l) {
			m.link.domain.dropHost(l.mac)
		} else {
			kept = append(kept, *l)
		}
	}
	clear(m.listeners[len(kept):])
	m.listeners = kept
}

// askBefore brings the last query of some listeners forward, to halfway to a deadline.
func (m *membership) askBefore(deadline instant, concerned func(*listener) bool) {
	now := m.now()
	for i := range m.listeners {
		if l := &m.listeners[i]; deadline > now && concerned(l) {
			l.askAt = earliest(l.askAt, now+(deadline-now)/2)
		}
	}
}

// runListeners expires listeners and asks those that are about to. If a timer
// of the group ran out, whoever wanted that part has failed to say so.
func (m *membership) runListeners(ranOut bool) {
	if m.link.policy.Sticky {
		return
	}
	now := m.now()
	if ranOut {
		requested := m.requested(nil)
		for i := range m.listeners {
			if l := &m.listeners[i]; l.mode == Include {
				l.setFilter(l.filter().intersect(requested))
			}
		}
	}
	m.dropListeners(func(l *listener) bool {
		gone := l.expires.due(now) || l.filter().empty() || l.mode == Exclude && m.groupTimer == stopped
		if gone && l.mode == Exclude {
			// If its change of mode was lost, it may be the one that keeps a source alive.
			for _, s := range m.sources {
				m.loseTrack(s.timer)
			}
		}
		return gone
	})
	for i := range m.listeners {
		if l := &m.listeners[i]; l.askAt.due(now) {
			m.askListener(l)
		}
	}
}

// askListener reaches a sleeping phone, which misses multicast, and a host that ignores 0.0.0.0.
func (m *membership) askListener(l *listener) {
	d := m.link.domain
	l.askAt = m.lastChance(l)
	if m.link.hasQuerier() && !d.querying {
		return // the port gets everything anyway, and the querier must hear no rival
	}
	response := max(minResponse, min(d.timers.LastMemberQueryInterval, d.timers.QueryResponseInterval)/2)
	query := m.question(d.realSource(), response)
	query.DestinationMAC, query.Suppress = l.mac, true
	m.link.sendQuery(&query)
}

// renewListeners counts every listener as just heard, for when timers begin or cease to matter.
func (m *membership) renewListeners() {
	gmi := m.now().add(m.timers().groupMembershipInterval())
	wanted := m.listenersWant()
	if wanted.mode == Include {
		m.setTimers(wanted.sources, gmi)
	} else {
		m.apply(wire.ModeIsExclude, wanted.sources)
	}
	for i := range m.listeners {
		l := &m.listeners[i]
		l.expires = gmi
		l.askAt = m.lastChance(l)
	}
	m.changed()
}
