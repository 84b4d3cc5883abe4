package snoop

import (
	"net/netip"
	"slices"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

const (
	maxEvidence = 16
	// dvmrpNeighborTimeout is from draft-ietf-idmr-dvmrp-v3, section 3.2.
	dvmrpNeighborTimeout = 35 * time.Second
	// defaultHoldtime is from RFC 7761 section 4.11.
	defaultHoldtime = 105 * time.Second
)

// allPIMRouters is, by family, a group that only PIM routers join.
var allPIMRouters = [2]netip.Addr{netip.MustParseAddr("224.0.0.13"), netip.MustParseAddr("ff02::d")}

// evidence is a router that was heard. MRD neighbours are kept by package mrd.
type evidence struct {
	kind Evidence
	// standIn marks another engine, which wants the reports but routes nothing.
	standIn bool
	address netip.Addr
	expires instant // stopped if it never does
}

// AdoptRouter takes over a router port from an earlier snooper, for the time
// that it had left or until a router is heard there.
func (e *Engine) AdoptRouter(now time.Time, id PortID, vlan uint16, family wire.Family, left time.Duration) {
	e.Advance(now)
	l := e.link(id, vlan, family)
	if l != nil && !l.router && l.policy.Router != RouterNever {
		l.addEvidence(EvidenceAdopted, netip.Addr{}, left)
	}
}

func (e *Engine) link(id PortID, vlan uint16, family wire.Family) *link {
	if p := e.ports[id]; p != nil {
		return p.links[domainKey{vlan, family}]
	}
	return nil
}

func (l *link) addEvidence(kind Evidence, address netip.Addr, life time.Duration) {
	found := evidence{kind: kind, address: address}
	if life != wire.Forever {
		found.expires = l.domain.engine.now.add(life)
	}
	known := slices.ContainsFunc(l.evidence, func(e evidence) bool { return e.address == address })
	l.evidence = slices.DeleteFunc(l.evidence, func(e evidence) bool {
		return e.kind == EvidenceAdopted ||
			e.address == address && (e.kind == kind || e.kind == EvidenceProbe && kind == EvidenceQuery)
	})
	if len(l.evidence) == maxEvidence {
		// The port stays a router port, whichever piece goes.
		l.limitReached(LimitRouters)
		l.evidence, known = slices.Delete(l.evidence, 0, 1), true
	}
	l.evidence = append(l.evidence, found)
	if !known {
		l.routerFound(kind, address)
	}
	l.schedule()
}

func (l *link) addQuerierEvidence(kind Evidence, query *wire.Message, life time.Duration) {
	l.addEvidence(kind, query.Source, life)
	l.evidence[len(l.evidence)-1].standIn = query.Label == labelStandIn || query.Label == labelCopyOfStandIn
}

// hasRealRouter reports whether more than a stand-in makes the link a router port.
func (l *link) hasRealRouter() bool {
	_, standing := l.standingEvidence()
	return standing || slices.ContainsFunc(l.evidence, func(e evidence) bool { return !e.standIn }) ||
		l.domain.discovery.HasNeighbor(uint32(l.port.ID))
}

func (l *link) routerFound(kind Evidence, address netip.Addr) {
	l.tell(Event{Kind: RouterFound, Evidence: kind, Address: address})
	l.setRouter(true)
	if kind != EvidenceQuery { // to which the hosts are answering already
		l.domain.askSoon()
	}
}

func (l *link) hearHello(hello *wire.Message) {
	if hello.Holdtime > 0 {
		l.addEvidence(EvidencePIM, hello.Source, hello.Holdtime)
		return
	}
	l.dropEvidence(func(e evidence) bool { return e.kind == EvidencePIM && e.address == hello.Source })
}

// anticipateHello keeps a PIM router that is between its Hellos from being cut
// off when learning ends. It need not be a querier that the probe can reach,
// but like any host it reports its groups.
func (l *link) anticipateHello(source netip.Addr, record wire.Record) {
	d := l.domain
	joined := record.Type == wire.ModeIsExclude || record.Type == wire.ChangeToExclude
	unsure := l.learnedAt != stopped || d.engine.now < d.searchUntil
	if joined && record.Group == allPIMRouters[d.family] && unsure && !l.router && l.policy.Router != RouterNever {
		l.addEvidence(EvidencePIM, source, defaultHoldtime)
	}
}

func (l *link) expireEvidence() {
	l.dropEvidence(func(e evidence) bool { return e.expires.due(l.domain.engine.now) })
}

func (l *link) dropEvidence(gone func(evidence) bool) {
	l.evidence = slices.DeleteFunc(l.evidence, gone)
	l.reviewRouter()
}

// forgetRouters drops all that was heard on a link that has become guarded.
func (l *link) forgetRouters() {
	d := l.domain
	l.evidence = nil
	d.dropQueriersOn(l)
	d.discovery.RemovePort(uint32(l.port.ID))
	l.seekRouters()
}

// seekRouters probes and solicits.
func (l *link) seekRouters() {
	d := l.domain
	l.probe(d.sourceOn(l))
	d.discovery.AddPort(d.time(), uint32(l.port.ID))
	d.drainDiscovery()
}

func (l *link) hasQuerier() bool {
	return slices.ContainsFunc(l.evidence, func(e evidence) bool { return e.kind == EvidenceQuery || e.kind == EvidenceProbe })
}

// standingEvidence returns the reason, if any, that needs no message.
func (l *link) standingEvidence() (Evidence, bool) {
	if l.policy.Router == RouterAlways {
		return EvidenceStatic, true
	}
	return EvidenceRouting, l.policy.Router == RouterAuto && l.port.Local && l.domain.routes
}

func (l *link) reviewRouter() {
	kind, standing := l.standingEvidence()
	switch {
	case standing && !l.router:
		l.routerFound(kind, netip.Addr{})
	case !standing && l.router && len(l.evidence) == 0 && !l.domain.discovery.HasNeighbor(uint32(l.port.ID)):
		l.tell(Event{Kind: RouterLost})
		l.setRouter(false)
		l.findHiddenListeners()
	}
}

func (l *link) setRouter(on bool) {
	if on == l.router {
		return
	}
	d := l.domain
	l.router = on
	if on {
		d.routers = append(d.routers, l)
	} else {
		d.routers = slices.DeleteFunc(d.routers, func(other *link) bool { return other == l })
	}
	l.touch()
	l.touchAll()
}

// findHiddenListeners protects hosts behind a former router port. The reports
// that were relayed there may have suppressed theirs.
func (l *link) findHiddenListeners() {
	d := l.domain
	if !l.tracked {
		l.learn()
		return
	}
	for _, other := range d.links {
		for group, m := range other.members {
			if other == l || m.version() == wire.IGMPv3 {
				continue
			}
			if own := l.members[group]; own != nil && own.learned() && !own.wanted(nil).equal(everySource) {
				l.learn()
				return
			}
			l.adopt(group, everySource, d.quickResponse()+answerSlack)
		}
	}
	l.ask()
}
