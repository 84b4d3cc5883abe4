package snoop

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

// Queries carry a label, in a header field that hosts and routers ignore, from
// which another engine learns on whose behalf they were sent. Without it, two
// reluctant queriers would both give way, and copies would keep a dead querier alive.
const (
	labelStandIn       uint16 = 0x5d01 + iota // the sender queries because nobody else does
	labelCopy                                 // a proxy query for a real querier
	labelCopyOfStandIn                        // a proxy query for a stand-in
	labelNoQuerier                            // the sender has not taken the role yet
)

func fromEngine(query *wire.Message) bool {
	return query.Label >= labelStandIn && query.Label <= labelNoQuerier
}

// rounds is when the hosts of a domain were asked.
type rounds struct {
	// answersUntil is the end of the response time of every query so far.
	answersUntil instant
	// The latest general query to all links, its end, and the one before that has ended.
	roundBegan, roundEnds, finishedRoundBegan instant
}

func (d *domain) noteQuery(response time.Duration) {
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
	case d.elected.link != nil:
		return d.elected.address
	case d.settings.Querier == QuerierAlways,
		d.querying && d.engine.now >= d.queryingSince.add(2*d.timers.otherQuerierPresentInterval()):
		return d.ownAddress()
	default:
		// A querier that the probe missed keeps its role against this address.
		return anonymous[d.family]
	}
}

// realSource is querySource for hosts that ignore queries from 0.0.0.0.
func (d *domain) realSource() netip.Addr {
	if source := d.querySource(); source != anonymous[d.family] {
		return source
	}
	return d.ownAddress()
}

func (d *domain) label() uint16 {
	switch {
	case d.elected.standIn:
		return labelCopyOfStandIn
	case d.elected.link != nil:
		return labelCopy
	case !d.querying:
		return labelNoQuerier
	case d.settings.Querier == QuerierAlways:
		return 0
	default:
		return labelStandIn
	}
}

func (l *link) sendGeneralQuery(response time.Duration) {
	source := l.domain.querySource()
	if !l.greeted && !l.router {
		source = l.domain.realSource()
	}
	l.sendGeneralQueryFrom(source, response)
}

func (l *link) sendGeneralQueryFrom(source netip.Addr, response time.Duration) {
	if !l.domain.pruning {
		return
	}
	l.greeted, l.queriedFrom = true, source
	l.sendQuery(&wire.Message{Source: source, MaxResponse: response})
	l.expectAnswers(response)
}

// sendQuery completes a query and sends it. Nothing is sent while the querier
// is off and there is none to speak for.
func (l *link) sendQuery(query *wire.Message) {
	d := l.domain
	if !d.pruning {
		return
	}
	query.Type, query.Version, query.Label = wire.Query, d.version, d.label()
	query.Robustness, query.QueryInterval = d.timers.Robustness, d.timers.QueryInterval
	if l.port.Local && (d.elected.link == nil || query.Source == d.address) {
		// The stack drops a query from its own address, and a router on the box must not yield.
		query.Source = anonymous[d.family]
	}
	d.noteQuery(query.MaxResponse)
	l.send(query, TxQuery)
}

func (l *link) hearQuery(query *wire.Message, frame Frame) {
	d := l.domain
	general := !query.Group.IsValid()
	switch {
	case d.family == wire.IPv6 && !query.Source.IsLinkLocalUnicast(), // RFC 9777 section 5.1.14
		general && query.Destination != allHosts[d.family], // the bridge drops these, so no host hears them
		!general && !wire.IsGroup(query.Group):
		l.refuse(DropInvalidQuery, query, Event{})
	case query.Version == wire.IGMPv1 && d.settings.IgnoreIGMPv1:
		l.refuse(DropIGMPv1, query, Event{})
	case general:
		l.hearGeneralQuery(query)
	case query.Group == d.probeGroup:
		l.hearQuerier(query, EvidenceProbe)
	default:
		l.hearSpecificQuery(query, frame)
	}
}

// hearGeneralQuery relays nothing: general queries cross the bridge by themselves.
func (l *link) hearGeneralQuery(query *wire.Message) {
	d := l.domain
	if query.DestinationMAC[0]&1 == 0 {
		// Meant for one listener. Only the reporter, if it is that one, has to answer.
		d.reporter.answerAll(query.MaxResponse)
		return
	}
	l.hearQuerier(query, EvidenceQuery)
	d.noteGeneralQuery(query.MaxResponse)
	for _, other := range d.links {
		if other != l && l.port.reaches(other.port) && (d.querying || !other.hasQuerier()) {
			other.expectAnswers(query.MaxResponse)
		}
	}
	if l.hasQuerier() && !d.querying {
		// A snooping switch behind this link sends its hosts' answers to the querier only.
		l.loseTrack()
	}
	d.reporter.answerAll(query.MaxResponse)
}

func (l *link) hearSpecificQuery(query *wire.Message, frame Frame) {
	d, e := l.domain, l.domain.engine
	e.sorted = sortedSet(e.sorted[:0], query.Sources)
	d.reporter.answer(query.Group, e.sorted, query.MaxResponse)
	d.noteQuery(query.MaxResponse)
	if query.DestinationMAC[0]&1 == 0 {
		return // the bridge forwards it like any unicast frame
	}
	unlearned := alwaysFlooded(query.Group)
	l.relay(frame, d.links, func(to *link) bool {
		return unlearned || to.port.Local || to.flooded() || to.members[query.Group] != nil
	})

	// RFC 9776 section 6.6.1. A host that poses as a querier for one group is not believed.
	if query.Suppress || !l.hasQuerier() {
		return
	}
	wait := max(d.timers.lastMemberQueryTime(), time.Duration(d.timers.lastMemberQueryCount())*query.MaxResponse)
	for _, to := range d.links {
		if m := to.members[query.Group]; m != nil && (to == l || l.port.reaches(to.port)) {
			m.overhear(e.sorted, e.now.add(wait))
		}
	}
}
