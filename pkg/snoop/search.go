package snoop

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/snoopd/snoopd/pkg/wire"
)

// maxBorrowed bounds the listeners' addresses from which the probe is repeated.
const maxBorrowed = 3

// search finds routers that are between their periodic messages, and lets
// those that are found hear every membership.
type search struct {
	probeGroup  netip.Addr
	searchUntil instant
	borrowed    []netip.Addr
	// lenders are the latest listeners of two different ports, for when the box has no address.
	lenders [2]lender

	askAt, askedAt instant
}

// A lender is a listener whose address the reporter can use.
type lender struct {
	port    PortID
	address netip.Addr
}

// randomGroup returns a group of local scope that nobody is likely to use.
func randomGroup(family wire.Family, random *rand.Rand) netip.Addr {
	if family == wire.IPv4 {
		return netip.AddrFrom4([4]byte{239, 255, byte(128 + random.IntN(120)), byte(1 + random.IntN(254))})
	}
	group := [16]byte{0xff, 0x15}
	binary.BigEndian.PutUint32(group[12:], random.Uint32()|1<<31) // RFC 3307 section 4.3
	return netip.AddrFrom16(group)
}

func (d *domain) beginSearch() {
	d.borrowed = nil
	if d.searchUntil == stopped {
		d.searchUntil = d.engine.now.add(d.settings.Timers.QueryInterval)
	}
}

// searching reports whether a router may be listening on any port.
func (d *domain) searching() bool { return !slices.ContainsFunc(d.routers, (*link).hasRealRouter) }

// probe joins and leaves a group. A querier gives itself away with a specific
// query, and unlike a general query the probe cannot take its role.
func (l *link) probe(source netip.Addr) {
	if l.policy.Router == RouterNever || l.hasQuerier() {
		return
	}
	for _, kind := range [...]wire.Type{wire.Report, wire.Leave} {
		l.send(&wire.Message{Type: kind, Version: wire.IGMPv2, Source: source, Group: l.domain.probeGroup}, TxReport)
	}
}

// noteListener repeats the probe from a listener's address wherever it had to
// go out from 0.0.0.0, which FRR ignores.
func (d *domain) noteListener(from *link, address netip.Addr) {
	if from.port.Local || !d.usable(address) {
		return
	}
	d.noteLender(lender{from.port.ID, address})
	if d.family != wire.IPv4 || len(d.queriers) > 0 || len(d.borrowed) == maxBorrowed || slices.Contains(d.borrowed, address) {
		return
	}
	d.borrowed = append(d.borrowed, address)
	for _, l := range d.links {
		unsure := l.learnedAt != stopped || d.engine.now < d.searchUntil
		if unsure && (l.port.Local && d.routes || !l.port.Local && !d.address.IsValid()) {
			l.probe(address)
		}
	}
}

func (d *domain) noteLender(latest lender) {
	if d.lenders[0].port != latest.port {
		if d.lenders[0].address.IsValid() && !d.lenders[1].address.IsValid() && !d.address.IsValid() {
			d.reporter.answerAll(0) // the first lender may be a router, which has had no report that it accepts
		}
		d.lenders[1] = d.lenders[0]
	}
	d.lenders[0] = latest
}

// reportSource is sourceOn for the reporter. FRR does not act on reports from
// 0.0.0.0, and a router, which reports groups too, drops those from its own address.
func (d *domain) reportSource(to *link) netip.Addr {
	source := d.sourceOn(to)
	for _, lender := range d.lenders {
		if source == anonymous[d.family] && lender.address.IsValid() && lender.port != to.port.ID {
			return lender.address
		}
	}
	return source
}

// sourceOn returns the source of what the engine sends as a host. The box's own
// stack drops frames that bear its address.
func (d *domain) sourceOn(l *link) netip.Addr {
	if d.address.IsValid() && !l.port.Local {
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
	for _, l := range d.links {
		// What is behind the only router port has nobody else to tell.
		if !l.router || len(d.routers) > 1 {
			l.ask()
		}
	}
}
