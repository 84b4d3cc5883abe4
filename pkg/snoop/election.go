package snoop

import (
	"bytes"
	"cmp"
	"net/netip"
	"slices"
	"sort"
	"time"

	"github.com/snoopd/snoopd/internal/agreed"
	"github.com/snoopd/snoopd/pkg/wire"
)

const (
	maxQueriers      = 8
	maxTakeoverDelay = time.Second
	// minResponse keeps a query with a response time of zero from erasing the timers' margins.
	minResponse = 100 * time.Millisecond
)

var anonymous = agreed.Anonymous

// identity is what a querier is elected by.
type identity struct {
	address netip.Addr
	mac     wire.MAC
}

// compare puts the winner first. 0.0.0.0 never beats a real address.
func (i identity) compare(other identity) int {
	if a, b := i.address.IsUnspecified(), other.address.IsUnspecified(); a != b {
		if a {
			return 1
		}
		return -1
	}
	return cmp.Or(i.address.Compare(other.address), bytes.Compare(i.mac[:], other.mac[:]))
}

// querier is another system that sends general queries.
type querier struct {
	identity
	portContext *portContext
	version     wire.Version
	timers      Timers
	expires     instant
	// standIn is set for another engine that queries only for want of a querier.
	standIn bool
}

// election is who queries in a domain.
type election struct {
	queriers []querier
	// elected is the querier that keeps the engine quiet. Its portContext is nil if there is none.
	elected querier
	// outlived tells that a real querier fell silent. Other engines may still copy it.
	outlived bool
	// timers and version are those in force: the elected querier's, or the configured ones.
	timers  Timers
	version wire.Version

	querying      bool
	queryingSince instant
	// starting tells that the ports' own first queries will open the series.
	starting       bool
	startupQueries int
	nextQuery      instant
}

// describe returns what a query says of its sender.
func (pc *portContext) describe(query *wire.Message) querier {
	q := querier{
		identity:    identity{query.Source, query.SourceMAC},
		portContext: pc,
		version:     query.Version,
		timers:      pc.domain.settings.Timers,
		standIn:     query.Label == labelStandIn,
	}
	// RFC 9776 sections 4.1.6 and 4.1.7: adopt the querier's values.
	q.timers.Robustness = cmp.Or(query.Robustness, q.timers.Robustness)
	q.timers.QueryInterval = cmp.Or(query.QueryInterval, q.timers.QueryInterval)
	if !query.Group.IsValid() && (!fromEngine(query) || query.MaxResponse != quickResponse) {
		q.timers.QueryResponseInterval = max(query.MaxResponse, minResponse)
	}
	q.expires = pc.domain.engine.now.add(q.timers.otherQuerierPresentInterval())
	return q
}

func (q *querier) same(other *querier) bool {
	if q.standIn || other.standIn {
		// Stand-ins settle among themselves, and the winner speaks last.
		return q.standIn == other.standIn || q.mac == other.mac
	}
	nameless := q.address == anonymous[wire.FamilyOf(q.address)]
	return q.address == other.address && (!nameless || q.mac == other.mac)
}

// hearQuerier records the sender of a general query or of an answer to the probe.
func (pc *portContext) hearQuerier(query *wire.Message, kind Evidence) {
	d := pc.domain
	q := pc.describe(query)
	if query.Label == labelNoQuerier || pc.overrules(query, kind) {
		return
	}
	pc.addQuerierEvidence(kind, query, q.timers.otherQuerierPresentInterval())

	i := slices.IndexFunc(d.queriers, func(known querier) bool { return known.same(&q) })
	switch {
	case query.Label == labelCopyOfStandIn, query.Label == labelCopy && (d.hasRealQuerier() || d.outlived):
		return
	case i >= 0 && kind == EvidenceProbe:
		// Only its own general queries keep a querier alive.
		d.queriers[i].portContext = pc
	case i >= 0:
		d.queriers[i] = q
	default:
		d.queriers = append(d.queriers, q)
	}
	d.outlived = d.outlived && q.standIn
	sort.Slice(d.queriers, func(i, j int) bool {
		a, b := &d.queriers[i], &d.queriers[j]
		if a.standIn != b.standIn {
			return b.standIn
		}
		return a.compare(b.identity) < 0
	})
	if len(d.queriers) > maxQueriers {
		pc.limitReached(LimitRouters)
		d.queriers = d.queriers[:maxQueriers]
	}
	d.elect()
}

func (d *domain) hasRealQuerier() bool { return len(d.queriers) > 0 && !d.queriers[0].standIn }

// overrules reports whether a message comes from a stand-in that has to give
// way, to this engine or to a real querier, and tells it so.
func (pc *portContext) overrules(query *wire.Message, kind Evidence) bool {
	d, now := pc.domain, pc.domain.engine.now
	if query.Label != labelStandIn && query.Label != labelCopyOfStandIn {
		return false
	}
	if kind == EvidenceProbe {
		// The port's first query follows, and the election with it.
		return d.querying || d.hasRealQuerier()
	}
	// Both sides compare the same pair: what each last sent on this port.
	theirs, ours := identity{query.Source, query.SourceMAC}, identity{cmp.Or(pc.queriedFrom, anonymous[d.family]), d.mac}
	beaten := d.querying && (d.settings.Querier == QuerierAlways || ours.compare(theirs) <= 0)
	if query.Label != labelStandIn || !beaten && !d.hasRealQuerier() {
		return false
	}
	since := time.Duration(now - pc.overruledAt)
	switch {
	case pc.overruledAt == stopped || since > d.timers.otherQuerierPresentInterval():
		pc.overruledAt = now
		if beaten && d.label() == labelStandIn {
			// Under another address it could lose to the one that has just given way.
			pc.sendGeneralQueryFrom(ours.address, d.quickResponse())
		} else {
			pc.sendGeneralQuery(d.quickResponse())
		}
	case since > d.quickResponse():
		// It cannot hear this side, so it needs the reports and streams of a querier.
		pc.overruledAt = now.add(-d.quickResponse())
		pc.addQuerierEvidence(kind, query, d.timers.otherQuerierPresentInterval())
	}
	return true
}

func (d *domain) dropQueriersOn(pc *portContext) {
	d.queriers = slices.DeleteFunc(d.queriers, func(q querier) bool { return q.portContext == pc })
	d.elect()
}

// elect decides who queries, after any change to the queriers or the settings.
func (d *domain) elect() {
	mode, before := d.settings.Querier, d.elected
	d.elected = querier{}
	if len(d.queriers) > 0 {
		best := d.queriers[0]
		if mode != QuerierAlways || d.passive() || !best.standIn && best.compare(identity{d.ownAddress(), d.mac}) < 0 {
			d.elected = best
		}
	}
	d.adoptVariables()
	if d.passive() && before.portContext != nil && d.elected.portContext == nil {
		for _, pc := range d.portContexts {
			pc.loseTrack() // nobody will ask
			pc.schedule()
		}
	}

	quiet := d.elected.portContext != nil || mode == QuerierOff || d.passive()
	if before.portContext != d.elected.portContext || before.identity != d.elected.identity || before.version != d.elected.version || quiet && d.querying {
		event := Event{Kind: QuerierChanged, Address: d.elected.address, MAC: d.elected.mac, Version: d.elected.version}
		if d.elected.portContext != nil {
			event.Port = d.elected.portContext.port.ID
		}
		d.tell(event)
	}
	switch {
	case quiet:
		d.querying, d.starting, d.nextQuery = false, false, stopped
	case d.nextQuery != stopped:
	case mode == QuerierAlways:
		d.nextQuery = d.engine.now
	default:
		d.nextQuery = d.engine.within(min(maxTakeoverDelay, cmp.Or(before.timers, d.timers).QueryResponseInterval/4))
	}
	d.setPruning(mode != QuerierOff || d.elected.portContext != nil)
	d.schedule()
}

func (d *domain) adoptVariables() {
	d.timers = d.settings.Timers
	if heard := &d.elected; heard.portContext != nil {
		d.timers.Robustness = heard.timers.Robustness
		d.timers.QueryInterval = heard.timers.QueryInterval
		d.timers.QueryResponseInterval = heard.timers.QueryResponseInterval
	}
	d.discovery.SetQueryVariables(d.timers.QueryInterval, d.timers.Robustness)

	// RFC 9776 section 7.3.1: the oldest version among the routers holds.
	version := wire.IGMPv3
	for i := range d.queriers {
		version = min(version, d.queriers[i].version)
	}
	fixed := [...]wire.Version{d.settings.IGMPVersion, d.settings.MLDVersion}[d.family]
	if version = cmp.Or(fixed, version); version != d.version {
		d.version = version
		d.reporter.cancel() // RFC 9776 section 7.2.1
	}
}

func (d *domain) runElection() {
	now := d.engine.now
	hadReal := d.hasRealQuerier()
	live := slices.DeleteFunc(d.queriers, func(q querier) bool { return q.expires.due(now) })
	if len(live) != len(d.queriers) {
		d.queriers = live
		d.outlived = d.outlived || hadReal && !d.hasRealQuerier()
		d.elect()
	}
	if !d.nextQuery.due(now) {
		return
	}
	response := d.timers.QueryResponseInterval
	if !d.querying {
		d.querying, d.queryingSince = true, now
		d.startupQueries = d.timers.startupQueryCount()
		d.tell(Event{Kind: QuerierChanged, Self: true})
		// The memberships are close to expiring when a querier has fallen silent.
		response = d.quickResponse()
		for _, pc := range d.portContexts {
			// A snooping switch behind the port has kept its hosts' answers until now.
			if pc.learnedAt != stopped {
				pc.setLearnedAt(max(pc.learnedAt, now.add(response+answerSlack)))
			}
		}
	}
	d.noteGeneralQuery(response)
	for _, pc := range d.portContexts {
		if !d.starting && pc.queryAt == stopped {
			pc.sendGeneralQuery(response)
		}
	}
	d.reporter.answerAll(response)
	d.starting = false
	d.nextQuery = now.add(d.timers.QueryInterval)
	if d.startupQueries = max(0, d.startupQueries-1); d.startupQueries > 0 {
		d.nextQuery = now.add(d.timers.startupQueryInterval())
	}
	d.schedule()
}
