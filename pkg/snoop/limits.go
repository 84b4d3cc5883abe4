package snoop

import (
	"net/netip"
	"time"
)

// The built-in safety limits. Past each of them the engine forwards more, never less.
const (
	maxPortGroups   = 8192
	maxBridgeGroups = 65536
	maxSources      = 1024 // of a membership
	maxListeners    = 256  // of a membership
	maxPortDetail   = 65536
	maxBridgeDetail = 262144

	// overloadReview is how often an overloaded port is considered for recovery.
	overloadReview = 5 * time.Second
)

// usage is what a port or the bridge holds.
type usage struct {
	groups int
	// flooded counts memberships of groups on the flood list, which no configured maximum counts.
	flooded int
	// detail counts source addresses, and listeners past a membership's first.
	detail int
}

// charge is the count in which a membership stands.
type charge uint8

const (
	uncharged charge = iota
	chargedGroup
	chargedFlooded
)

// overload is the state of a port that has more groups than can be kept.
type overload struct {
	overloaded bool
	// peak is the port's groups when it last ran out of room, at overflowedAt.
	peak         int
	overflowedAt instant
}

// Overload floods a port for as long as the engine would after its safety
// limit. Call it when one of the port's entries could not be installed.
func (e *Engine) Overload(now time.Time, id PortID) {
	e.Advance(now)
	if p := e.ports[id]; p != nil && len(p.links) > 0 {
		p.sortedLinks()[0].overflow()
	}
}

func (e *Engine) findLargestMaxGroups() {
	e.largestMaxGroups = 0
	for _, p := range e.ports {
		e.largestMaxGroups = max(e.largestMaxGroups, p.MaxGroups)
	}
}

func reached(count, maximum int) bool { return maximum > 0 && count >= maximum }

// atLimit reports whether a configured maximum refuses further joins.
func (l *link) atLimit() bool {
	d, e := l.domain, l.domain.engine
	inVLAN, onPort := d.groups, l.groups
	if d.settings.MaxVLANGroups > 0 || l.policy.MaxVLANGroups > 0 {
		// The maximum is for both families together, and they come and go together.
		twin := l.port.links[domainKey{d.vlan, 1 - d.family}]
		inVLAN, onPort = inVLAN+twin.domain.groups, onPort+twin.groups
	}
	return reached(e.usage.groups, e.config.MaxGroups) || reached(l.port.usage.groups, l.port.MaxGroups) ||
		reached(inVLAN, d.settings.MaxVLANGroups) || reached(onPort, l.policy.MaxVLANGroups)
}

// makeRoom returns zero if the link may have one more membership, or else why not.
func (l *link) makeRoom(group netip.Addr) Counter {
	p, e := l.port, l.domain.engine
	if l.domain.settings.Floods(group) {
		if p.usage.flooded < maxPortGroups && e.usage.flooded < maxBridgeGroups {
			return 0
		}
		l.count(LimitGroups) // it reaches the port all the same
		return LimitGroups
	}
	if l.atLimit() {
		return DropMaxGroups
	}
	if e.config.MaxGroups > 0 {
		return 0
	}
	portFull := p.MaxGroups == 0 && p.usage.groups >= max(maxPortGroups, l.policy.MaxVLANGroups, l.domain.settings.MaxVLANGroups)
	bridgeFull := e.usage.groups >= max(maxBridgeGroups, 2*e.largestMaxGroups)
	if portFull || bridgeFull && (p.overloaded || !e.evictLargerThan(p)) {
		l.overflow()
		return LimitGroups
	}
	return 0
}

// evictLargerThan makes the port with the most groups pay for a full table.
func (e *Engine) evictLargerThan(asking *port) bool {
	largest := asking
	for _, p := range e.ports {
		if p.usage.groups > largest.usage.groups {
			largest = p
		}
	}
	if largest == asking {
		return false
	}
	links := largest.sortedLinks()
	for _, l := range links {
		for _, m := range l.members {
			m.forget()
		}
	}
	links[0].overflow()
	return true
}

func (l *link) overflow() {
	p, e := l.port, l.domain.engine
	p.peak, p.overflowedAt = p.usage.groups, e.now
	if p.overloaded {
		l.count(LimitGroups)
		return
	}
	l.limitReached(LimitGroups)
	p.overloaded = true
	for _, each := range p.sortedLinks() {
		each.loseTrack()
		each.touch()
	}
	e.timers.set(p, e.now.add(overloadReview))
}

// wake ends an overload once half the port's groups are gone, or once every
// listener must have reported without overflowing it.
func (p *port) wake() {
	e := p.engine
	quiet := time.Duration(e.now - p.overflowedAt)
	var interval time.Duration
	for _, l := range p.links {
		interval = max(interval, l.domain.timers.groupMembershipInterval())
	}
	if quiet < interval && (quiet < overloadReview || 2*p.usage.groups >= p.peak) {
		e.timers.set(p, e.now.add(overloadReview))
		return
	}
	p.endOverload()
}

func (p *port) endOverload() {
	e := p.engine
	e.timers.cancel(p)
	p.overloaded = false
	e.out.Events = append(e.out.Events, Event{Kind: Recovered, Port: p.ID})
	p.relearn()
}

func (p *port) outOfDetail() bool {
	// A configured maximum of groups makes room for a few sources in each.
	e := p.engine
	return p.usage.detail > max(maxPortDetail, 4*p.MaxGroups, 4*e.config.MaxGroups) ||
		e.usage.detail > max(maxBridgeDetail, 8*e.largestMaxGroups, 4*e.config.MaxGroups)
}

func (l *link) limitReached(limit Counter) {
	l.count(limit)
	l.tell(Event{Kind: LimitReached, Reason: limit})
}

// account charges the membership to its port and bridge, and gives up its
// sources if there are too many.
func (m *membership) account() {
	l, e := m.link, m.link.domain.engine
	if learned := m.learned(); learned && m.charge == uncharged {
		m.charge = chargedGroup
		if l.domain.settings.Floods(m.group) {
			m.charge = chargedFlooded
		}
		l.addCharge(m.charge, 1)
	} else if !learned && m.charge != uncharged {
		l.addCharge(m.charge, -1)
		m.charge = uncharged
	}

	sources, longest := len(m.sources), len(m.sources)
	for i := range m.listeners {
		sources += len(m.listeners[i].sources)
		longest = max(longest, len(m.listeners[i].sources))
	}
	growth := sources + max(0, len(m.listeners)-1) - int(m.detail)
	m.detail += int32(growth)
	l.port.usage.detail += growth
	e.usage.detail += growth
	if longest > maxSources || growth > 0 && sources > 0 && l.port.outOfDetail() {
		m.widen()
		m.account()
	}
}

// recharge counts the memberships afresh, after a change of the flood list.
func (l *link) recharge() {
	for _, m := range l.members {
		if m.charge != uncharged {
			l.addCharge(m.charge, -1)
			m.charge = uncharged
			m.account()
		}
	}
}

func (l *link) addCharge(c charge, n int) {
	e := l.domain.engine
	if c == chargedFlooded {
		l.port.usage.flooded += n
		e.usage.flooded += n
		return
	}
	l.groups += n
	l.domain.groups += n
	l.port.usage.groups += n
	e.usage.groups += n
}

// widen turns the membership into one for every source.
func (m *membership) widen() {
	m.link.limitReached(LimitSources)
	m.widened, m.sources = true, nil
	m.groupTimer = m.now().add(m.timers().groupMembershipInterval())
	for i := range m.listeners {
		m.listeners[i].setFilter(everySource)
	}
	m.loseTrack(m.groupTimer)
}
