package snoop

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/snoopd/snoopd/pkg/wire"
)

// maxProbeSources bounds the listeners' addresses from which the probe is repeated.
const maxProbeSources = 3

// search finds routers that are between their periodic messages, and lets
// those that are found hear every membership.
type search struct {
	probeGroup   netip.Addr
	searchUntil  instant
	probeSources []netip.Addr
	// listenerAddresses are those of the latest listeners of two different ports, for when the box has no address.
	listenerAddresses [2]listenerAddress

	askAt, askedAt instant
}

// A listenerAddress is one that the reporter can use as its source.
type listenerAddress struct {
	port    PortID
	address netip.Addr
}

// probeGroup returns a group of local scope that nobody is likely to use.
func (e *Engine) probeGroup(family wire.Family) netip.Addr {
	random := e.random
	if seed := e.config.ProbeSeed; seed != 0 {
		random = rand.New(rand.NewPCG(seed, seed))
	}
	if family == wire.IPv4 {
		return netip.AddrFrom4([4]byte{239, 255, byte(128 + random.IntN(120)), byte(1 + random.IntN(254))})
	}
	group := [16]byte{0xff, 0x15}
	binary.BigEndian.PutUint32(group[12:], random.Uint32()|1<<31) // RFC 3307 section 4.3
	return netip.AddrFrom16(group)
}

func (d *domain) beginSearch() {
	d.probeSources = nil
	if d.searchUntil == stopped {
		d.searchUntil = d.engine.now.add(d.settings.Timers.QueryInterval)
	}
}

// searching reports whether a router may be listening on any port.
func (d *domain) searching() bool {
	return !slices.ContainsFunc(d.routers, (*portContext).hasRealRouter)
}

// probe joins and leaves a group. A querier gives itself away with a specific
// query, and unlike a general query the probe cannot take its role.
func (pc *portContext) probe(source netip.Addr) {
	if pc.policy.Router == RouterNever || pc.hasQuerier() {
		return
	}
	for _, kind := range [...]wire.Type{wire.Report, wire.Leave} {
		pc.send(&wire.Message{Type: kind, Version: wire.IGMPv2, Source: source, Group: pc.domain.probeGroup}, TxReport)
	}
}

// noteListener repeats the probe from a listener's address wherever it had to
// go out from 0.0.0.0, which FRR ignores.
func (d *domain) noteListener(from *portContext, address netip.Addr) {
	if from.port.Local || !d.usable(address) {
		return
	}
	d.noteListenerAddress(listenerAddress{from.port.ID, address})
	if d.family != wire.IPv4 || len(d.queriers) > 0 || len(d.probeSources) == maxProbeSources || slices.Contains(d.probeSources, address) {
		return
	}
	d.probeSources = append(d.probeSources, address)
	for _, pc := range d.portContexts {
		unsure := pc.learnedAt != stopped || d.engine.now < d.searchUntil
		if unsure && (pc.port.Local && d.routes || !pc.port.Local && !d.address.IsValid()) {
			pc.probe(address)
		}
	}
}

func (d *domain) noteListenerAddress(latest listenerAddress) {
	if d.listenerAddresses[0].port != latest.port {
		if d.listenerAddresses[0].address.IsValid() && !d.listenerAddresses[1].address.IsValid() && !d.address.IsValid() {
			d.reporter.answerAll(0) // the first listener may be a router, which has had no report that it accepts
		}
		d.listenerAddresses[1] = d.listenerAddresses[0]
	}
	d.listenerAddresses[0] = latest
}

// reportSource is sourceOn for the reporter. FRR does not act on reports from
// 0.0.0.0, and a router, which reports groups too, drops those from its own address.
func (d *domain) reportSource(to *portContext) netip.Addr {
	if source, ok := d.receiversSource(to); ok {
		return source
	}
	source := d.sourceOn(to)
	for _, listenerAddress := range d.listenerAddresses {
		if source == anonymous[d.family] && listenerAddress.address.IsValid() && listenerAddress.port != to.port.ID {
			return listenerAddress.address
		}
	}
	return source
}

// sourceOn returns the source of what the engine sends as a host. The box's own
// stack drops frames that bear its address.
func (d *domain) sourceOn(pc *portContext) netip.Addr {
	if d.address.IsValid() && !pc.port.Local {
		return d.address
	}
	return anonymous[d.family]
}

// askSoon has all hosts report, leaving the previous round its response time.
func (d *domain) askSoon() {
	if d.askAt != stopped {
		return
	}
	d.askAt = d.engine.now
	if d.askedAt != stopped {
		d.askAt = max(d.askAt, d.askedAt.add(d.quickResponse()))
	}
	d.schedule()
}

func (d *domain) runSearch() {
	if !d.askAt.due(d.engine.now) {
		return
	}
	d.askAt, d.askedAt = stopped, d.engine.now
	d.reporter.answerAll(0)
	if d.settings.Reports == ReportsProxy {
		return
	}
	for _, pc := range d.portContexts {
		// What is behind the only router port has nobody else to tell.
		if !pc.router || len(d.withOverlays(d.routers)) > 1 {
			pc.ask()
		}
	}
}
