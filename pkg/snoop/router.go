package snoop

import (
	"net/netip"
	"slices"
	"time"

	"github.com/snoopd/snoopd/internal/agreed"
	"github.com/snoopd/snoopd/pkg/wire"
)

const (
	maxEvidence = agreed.MaxEvidence
	// dvmrpNeighborTimeout is from draft-ietf-idmr-dvmrp-v3, section 3.2.
	dvmrpNeighborTimeout = 35 * time.Second
	// defaultHoldtime is from RFC 7761 section 4.11.
	defaultHoldtime = 105 * time.Second
)

// evidence is a router that was heard. MRD neighbours are kept by package mrd.
type evidence struct {
	kind Evidence
	// standIn is set for another engine, which wants the reports but routes nothing.
	standIn bool
	address netip.Addr
	life    time.Duration
	expires instant // stopped if it never does
}

func (e *evidence) renew(now instant) {
	if e.life != wire.Forever {
		e.expires = now.add(e.life)
	}
}

// AdoptRouter takes over a router port from an earlier snooper, for the time
// that it had left or until a router is heard there.
func (e *Engine) AdoptRouter(now time.Time, id PortID, vlan uint16, family wire.Family, left time.Duration) {
	e.Advance(now)
	pc := e.portContext(id, vlan, family)
	if pc != nil && !pc.router && pc.policy.Router != RouterNever {
		pc.addEvidence(EvidenceAdopted, netip.Addr{}, left)
	}
}

func (e *Engine) portContext(id PortID, vlan uint16, family wire.Family) *portContext {
	if p := e.ports[id]; p != nil {
		return p.portContexts[domainKey{vlan, family}]
	}
	return nil
}

func (pc *portContext) addEvidence(kind Evidence, address netip.Addr, life time.Duration) {
	found := evidence{kind: kind, address: address, life: life}
	found.renew(pc.domain.engine.now)
	known := slices.ContainsFunc(pc.evidence, func(e evidence) bool { return e.address == address })
	pc.evidence = slices.DeleteFunc(pc.evidence, func(e evidence) bool {
		return e.kind == EvidenceAdopted ||
			e.address == address && (e.kind == kind || e.kind == EvidenceProbe && kind == EvidenceQuery)
	})
	if len(pc.evidence) == maxEvidence {
		// The port stays a router port, whichever piece goes.
		pc.limitReached(LimitRouters)
		pc.evidence, known = slices.Delete(pc.evidence, 0, 1), true
	}
	pc.evidence = append(pc.evidence, found)
	if !known {
		pc.routerFound(kind, address)
	}
	pc.schedule()
}

func (pc *portContext) addQuerierEvidence(kind Evidence, query *wire.Message, life time.Duration) {
	pc.addEvidence(kind, query.Source, life)
	pc.evidence[len(pc.evidence)-1].standIn = query.Label == labelStandIn || query.Label == labelCopyOfStandIn
}

// hasRealRouter reports whether more than a stand-in makes the port a router port.
func (pc *portContext) hasRealRouter() bool {
	_, standing := pc.standingEvidence()
	return standing || slices.ContainsFunc(pc.evidence, func(e evidence) bool { return !e.standIn }) ||
		pc.domain.discovery.HasNeighbor(uint32(pc.port.ID))
}

func (pc *portContext) routerFound(kind Evidence, address netip.Addr) {
	pc.tell(Event{Kind: RouterFound, Evidence: kind, Address: address})
	pc.setRouter(true)
	if kind != EvidenceQuery { // to which the hosts are answering already
		pc.domain.askSoon()
	}
}

func (pc *portContext) hearHello(hello *wire.Message) {
	if hello.Holdtime > 0 {
		pc.addEvidence(EvidencePIM, hello.Source, hello.Holdtime)
		return
	}
	pc.dropEvidence(func(e evidence) bool { return e.kind == EvidencePIM && e.address == hello.Source })
}

// anticipateHello keeps a PIM router that is between its Hellos from being cut
// off when learning ends. It need not be a querier that the probe can reach,
// but like any host it reports its groups.
func (pc *portContext) anticipateHello(source netip.Addr, record wire.Record) {
	d := pc.domain
	joined := record.Type == wire.ModeIsExclude || record.Type == wire.ChangeToExclude
	unsure := pc.learnedAt != stopped || d.engine.now < d.searchUntil
	if joined && record.Group == agreed.AllPIMRouters[d.family] && unsure && !pc.router && pc.policy.Router != RouterNever {
		pc.addEvidence(EvidencePIM, source, defaultHoldtime)
	}
}

func (pc *portContext) expireEvidence() {
	pc.dropEvidence(func(e evidence) bool { return e.expires.due(pc.domain.engine.now) })
}

func (pc *portContext) dropEvidence(gone func(evidence) bool) {
	pc.evidence = slices.DeleteFunc(pc.evidence, gone)
	pc.reviewRouter()
}

// forgetRouters drops all that was heard on a port that has become guarded.
func (pc *portContext) forgetRouters() {
	d := pc.domain
	pc.evidence = nil
	d.dropQueriersOn(pc)
	d.discovery.RemovePort(uint32(pc.port.ID))
	pc.seekRouters()
}

// seekRouters probes and solicits.
func (pc *portContext) seekRouters() {
	d := pc.domain
	pc.probe(d.sourceOn(pc))
	d.discovery.AddPort(d.time(), uint32(pc.port.ID))
	d.drainDiscovery()
}

func (pc *portContext) hasQuerier() bool {
	return slices.ContainsFunc(pc.evidence, func(e evidence) bool { return e.kind == EvidenceQuery || e.kind == EvidenceProbe })
}

// standingEvidence returns the reason, if any, that needs no message.
func (pc *portContext) standingEvidence() (Evidence, bool) {
	if pc.policy.Router == RouterAlways {
		return EvidenceStatic, true
	}
	return EvidenceRouting, pc.policy.Router == RouterAuto && pc.port.Local && pc.domain.routes
}

func (pc *portContext) reviewRouter() {
	pc.resave()
	kind, standing := pc.standingEvidence()
	switch {
	case standing && !pc.router:
		pc.routerFound(kind, netip.Addr{})
	case !standing && pc.router && len(pc.evidence) == 0 && !pc.domain.discovery.HasNeighbor(uint32(pc.port.ID)):
		pc.tell(Event{Kind: RouterLost})
		pc.setRouter(false)
		pc.findHiddenListeners()
	}
}

func (pc *portContext) setRouter(on bool) {
	if pc.resave(); on == pc.router {
		return
	}
	d := pc.domain
	pc.router = on
	if on {
		d.routers = append(d.routers, pc)
	} else {
		d.routers = slices.DeleteFunc(d.routers, func(other *portContext) bool { return other == pc })
	}
	pc.touch()
	pc.touchAll()
	pc.reviewApart()
}

// findHiddenListeners protects hosts behind a former router port. The reports
// that were relayed there may have suppressed theirs.
func (pc *portContext) findHiddenListeners() {
	d := pc.domain
	if !pc.tracked {
		pc.learn()
		return
	}
	for _, other := range d.portContexts {
		for m := range other.memberships {
			if other == pc || m.version() == wire.IGMPv3 {
				continue
			}
			if own := pc.member(m.group); own != nil && own.learned() && !own.wanted(nil).equal(everySource) {
				pc.learn()
				return
			}
			pc.adopt(m.group, everySource, d.quickResponse()+answerSlack)
		}
	}
	pc.ask()
}
