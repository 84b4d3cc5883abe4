package snoop

import (
	"iter"
	"maps"
	"net/netip"
	"slices"
	"sort"
	"time"

	"github.com/snoopd/snoopd/internal/sorted"
	"github.com/snoopd/snoopd/pkg/wire"
)

// usualSources is as many as a borrowed membership holds without allocating.
const usualSources = 16

// The iterators of this file yield copies, and the engine may be used between
// two values. What changes meanwhile may or may not be seen.

func (e *Engine) allPortContexts() iter.Seq[*portContext] {
	return func(yield func(*portContext) bool) {
		for _, d := range e.sortedDomains() {
			for _, pc := range slices.Clone(d.portContexts) {
				if !pc.removed && !yield(pc) {
					return
				}
			}
		}
	}
}

func (e *Engine) allMemberships() iter.Seq[*membership] {
	return func(yield func(*membership) bool) {
		for pc := range e.allPortContexts() {
			for m := range pc.memberships {
				if !yield(m) {
					return
				}
			}
		}
	}
}

// Entries yields what every port is to get, in no order. The engine may be
// used between two values, here as in the other iterators.
func (e *Engine) Entries() iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		for m := range e.allMemberships() {
			if entry := m.entry(nil); !entry.Empty() && !yield(entry) {
				return
			}
		}
	}
}

// PortEntries is Entries for one port, VLAN and family.
func (e *Engine) PortEntries(id PortID, vlan uint16, family wire.Family) iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		pc := e.portContext(id, vlan, family)
		if pc == nil {
			return
		}
		for m := range pc.memberships {
			if entry := m.entry(nil); !entry.Empty() && !yield(entry) {
				return
			}
		}
	}
}

// Memberships yields every Entry with its timers and listeners, in no order.
func (e *Engine) Memberships() iter.Seq[Membership] {
	return func(yield func(Membership) bool) {
		for m := range e.allMemberships() {
			if described := m.describe(); !described.Empty() && !yield(described) {
				return
			}
		}
	}
}

// BorrowMemberships is Memberships without garbage: the slices of one value are reused for the next.
func (e *Engine) BorrowMemberships() iter.Seq[Membership] {
	return func(yield func(Membership) bool) {
		var listeners []Listener
		sources := make([]netip.Addr, 0, usualSources)
		for m := range e.allMemberships() {
			described := m.describeIn(sources, listeners)
			if listeners = described.Listeners; !described.Empty() && !yield(described) {
				return
			}
		}
	}
}

// Lookup returns the membership of one group on one port, if there is one.
func (e *Engine) Lookup(id PortID, vlan uint16, group netip.Addr) (Membership, bool) {
	m := e.member(id, vlan, group)
	if m == nil {
		return Membership{}, false
	}
	described := m.describe()
	return described, !described.Empty()
}

// LookupEntry is Lookup without the timers and listeners.
func (e *Engine) LookupEntry(id PortID, vlan uint16, group netip.Addr) (entry Entry, found bool) {
	if m := e.member(id, vlan, group); m != nil {
		entry = m.entry(nil)
	}
	return entry, !entry.Empty()
}

func (e *Engine) member(id PortID, vlan uint16, group netip.Addr) *membership {
	e.bench.tidy()
	if pc := e.portContext(id, vlan, wire.FamilyOf(group)); pc != nil {
		return pc.member(group)
	}
	return nil
}

func (m *membership) describe() Membership { return m.describeIn(nil, nil) }

// describeIn overwrites the two slices, as far as their capacity goes.
func (m *membership) describeIn(sources []netip.Addr, listeners []Listener) Membership {
	d, e := m.portContext.domain, m.portContext.domain.engine
	sticky := m.portContext.policy.Sticky && len(m.listeners) > 0
	described := Membership{Entry: m.entry(sources), Version: m.version(), Adopted: m.adopted, Listeners: listeners[:0]}
	described.Mapped, described.LeaveDelayed = m.hasOlderHost() && d.settings.maps(m.group), m.delayed() != nil
	if !m.static && !sticky {
		last := m.groupTimer
		if leave := m.delayed(); leave != nil {
			last = max(last, leave.expires)
		}
		for _, s := range m.sources {
			last = max(last, s.timer)
		}
		described.Expires = e.timeOf(last)
	}
	for _, l := range m.listeners {
		suppressed := l.version != wire.IGMPv3 && (len(m.listeners) > 1 || m.portContext.router || d.passive() || d.settings.Reports == ReportsFlood)
		var spent []netip.Addr
		if n := len(described.Listeners); n < cap(listeners) {
			spent = listeners[:n+1][n].Sources[:0]
		}
		listener := Listener{
			MAC: l.mac, Address: d.unpack(l.address), Version: l.version, Mode: l.mode, Sources: append(spent, l.sources...),
			Silent:   l.heard < d.lastFinishedRound() && d.lastFinishedRound() != stopped && !suppressed,
			Answered: l.has(answered), KeptAlive: l.has(keptAlive),
		}
		if !sticky {
			listener.Expires = e.timeOf(l.expires)
		}
		described.Listeners = append(described.Listeners, listener)
	}
	return described
}

// Routers yields every piece of evidence for a router port.
func (e *Engine) Routers() iter.Seq[Router] {
	return func(yield func(Router) bool) {
		for _, d := range e.sortedDomains() {
			for _, router := range d.describeRouters() {
				if !yield(router) {
					return
				}
			}
		}
	}
}

func (d *domain) describeRouters() []Router {
	var routers []Router
	add := func(id PortID, router Router) {
		router.Port, router.VLAN, router.Family = id, d.vlan, d.family
		routers = append(routers, router)
	}
	for _, pc := range d.routers {
		if kind, standing := pc.standingEvidence(); standing {
			add(pc.port.ID, Router{Evidence: kind})
		}
		for _, found := range pc.evidence {
			add(pc.port.ID, Router{Evidence: found.kind, Address: found.address, Expires: d.engine.timeOf(found.expires)})
		}
	}
	for n := range d.discovery.Neighbors() {
		add(PortID(n.Port), Router{Evidence: EvidenceMRD, Address: n.Address, Expires: n.Expires, QueryInterval: n.QueryInterval, Robustness: n.Robustness})
	}
	return routers
}

// Queriers yields every live querier, the engine itself included.
func (e *Engine) Queriers() iter.Seq[Querier] {
	return func(yield func(Querier) bool) {
		for _, d := range e.sortedDomains() {
			for _, q := range d.describeQueriers() {
				if !yield(q) {
					return
				}
			}
		}
	}
}

func (d *domain) describeQueriers() []Querier {
	describe := func(who identity, version wire.Version, timers Timers, expires time.Time) Querier {
		return Querier{
			VLAN: d.vlan, Family: d.family, Address: who.address, MAC: who.mac, Version: version, Expires: expires,
			Robustness: timers.Robustness, QueryInterval: timers.QueryInterval, QueryResponseInterval: timers.QueryResponseInterval,
		}
	}
	var queriers []Querier
	if d.querying {
		self := describe(identity{d.querySource(), d.mac}, d.version, d.timers, time.Time{})
		self.Self, self.Elected = true, true
		queriers = append(queriers, self)
	}
	for i, q := range d.queriers {
		other := describe(q.identity, q.version, q.timers, d.engine.timeOf(q.expires))
		other.Port, other.Elected = q.portContext.port.ID, i == 0 && d.elected.portContext != nil
		queriers = append(queriers, other)
	}
	return queriers
}

// Ports yields the state of every port in each VLAN and family in which it forwards.
func (e *Engine) Ports() iter.Seq[PortState] {
	return func(yield func(PortState) bool) {
		for pc := range e.allPortContexts() {
			if !yield(pc.state()) {
				return
			}
		}
	}
}

// LookupPort returns the state of a port in one VLAN and family, if it forwards there.
func (e *Engine) LookupPort(id PortID, vlan uint16, family wire.Family) (PortState, bool) {
	if pc := e.portContext(id, vlan, family); pc != nil {
		return pc.state(), true
	}
	return PortState{}, false
}

func (pc *portContext) state() PortState {
	d := pc.domain
	return PortState{
		Port: pc.port.ID, VLAN: d.vlan, Family: d.family, Policy: pc.policy, Pruning: d.pruning,
		Router: pc.router, Learning: pc.learnedAt != stopped, Overloaded: pc.port.overloaded,
		Tracked: pc.tracked, Groups: pc.memberCount(), AtLimit: pc.atLimit(),
	}
}

// Counts yields every counter that is not zero.
func (e *Engine) Counts() iter.Seq[Count] {
	return func(yield func(Count) bool) {
		for _, id := range sorted.Keys(e.ports) {
			p := e.ports[id]
			if p == nil {
				continue
			}
			keys := slices.Collect(maps.Keys(p.counts))
			sort.Slice(keys, func(i, j int) bool { return keys[i].compare(keys[j]) < 0 })
			for _, key := range keys {
				for counter, value := range p.counts[key] {
					if value > 0 && !yield(Count{id, key.vlan, key.family, Counter(counter), value}) {
						return
					}
				}
			}
		}
	}
}
