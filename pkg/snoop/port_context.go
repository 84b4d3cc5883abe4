package snoop

import (
	"net/netip"
	"slices"

	"github.com/snoopd/snoopd/pkg/wire"
)

// portContext is one port in one VLAN and family: the kernel's multicast port
// context, and what the RFCs call an interface.
type portContext struct {
	slot
	domain *domain
	port   *port
	policy Policy
	counts *counts

	members *memberTable // nil while there are none
	statics map[netip.Addr]filter
	groups  int
	leaves  []delayedLeave // oldest first

	evidence        []evidence
	router, overlay bool
	learning
	answerCheck
	newcomerQueries
	failoverReports
	deferredJoins
	radio
	// openedAt is since when the port has led where it does.
	openedAt instant
	// queriedFrom is the source of the latest general query sent here.
	queriedFrom netip.Addr
	overruledAt instant

	// told is what the caller last heard in a Flood.
	told    struct{ on, router bool }
	touched bool
	removed bool

	unsaved bool
	saved   saved
}

func (d *domain) addPortContext(p *port, policy Policy) *portContext {
	pc := &portContext{domain: d, port: p, openedAt: d.engine.now}
	p.portContexts[d.domainKey] = pc
	d.portContexts = append(d.portContexts, pc)
	if p.Local {
		d.local = pc
	}
	pc.policy = policy
	pc.startLearning()
	pc.setPolicy(policy)
	d.discovery.AddPort(d.time(), uint32(p.ID))
	d.drainDiscovery()
	return pc
}

func (pc *portContext) remove() {
	d := pc.domain
	d.keepDeparted(pc)
	pc.removed, pc.statics = true, nil
	for m := range pc.memberships {
		m.static = false
		m.forget()
	}
	if pc.router {
		pc.tell(Event{Kind: RouterLost})
	}
	pc.touch()
	d.engine.timers.cancel(pc)
	delete(pc.port.portContexts, d.domainKey)
	isThis := func(other *portContext) bool { return other == pc }
	d.portContexts = slices.DeleteFunc(d.portContexts, isThis)
	d.routers, d.overlays = slices.DeleteFunc(d.routers, isThis), slices.DeleteFunc(d.overlays, isThis)
	if d.local == pc {
		d.local = nil
	}
	d.discovery.RemovePort(uint32(pc.port.ID))
	d.dropQueriersOn(pc)
	d.drainDiscovery()
	if len(d.portContexts) == 0 {
		d.remove()
	}
}

func (pc *portContext) setPolicy(policy Policy) {
	before := pc.policy
	pc.policy = policy
	pc.setStatics()
	if policy.Router == RouterNever && before.Router != RouterNever {
		pc.forgetRouters()
	} else if policy.Router != RouterNever && before.Router == RouterNever {
		pc.seekRouters()
	}
	pc.reviewRouter()
	pc.reviewApart()
	if before.Sticky != policy.Sticky {
		for m := range pc.memberships {
			m.renewListeners()
		}
	}
	if !slices.Equal(before.Allow, policy.Allow) || !slices.Equal(before.Deny, policy.Deny) || before.MaxVLANGroups != policy.MaxVLANGroups {
		pc.dropForbidden()
		pc.ask()
	}
}

func (pc *portContext) setStatics() {
	before := pc.statics
	pc.statics = nil
	for _, static := range pc.policy.Static {
		if wire.FamilyOf(static.Group) != pc.domain.family || !wire.IsGroup(static.Group) || alwaysFlooded(static.Group) {
			continue
		}
		wanted := everySource
		if len(static.Sources) > 0 {
			wanted = only(sortedSet(nil, static.Sources))
		}
		if pc.statics == nil {
			pc.statics = map[netip.Addr]filter{}
		}
		group := static.Group.WithZone("") // as a packed membership has it
		pc.statics[group] = pc.statics[group].union(wanted)
	}
	for _, groups := range []map[netip.Addr]filter{before, pc.statics} {
		for group := range groups {
			m := pc.membership(group)
			_, m.static = pc.statics[group]
			m.changed()
		}
	}
}

// dropForbidden ends the memberships that the policy or the SSM range no longer permits.
func (pc *portContext) dropForbidden() {
	for m := range pc.memberships {
		if !pc.policy.Permits(&pc.domain.settings, m.group) {
			m.forget()
		} else if pc.domain.settings.refusesAnySource(m.group) {
			m.dropAnySource()
		}
	}
}

// flooded reports whether the port gets every group.
func (pc *portContext) flooded() bool {
	return !pc.removed && (pc.router || pc.learnedAt != stopped || pc.port.overloaded)
}

func (pc *portContext) inChip() bool { return pc.port.InChip[pc.domain.family] }

func (pc *portContext) wake() {
	pc.expireEvidence()
	pc.runLearning()
	pc.runAnswerCheck()
	pc.runNewcomerQueries()
	pc.runFailoverReports()
	pc.runDeferredJoins()
	pc.runRadio()
	pc.runDelays()
	pc.schedule()
}

func (pc *portContext) schedule() {
	pc.resave()
	at := earliest(earliest(pc.queryAt, pc.learnedAt), pc.trackedAt)
	at = earliest(earliest(at, pc.missedAt), earliest(pc.nextNewcomerQuery(), pc.reportAt))
	at = earliest(earliest(at, pc.nextLeave()), earliest(pc.deferredUntil, pc.slowUntil))
	at = earliest(at, pc.nextRollCall())
	for i := range pc.evidence {
		at = earliest(at, pc.evidence[i].expires)
	}
	pc.domain.engine.timers.set(pc, at)
}

func (pc *portContext) count(c Counter) {
	if pc.counts == nil {
		pc.counts = pc.port.countsIn(pc.domain.domainKey)
	}
	pc.counts[c]++
}

func (pc *portContext) tell(event Event) {
	event.Port = pc.port.ID
	pc.domain.tell(event)
}
