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
	address packedAddress
	sources []netip.Addr
	heard   instant
	expires instant
	// askAt is when the next step of its check is due.
	askAt  instant
	step   checkStep
	traits traits
}

type traits uint8

const (
	answered        traits = 1 << iota // it has answered a query for the group
	mayHaveAnswered                    // it sent an older report that may have been a repeated join
	keptAlive                          // signs of life stand in for its answers
	leavesSilently                     // its version lets it go without a Leave
	followed                           // it came from another port, and has not reported on this one
	assumed                            // it is known only from the box's list
	mayRejoin                          // it has moved or lost its carrier, so its next report may be a join
	hasLeft                            // in a checkpoint, it stands for a delayedLeave
)

func (l *listener) has(t traits) bool { return l.traits&t != 0 }

// expectJoin allows for a join and its repetition, as from a new listener.
func (l *listener) expectJoin() { l.traits = l.traits&^mayHaveAnswered | mayRejoin }

// packedAddress is a third smaller than a netip.Addr. Zero is the unspecified address.
type packedAddress [16]byte

func pack(a netip.Addr) packedAddress {
	if !a.IsValid() || a.IsUnspecified() {
		return packedAddress{}
	}
	return a.As16()
}

func (d *domain) unpack(a packedAddress) netip.Addr {
	if d.family == wire.IPv4 {
		return netip.AddrFrom4([4]byte(a[12:]))
	}
	return netip.AddrFrom16(a)
}

func (l *listener) filter() filter     { return filter{l.mode, l.sources} }
func (l *listener) setFilter(f filter) { l.mode, l.sources = f.mode, f.sources }

// is also knows a host again that first reported before it had an address.
func (l *listener) is(host *listener) bool {
	return l.mac == host.mac && (l.address == host.address || l.address == packedAddress{})
}

// after returns what the listener wants after it has sent a record.
func (l *listener) after(kind wire.RecordType, sources []netip.Addr) filter {
	switch {
	case kind == wire.ModeIsInclude && l.filter().equal(only(sources)), kind == wire.ModeIsExclude && l.filter().equal(allBut(sources)):
		return l.filter() // the usual report, which needs no new list
	case kind == wire.ModeIsInclude && l.version != wire.IGMPv3:
		return filter{}.union(only(sources)) // a mapped join, which is never a part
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
func (m *membership) tracked() bool { return m.heardAll() && m.version() == wire.IGMPv3 }

// heardAll reports whether the list has every listener that nobody has silenced.
func (m *membership) heardAll() bool {
	return m.portContext.tracked && m.rare.untracked == stopped
}

func (m *membership) loseTrack(until instant) {
	m.rare.untracked, m.narrowed = max(m.rare.untracked, until), false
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
	l := m.find(&host)
	if l == nil {
		if host.after(kind, sources).empty() {
			// A repeated leave, or the BLOCK of a host in EXCLUDE mode that was missed: the queries will tell.
			return
		}
		if l = m.addListener(host); l == nil {
			return
		}
	} else {
		m.narrowed = m.narrowed || leaving && host.version == wire.IGMPv3 && m.tracked()
		l.version = host.version
		m.noteAnswer(l, kind)
	}

	l.address, l.heard, l.traits = host.address, m.now(), l.traits&^(followed|mayRejoin)
	if l.version != wire.IGMPv3 && !leaving {
		m.noteOlderReport(l)
	}
	l.setFilter(l.after(kind, sources))
	m.left = l.filter().empty()
	if m.left {
		m.portContext.tell(Event{Kind: Left, Group: m.group, Address: m.portContext.domain.unpack(host.address), MAC: host.mac})
		m.dropListeners(func(l *listener) bool { return l.filter().empty() })
		m.noteLeaver(host.mac)
		return
	}
	partial := kind == wire.AllowNewSources || kind == wire.BlockOldSources || kind == wire.ModeIsInclude && l.mode == Exclude
	if !partial || l.expires == stopped || l.mode == Include && kind == wire.AllowNewSources {
		l.expires = m.now().add(m.timers().groupMembershipInterval())
	}
	// A change of some sources refreshes no others, so their check stays due,
	// unless it is under way and looks for just such a sign of life.
	if !partial || l.askAt == stopped {
		m.endCheck(l)
	} else if l.step > stepLookUp && m.mayKeep(l) {
		m.keep(l, m.now())
	}
}

func (m *membership) find(host *listener) *listener {
	for i := range m.listeners {
		if l := &m.listeners[i]; l.is(host) {
			return l
		}
	}
	return nil
}

// addListener returns nil if there is no room.
func (m *membership) addListener(host listener) *listener {
	pc := m.portContext
	if len(m.listeners) >= maxListeners || len(m.listeners) > 0 && pc.port.outOfDetail() {
		pc.limitReached(LimitListeners)
		m.loseTrack(m.now().add(m.timers().groupMembershipInterval()))
		return nil
	}
	m.listeners = append(m.listeners, host)
	pc.addHost(host.mac)
	pc.unproven = true
	pc.tell(Event{Kind: Joined, Group: m.group, Address: pc.domain.unpack(host.address), MAC: host.mac})
	return &m.listeners[len(m.listeners)-1]
}

// extendTimers makes what a listener wants last at least until some time. Unlike a
// report it draws no answers from others, so it shortens nothing of theirs.
func (m *membership) extendTimers(l *listener, until instant) {
	wanted := l.filter()
	if l.mode == Include {
		// In EXCLUDE mode, a source that ran out before the group would be blocked for all.
		m.addSources(l.sources, max(until, m.groupTimer))
	} else {
		m.addSources(l.sources, m.groupTimer)
		m.sources = slices.DeleteFunc(m.sources, func(s source) bool { return s.timer == stopped && wanted.passes(s.address) })
		m.groupTimer = max(m.groupTimer, until)
	}
	for i := range m.sources {
		if s := &m.sources[i]; wanted.passes(s.address) {
			s.timer = max(s.timer, until)
		}
	}
	m.noteVersion(l.version, until.add(-m.timers().QueryResponseInterval))
	m.left, l.expires = false, max(l.expires, until)
	m.endCheck(l)
}

func (m *membership) dropListeners(gone func(*listener) bool) {
	kept := m.listeners[:0]
	for i := range m.listeners {
		if l := &m.listeners[i]; gone(l) {
			m.portContext.dropHost(l.mac)
		} else {
			kept = append(kept, *l)
		}
	}
	clear(m.listeners[len(kept):])
	m.listeners = kept
}

// runListeners expires listeners and asks those that are about to. If a timer
// of the group ran out, whoever wanted that part has failed to say so.
func (m *membership) runListeners(ranOut bool) {
	if m.portContext.policy.Sticky {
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
			m.check(l)
		}
	}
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
		m.endCheck(l)
	}
	m.changed()
}
