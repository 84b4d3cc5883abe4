package snoop

import (
	"net/netip"
	"slices"

	"github.com/snoopd/snoopd/pkg/wire"
)

// Where RFC 9776 section 4.2.15 and RFC 2236 section 9 send reports and leaves, and their IPv6 twins.
var (
	allV3Routers = [2]netip.Addr{netip.MustParseAddr("224.0.0.22"), netip.MustParseAddr("ff02::16")}
	allRouters   = [2]netip.Addr{netip.MustParseAddr("224.0.0.2"), netip.MustParseAddr("ff02::2")}
)

// verdict is what became of a record.
type verdict uint8

const (
	learned   verdict = iota // the engine can speak for it
	unlearned                // a router has to hear it from the host
	withheld                 // it must not go upstream
)

// hearReport learns from a report or leave of any version, and relays it.
func (l *link) hearReport(message *wire.Message, frame Frame) {
	d, e := l.domain, l.domain.engine
	if !l.admits(message) {
		return
	}
	l.followReport(message.SourceMAC)
	l.heardFrom(message.SourceMAC)
	d.noteListener(l, message.Source)
	if d.answering(message.Version) && slices.ContainsFunc(message.Records, isCurrentState) {
		l.port.noteAnswerer(message.SourceMAC)
	}

	// RFC 9776 section 7.3.2 translates the older messages.
	records := message.Records
	if message.Type == wire.Leave {
		records = []wire.Record{{Type: wire.ChangeToInclude, Group: message.Group}}
	} else if message.Version != wire.IGMPv3 {
		records = []wire.Record{{Type: wire.ModeIsExclude, Group: message.Group}}
	}
	change := message.Type == wire.Leave || message.Version != wire.IGMPv3 && (!d.answering(message.Version) || !l.knows(message))
	proxied := d.settings.Reports == ReportsProxy && !l.router
	var unproxied []wire.Record
	e.passed = e.passed[:0]
	for _, record := range records {
		l.anticipateHello(message.Source, record)
		outcome := l.hearRecord(message, record)
		if outcome == withheld {
			continue
		}
		e.passed = append(e.passed, record)
		change = change || record.Type >= wire.ChangeToInclude && message.Version == wire.IGMPv3
		if proxied && outcome == unlearned {
			unproxied = append(unproxied, record)
		}
	}

	relay := func(part []wire.Record, among []*link, wanted func(*link) bool) {
		switch {
		case len(part) == 0:
		case len(part) == len(records):
			l.relay(frame, among, wanted)
		default:
			l.relay(rebuilt(frame, message, part), among, wanted)
		}
	}
	if d.local != nil {
		relay(e.passed, []*link{d.local}, func(*link) bool { return true })
	}
	upstream := e.passed
	if proxied {
		upstream = unproxied
	}
	if len(upstream) < len(e.passed) {
		l.count(PolicyProxied)
	}
	relay(upstream, d.audience(change), func(to *link) bool { return !to.port.Local && to.takes(message) })
}

func isCurrentState(record wire.Record) bool {
	return record.Type == wire.ModeIsInclude || record.Type == wire.ModeIsExclude
}

// knows reports whether the sender of an older report listens to its group already.
func (l *link) knows(report *wire.Message) bool {
	m := l.members[report.Group]
	if m == nil {
		return alwaysFlooded(report.Group) // of which no listeners are kept
	}
	return m.find(&listener{mac: report.SourceMAC, address: pack(report.Source)}) != nil
}

// audience returns the links that may want a report; change tells a join or leave from an answer.
func (d *domain) audience(change bool) []*link {
	if d.settings.Reports == ReportsFlood || change && d.searching() {
		return d.links
	}
	return d.routers
}

// takes narrows an audience. An older report would suppress the very answer
// that a link is waiting for, and the Leave of an older listener.
func (l *link) takes(message *wire.Message) bool {
	if l.router {
		return true
	}
	flood := l.domain.settings.Reports == ReportsFlood
	if message.Type == wire.Report && message.Version != wire.IGMPv3 {
		m := l.members[message.Group]
		// IGMPv1 hosts take longer over the link's first query than it waits.
		early := message.Version == wire.IGMPv1 && l.domain.engine.now < l.openedAt.add(probeWait+v1Response)
		if early || l.awaits(message.Group) || !flood && m != nil && m.version() != wire.IGMPv3 {
			return false
		}
	}
	return l.policy.Router != RouterNever || flood
}

// awaits reports whether the link would lose a group for want of an answer.
func (l *link) awaits(group netip.Addr) bool {
	if l.learnedAt != stopped && l.queryAt == stopped {
		return true
	}
	d, m := l.domain, l.members[group]
	soon := d.engine.now.add(max(d.timers.QueryResponseInterval, d.timers.lastMemberQueryTime()))
	return m != nil && m.groupTimer.due(soon)
}

// rebuilt returns a report with only some of its records.
func rebuilt(frame Frame, message *wire.Message, records []wire.Record) Frame {
	report := *message
	report.Records = records
	// What was parsed can be built, and is no longer than it was.
	frame.Data, _ = report.Append(nil)
	return frame
}

// admits applies the defences of RFC 2236 section 10, and counts what is merely irregular.
func (l *link) admits(message *wire.Message) bool {
	d := l.domain
	// IGMPv1 predates Router Alert.
	noAlert := message.NoRouterAlert && message.Version != wire.IGMPv1
	var reason Counter
	switch {
	case d.settings.IgnoreIGMPv1 && message.Version == wire.IGMPv1:
		reason = DropIGMPv1
	case d.settings.RequireRouterAlert && message.NoRouterAlert:
		reason = DropNoRouterAlert
	case d.settings.RequireLocalSource && !d.onLink(message.Source):
		reason = DropOffLink
	}
	if reason != 0 {
		l.refuse(reason, message, Event{Group: message.Group})
		return false
	}
	if noAlert {
		l.count(ToleratedNoRouterAlert)
	}
	if message.Source.IsUnspecified() {
		l.count(ToleratedNoSource)
	}
	destination := message.Group
	if message.Type == wire.Leave {
		destination = allRouters[d.family]
	} else if message.Version == wire.IGMPv3 {
		destination = allV3Routers[d.family]
	}
	if message.Destination != destination {
		l.count(ToleratedWrongDestination)
	}
	return true
}

// onLink accepts a host without an address yet, as RFC 9776 section 4.2.14 demands.
func (d *domain) onLink(source netip.Addr) bool {
	if d.family == wire.IPv6 {
		return source.IsUnspecified() || source.IsLinkLocalUnicast()
	}
	return source.IsUnspecified() || len(d.networks) == 0 || covers(d.networks, source)
}

func (l *link) hearRecord(message *wire.Message, record wire.Record) verdict {
	d, e := l.domain, l.domain.engine
	group := record.Group
	anySource := record.Type == wire.ModeIsExclude || record.Type == wire.ChangeToExclude
	switch {
	case !wire.IsGroup(group):
		l.count(DropInvalidGroup)
		return withheld
	case !l.policy.Permits(&d.settings, group) && !alwaysFlooded(group):
		l.refuse(DropDenied, message, Event{Group: group})
		return withheld
	case record.Type < wire.ModeIsInclude || record.Type > wire.BlockOldSources:
		l.count(DropUnknownRecord)
		return unlearned
	case alwaysFlooded(group), group.IsInterfaceLocalMulticast():
		return learned // there is nothing to keep, and no router needs it
	case (anySource || message.Type == wire.Leave) && covers(d.settings.SSM, group):
		if !d.settings.AnySourceInSSM { // RFC 4604 section 3
			l.refuse(DropAnySourceInSSM, message, Event{Group: group})
			return unlearned
		}
		if anySource {
			l.count(ToleratedAnySourceInSSM)
		}
	}

	joins := anySource || len(record.Sources) > 0 && record.Type != wire.BlockOldSources
	if !joins && (l.members[group] == nil || !l.members[group].learned()) {
		// A leave of nothing. Past the safety limit it may be a leave of what was never learned.
		return l.unlessOverloaded()
	}
	m, outcome := l.roomFor(group, message)
	if m == nil {
		return outcome
	}
	e.sorted = sortedSet(e.sorted[:0], record.Sources)
	m.hear(listener{mac: message.SourceMAC, address: pack(message.Source), version: message.Version}, record.Type, e.sorted)
	if joins {
		l.recall(message.SourceMAC, group, message.Version == wire.IGMPv3 && record.Type <= wire.ModeIsExclude)
	}
	if m.widened {
		return unlearned
	}
	return learned
}

// roomFor returns the membership that a sender joins, or nil and what becomes of its record.
func (l *link) roomFor(group netip.Addr, sender *wire.Message) (*membership, verdict) {
	if m := l.members[group]; m != nil && m.learned() {
		return m, learned
	}
	if reason := l.makeRoom(group); reason == DropMaxGroups {
		l.refuse(reason, sender, Event{Group: group})
		return nil, withheld
	} else if reason != 0 {
		return nil, unlearned
	}
	return l.membership(group), learned
}

func (l *link) unlessOverloaded() verdict {
	if l.port.overloaded {
		return unlearned
	}
	return learned
}
