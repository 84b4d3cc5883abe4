package snoop

import (
	"net/netip"
	"slices"

	"github.com/snoopd/snoopd/pkg/wire"
)

// link is one port in one domain: what the RFCs call an interface.
type link struct {
	slot
	domain *domain
	port   *port
	policy Policy
	counts *counts

	members map[netip.Addr]*membership
	statics map[netip.Addr]filter
	groups  int

	evidence []evidence
	router   bool
	learning
	rollCall
	reception
	briefing
	// openedAt is since when the link has led where it does.
	openedAt instant
	// queriedFrom is the source of the latest general query sent here.
	queriedFrom netip.Addr
	overruledAt instant

	// told is what the caller last heard in a Flood.
	told    struct{ on, router bool }
	touched bool
	removed bool
}

func (d *domain) addLink(p *port, policy Policy) *link {
	l := &link{domain: d, port: p, openedAt: d.engine.now}
	p.links[d.domainKey] = l
	d.links = append(d.links, l)
	if p.Local {
		d.local = l
	}
	l.policy = policy
	l.startLearning()
	l.setPolicy(policy)
	d.discovery.AddPort(d.time(), uint32(p.ID))
	d.drainDiscovery()
	return l
}

func (l *link) remove() {
	d := l.domain
	d.keepDeparted(l)
	l.removed, l.statics = true, nil
	for _, m := range l.members {
		m.static = false
		m.forget()
	}
	if l.router {
		l.tell(Event{Kind: RouterLost})
	}
	l.touch()
	d.engine.timers.cancel(l)
	delete(l.port.links, d.domainKey)
	isThis := func(other *link) bool { return other == l }
	d.links = slices.DeleteFunc(d.links, isThis)
	d.routers = slices.DeleteFunc(d.routers, isThis)
	if d.local == l {
		d.local = nil
	}
	d.discovery.RemovePort(uint32(l.port.ID))
	d.dropQueriersOn(l)
	d.drainDiscovery()
	if len(d.links) == 0 {
		d.remove()
	}
}

func (l *link) setPolicy(policy Policy) {
	before := l.policy
	l.policy = policy
	l.setStatics()
	if policy.Router == RouterNever && before.Router != RouterNever {
		l.forgetRouters()
	} else if policy.Router != RouterNever && before.Router == RouterNever {
		l.seekRouters()
	}
	l.reviewRouter()
	if before.Sticky != policy.Sticky {
		for _, m := range l.members {
			m.renewListeners()
		}
	}
	if !slices.Equal(before.Allow, policy.Allow) || !slices.Equal(before.Deny, policy.Deny) || before.MaxVLANGroups != policy.MaxVLANGroups {
		l.dropForbidden()
		l.ask()
	}
}

func (l *link) setStatics() {
	before := l.statics
	l.statics = nil
	for _, static := range l.policy.Static {
		if wire.FamilyOf(static.Group) != l.domain.family || !wire.IsGroup(static.Group) || alwaysFlooded(static.Group) {
			continue
		}
		wanted := everySource
		if len(static.Sources) > 0 {
			wanted = only(sortedSet(nil, static.Sources))
		}
		if l.statics == nil {
			l.statics = map[netip.Addr]filter{}
		}
		l.statics[static.Group] = l.statics[static.Group].union(wanted)
	}
	for _, groups := range []map[netip.Addr]filter{before, l.statics} {
		for group := range groups {
			m := l.membership(group)
			_, m.static = l.statics[group]
			m.changed()
		}
	}
}

// dropForbidden ends the memberships that the policy or the SSM range no longer permits.
func (l *link) dropForbidden() {
	for group, m := range l.members {
		if !l.policy.Permits(&l.domain.settings, group) {
			m.forget()
		} else if l.domain.settings.refusesAnySource(group) {
			m.dropAnySource()
		}
	}
}

// membership returns the state of a group, which is INCLUDE({}) if there was none.
func (l *link) membership(group netip.Addr) *membership {
	m := l.members[group]
	if m == nil {
		if l.members == nil {
			l.members = map[netip.Addr]*membership{}
		}
		m = &membership{link: l, group: group}
		l.members[group] = m
	}
	return m
}

// flooded reports whether the link gets every group.
func (l *link) flooded() bool {
	return !l.removed && (l.router || l.learnedAt != stopped || l.port.overloaded)
}

func (l *link) wake() {
	l.expireEvidence()
	l.runLearning()
	l.runRollCall()
	l.runReception()
	l.runBriefing()
	l.schedule()
}

func (l *link) schedule() {
	at := earliest(earliest(l.queryAt, l.learnedAt), l.trackedAt)
	at = earliest(earliest(at, l.missedAt), earliest(l.nextAsking(), l.briefAt))
	for i := range l.evidence {
		at = earliest(at, l.evidence[i].expires)
	}
	l.domain.engine.timers.set(l, at)
}

func (l *link) count(c Counter) {
	if l.counts == nil {
		l.counts = l.port.countsIn(l.domain.domainKey)
	}
	l.counts[c]++
}

func (l *link) tell(event Event) {
	event.Port = l.port.ID
	l.domain.tell(event)
}
