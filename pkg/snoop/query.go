package snoop

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/snoopd/snoopd/internal/agreed"
	"github.com/snoopd/snoopd/pkg/wire"
)

// Queries carry a label, in a header field that hosts and routers ignore, from
// which another engine learns on whose behalf they were sent. Without it, two
// reluctant queriers would both give way, and copies would keep a dead querier alive.
const (
	labelStandIn       uint16 = 0x5d01           // the sender queries because nobody else does
	labelCopy          uint16 = agreed.LabelCopy // a proxy query for a real querier
	labelCopyOfStandIn uint16 = 0x5d03           // a proxy query for a stand-in
	labelNoQuerier     uint16 = 0x5d04           // the sender has not taken the role yet
)

// labelECN goes with every label, since any querier's Identification may happen
// to equal one. Hosts and routers leave the field zero in these messages.
const labelECN = 0b10 // "ECN-capable" in RFC 3168

// lastResort is the highest unicast IPv4 address that hosts accept as a source.
var lastResort = netip.MustParseAddr("223.255.255.254")

func fromEngine(query *wire.Message) bool {
	return query.Label >= labelStandIn && query.Label <= labelNoQuerier
}

// rounds is when the hosts of a domain were asked.
type rounds struct {
	// answersUntil is the end of the response time of every query so far.
	answersUntil instant
	queriedAt    instant
	// The latest general query to all ports, its end, and the one before that has ended.
	roundBegan, roundEnds, finishedRoundBegan instant
}

func (d *domain) noteQuery(response time.Duration) {
	d.queriedAt = d.engine.now
	d.answersUntil = max(d.answersUntil, d.engine.now.add(response+answerSlack))
}

// answering reports whether a host of some version may still owe an answer.
func (d *domain) answering(version wire.Version) bool {
	if version == wire.IGMPv1 && d.answersUntil != stopped {
		return d.engine.now <= d.answersUntil.add(v1Response)
	}
	return d.engine.now <= d.answersUntil
}

func (d *domain) noteGeneralQuery(response time.Duration) {
	d.noteQuery(response)
	d.finishedRoundBegan = d.lastFinishedRound()
	d.roundBegan, d.roundEnds = d.engine.now, d.engine.now.add(response+answerSlack)
}

// lastFinishedRound returns the start of the latest general query whose answers are in.
func (d *domain) lastFinishedRound() instant {
	if d.roundEnds.due(d.engine.now) {
		return d.roundBegan
	}
	return d.finishedRoundBegan
}

// ownAddress returns the address under which the engine stands for election.
func (d *domain) ownAddress() netip.Addr {
	configured := [...]netip.Addr{d.settings.QuerierIPv4, d.settings.QuerierIPv6}[d.family]
	return cmp.Or(configured, d.address, anonymous[d.family])
}

// querySource returns the source of the engine's queries at present.
func (d *domain) querySource() netip.Addr {
	switch {
	case d.elected.portContext != nil:
		return d.elected.address
	case d.settings.Querier == QuerierAlways, d.querying && d.waitedOut(d.queryingSince):
		return d.ownAddress()
	default:
		// A querier that the probe missed keeps its role against this address.
		return anonymous[d.family]
	}
}

// waitedOut reports whether any querier that was there at some time has been heard by now.
func (d *domain) waitedOut(since instant) bool {
	return d.engine.now >= since.add(2*d.timers.otherQuerierPresentInterval())
}

// querySource is the domain's, unless the port is too new to rule out a querier behind it.
func (pc *portContext) querySource() netip.Addr {
	d := pc.domain
	if d.elected.portContext == nil && d.settings.Querier != QuerierAlways && !d.waitedOut(pc.openedAt) {
		return anonymous[d.family]
	}
	return d.querySource()
}

func (d *domain) label() uint16 {
	switch {
	case d.elected.standIn:
		return labelCopyOfStandIn
	case d.elected.portContext != nil:
		return labelCopy
	case !d.querying:
		return labelNoQuerier
	case d.settings.Querier == QuerierAlways:
		return 0
	default:
		return labelStandIn
	}
}

func (pc *portContext) sendGeneralQuery(response time.Duration) {
	first := !pc.queried && !pc.router
	pc.sendGeneralQueryFrom(pc.querySource(), response)
	if first {
		pc.sendFromOtherSource(wire.Message{Source: pc.querySource(), MaxResponse: response})
	}
}

func (pc *portContext) sendGeneralQueryFrom(source netip.Addr, response time.Duration) {
	if !pc.domain.pruning || pc.domain.passive() {
		return
	}
	pc.queried, pc.queriedFrom = true, source
	pc.resave()
	pc.sendQuery(wire.Message{Source: source, MaxResponse: response})
	pc.expectAnswers(response)
}

// sendFromOtherSource repeats a query from the other kind of source. Some hosts drop
// 0.0.0.0, and those that filter by reverse path may accept nothing else.
func (pc *portContext) sendFromOtherSource(query wire.Message) {
	if query.Source.IsUnspecified() {
		pc.sendQueryAs(lastResort, query)
	} else {
		pc.sendQueryAs(netip.IPv4Unspecified(), query)
	}
}

// sendQueryAs sends a query from an IPv4 address that stands for no querier.
// Every IPv6 host accepts every port-local source.
func (pc *portContext) sendQueryAs(source netip.Addr, query wire.Message) {
	if pc.domain.family == wire.IPv4 && !pc.port.Local {
		query.Source, query.Label = source, labelNoQuerier
		pc.sendQuery(query)
	}
}

// sendQuery completes a query and sends it. Nothing is sent while the querier
// is off and there is none to speak for.
func (pc *portContext) sendQuery(query wire.Message) {
	d := pc.domain
	if !d.pruning || d.passive() {
		return
	}
	query.Type, query.Version = wire.Query, d.version
	if query.Label = cmp.Or(query.Label, d.label()); query.Label != 0 {
		query.ECN = labelECN
	}
	query.Robustness, query.QueryInterval = d.timers.Robustness, d.timers.QueryInterval
	if pc.port.Local && (d.elected.portContext == nil || query.Source == d.address) {
		// The stack drops a query from its own address, and a router on the box must not yield.
		query.Source = anonymous[d.family]
	}
	d.noteQuery(query.MaxResponse)
	pc.send(&query, TxQuery)
}

func (pc *portContext) hearQuery(query *wire.Message, frame Frame) {
	d := pc.domain
	general := !query.Group.IsValid()
	if query.ECN == 0 {
		query.Label = 0
	}
	switch {
	case d.family == wire.IPv6 && !query.Source.IsLinkLocalUnicast(), // RFC 9777 section 5.1.14
		general && query.Destination != allHosts[d.family], // the bridge drops these, so no host hears them
		!general && !wire.IsGroup(query.Group):
		pc.refuse(DropInvalidQuery, query, Event{})
	case query.Version == wire.IGMPv1 && d.settings.IgnoreIGMPv1:
		pc.refuse(DropIGMPv1, query, Event{})
	case general:
		pc.hearGeneralQuery(query)
	case query.Group == d.probeGroup:
		pc.hearQuerier(query, EvidenceProbe)
	default:
		pc.hearSpecificQuery(query, frame)
	}
}

// hearGeneralQuery relays nothing: general queries cross the bridge by themselves.
func (pc *portContext) hearGeneralQuery(query *wire.Message) {
	d := pc.domain
	if query.DestinationMAC[0]&1 == 0 {
		// Meant for one listener. Only the reporter, if it is that one, has to answer.
		d.reporter.answerAll(query.MaxResponse)
		return
	}
	pc.hearQuerier(query, EvidenceQuery)
	d.noteGeneralQuery(query.MaxResponse)
	for _, other := range d.portContexts {
		if other != pc && pc.port.reaches(other.port) && (d.querying || !other.hasQuerier()) {
			other.expectAnswers(query.MaxResponse)
		}
	}
	if pc.hasQuerier() && !d.querying {
		// A snooping switch behind this port sends its hosts' answers to the querier only.
		pc.loseTrack()
	}
	d.reporter.answerAll(query.MaxResponse)
}

func (pc *portContext) hearSpecificQuery(query *wire.Message, frame Frame) {
	d, e := pc.domain, pc.domain.engine
	e.sorted = sortedSet(e.sorted[:0], query.Sources)
	d.reporter.answer(query.Group, e.sorted, query.MaxResponse)
	d.noteQuery(query.MaxResponse)
	if query.DestinationMAC[0]&1 == 0 {
		return // the bridge forwards it like any unicast frame
	}
	unlearned := alwaysFlooded(query.Group)
	pc.relay(frame, d.portContexts, func(to *portContext) bool {
		return unlearned || to.port.Local || to.flooded() || to.inChip() || to.hasMember(query.Group)
	})

	// RFC 9776 section 6.6.1. A host that poses as a querier for one group is ignored.
	if query.Suppress || !pc.hasQuerier() {
		return
	}
	wait := max(d.timers.lastMemberQueryTime(), time.Duration(d.timers.lastMemberQueryCount())*query.MaxResponse)
	for _, to := range d.portContexts {
		if m := to.member(query.Group); m != nil && (to == pc || pc.port.reaches(to.port)) {
			m.overhear(e.sorted, e.now.add(wait))
		}
	}
}
