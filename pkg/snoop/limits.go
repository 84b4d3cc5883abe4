package snoop

import (
	"cmp"
	"net/netip"
	"time"
)

// The built-in safety limits. Past each of them the engine forwards more, never less.
const (
	maxPortGroups   = 8192
	maxBridgeGroups = 65536
	maxSources      = 1024 // of a membership
	maxListeners    = 256  // of a membership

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
	if p := e.ports[id]; p != nil && len(p.portContexts) > 0 {
		p.sortedPortContexts()[0].overflow()
	}
}

func (e *Engine) findLargestMaxGroups() {
	e.largestMaxGroups = 0
	for _, p := range e.ports {
		e.largestMaxGroups = max(e.largestMaxGroups, p.MaxGroups)
	}
}

func (e *Engine) safetyLimit() int { return cmp.Or(e.config.SafetyLimit, maxBridgeGroups) }

func reached(count, maximum int) bool { return maximum > 0 && count >= maximum }

// atLimit reports whether a configured maximum refuses further joins.
func (pc *portContext) atLimit() bool {
	d, e := pc.domain, pc.domain.engine
	inVLAN, onPort := d.groups, pc.groups
	if d.settings.MaxVLANGroups > 0 || pc.policy.MaxVLANGroups > 0 {
		// The maximum is for both families together, and they come and go together.
		twin := pc.port.portContexts[domainKey{d.vlan, 1 - d.family}]
		inVLAN, onPort = inVLAN+twin.domain.groups, onPort+twin.groups
	}
	return reached(e.usage.groups, e.config.MaxGroups) || reached(pc.port.usage.groups, pc.port.MaxGroups) ||
		reached(inVLAN, d.settings.MaxVLANGroups) || reached(onPort, pc.policy.MaxVLANGroups)
}

// makeRoom returns zero if the port may have one more membership, or else why not.
func (pc *portContext) makeRoom(group netip.Addr) Counter {
	p, e := pc.port, pc.domain.engine
	if pc.domain.settings.Floods(group) {
		if p.usage.flooded < maxPortGroups && e.usage.flooded < e.safetyLimit() {
			return 0
		}
		pc.count(LimitGroups) // it reaches the port all the same
		return LimitGroups
	}
	if pc.atLimit() {
		return DropMaxGroups
	}
	if e.config.MaxGroups > 0 {
		return 0
	}
	portFull := p.MaxGroups == 0 && p.usage.groups >= max(maxPortGroups, pc.policy.MaxVLANGroups, pc.domain.settings.MaxVLANGroups)
	bridgeFull := e.usage.groups >= max(e.safetyLimit(), 2*e.largestMaxGroups)
	if portFull || bridgeFull && (p.overloaded || !e.evictLargerThan(p)) {
		pc.overflow()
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
	portContexts := largest.sortedPortContexts()
	for _, pc := range portContexts {
		for m := range pc.memberships {
			m.forget()
		}
	}
	portContexts[0].overflow()
	return true
}

func (pc *portContext) overflow() {
	p, e := pc.port, pc.domain.engine
	p.peak, p.overflowedAt = p.usage.groups, e.now
	if p.overloaded {
		pc.count(LimitGroups)
		return
	}
	pc.limitReached(LimitGroups)
	p.overloaded = true
	for _, each := range p.sortedPortContexts() {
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
	for _, pc := range p.portContexts {
		interval = max(interval, pc.domain.timers.groupMembershipInterval())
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
	return p.usage.detail > max(e.safetyLimit(), 4*p.MaxGroups, 4*e.config.MaxGroups) ||
		e.usage.detail > max(4*e.safetyLimit(), 8*e.largestMaxGroups, 4*e.config.MaxGroups)
}

func (pc *portContext) limitReached(limit Counter) {
	pc.count(limit)
	pc.tell(Event{Kind: LimitReached, Reason: limit})
}

// account charges the membership to its port and bridge, and gives up its
// sources if there are too many.
func (m *membership) account() {
	pc, e := m.portContext, m.portContext.domain.engine
	if learned := m.learned(); learned && m.charge == uncharged {
		m.charge = chargedGroup
		if pc.domain.settings.Floods(m.group) {
			m.charge = chargedFlooded
		}
		pc.addCharge(m.charge, 1)
	} else if !learned && m.charge != uncharged {
		pc.addCharge(m.charge, -1)
		m.charge = uncharged
	}

	sources, longest := len(m.sources), len(m.sources)
	for i := range m.listeners {
		sources += len(m.listeners[i].sources)
		longest = max(longest, len(m.listeners[i].sources))
	}
	growth := sources + max(0, len(m.listeners)-1) - int(m.detail)
	m.detail += int32(growth)
	pc.port.usage.detail += growth
	e.usage.detail += growth
	if longest > maxSources || growth > 0 && sources > 0 && pc.port.outOfDetail() {
		m.widen()
		m.account()
	}
}

// recharge counts the memberships afresh, after a change of the flood list.
func (pc *portContext) recharge() {
	for m := range pc.memberships {
		if m.charge != uncharged {
			pc.addCharge(m.charge, -1)
			m.charge = uncharged
			m.account()
		}
	}
}

func (pc *portContext) addCharge(c charge, n int) {
	e := pc.domain.engine
	if c == chargedFlooded {
		pc.port.usage.flooded += n
		e.usage.flooded += n
		return
	}
	pc.groups += n
	pc.domain.groups += n
	pc.port.usage.groups += n
	e.usage.groups += n
}

// widen turns the membership into one for every source.
func (m *membership) widen() {
	m.portContext.limitReached(LimitSources)
	m.widened, m.sources = true, nil
	m.groupTimer = m.now().add(m.timers().groupMembershipInterval())
	for i := range m.listeners {
		m.listeners[i].setFilter(everySource)
	}
	m.loseTrack(m.groupTimer)
}
