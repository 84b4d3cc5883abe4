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
func (pc *portContext) hearReport(message *wire.Message, frame Frame) {
	d, e := pc.domain, pc.domain.engine
	if !pc.admits(message) {
		return
	}
	pc.followReport(message.SourceMAC)
	pc.heardFrom(message.SourceMAC)
	d.noteListener(pc, message.Source)
	if d.answering(message.Version) && slices.ContainsFunc(message.Records, isCurrentState) {
		pc.port.noteAnswerer(message.SourceMAC)
	}

	// RFC 9776 section 7.3.2 translates the older messages.
	records := message.Records
	if message.Type == wire.Leave {
		records = []wire.Record{{Type: wire.ChangeToInclude, Group: message.Group}}
	} else if message.Version != wire.IGMPv3 {
		records = []wire.Record{{Type: wire.ModeIsExclude, Group: message.Group}}
	}
	change := message.Type == wire.Leave || message.Version != wire.IGMPv3 && (!d.answering(message.Version) || !pc.knows(message))
	proxied := d.settings.Reports == ReportsProxy && !pc.router
	var unproxied []wire.Record
	e.passed = e.passed[:0]
	for _, record := range records {
		e.bench.tidy()
		pc.anticipateHello(message.Source, record)
		outcome := pc.hearMapped(message, record)
		if outcome == withheld || pc.registers(record.Group) {
			continue
		}
		e.passed = append(e.passed, record)
		change = change || record.Type >= wire.ChangeToInclude && message.Version == wire.IGMPv3
		if proxied && outcome == unlearned {
			unproxied = append(unproxied, record)
		}
	}

	relay := func(part []wire.Record, among []*portContext, wanted func(*portContext) bool) {
		switch {
		case len(part) == 0:
		case len(part) == len(records):
			pc.relay(frame, among, wanted)
		default:
			pc.relay(rebuilt(frame, message, part), among, wanted)
		}
	}
	if d.local != nil {
		relay(e.passed, []*portContext{d.local}, func(*portContext) bool { return true })
	}
	upstream := e.passed
	if proxied {
		upstream = unproxied
	}
	if len(upstream) < len(e.passed) {
		pc.count(PolicyProxied)
	}
	relay(upstream, d.reportTargets(change), func(to *portContext) bool { return !to.port.Local && to.takes(message) })
	if change && len(upstream) > 0 {
		d.deferChange(message, pc, frame)
	}
}

func isCurrentState(record wire.Record) bool {
	return record.Type == wire.ModeIsInclude || record.Type == wire.ModeIsExclude
}

// knows reports whether the sender of an older report listens to its group already.
func (pc *portContext) knows(report *wire.Message) bool {
	m := pc.member(report.Group)
	if m == nil {
		return alwaysFlooded(report.Group) // of which no listeners are kept
	}
	return m.find(&listener{mac: report.SourceMAC, address: pack(report.Source)}) != nil
}

// reportTargets returns the ports that may want a report; change tells a join or leave from an answer.
func (d *domain) reportTargets(change bool) []*portContext {
	if d.settings.Reports == ReportsFlood || change && d.searching() {
		return d.portContexts
	}
	return d.withOverlays(d.routers)
}

// takes narrows the reportTargets. An older report would suppress the very answer
// that a port is waiting for, and the Leave of an older listener.
func (pc *portContext) takes(message *wire.Message) bool {
	if pc.router || pc.overlay {
		return true
	}
	flood := pc.domain.settings.Reports == ReportsFlood
	if message.Type == wire.Report && message.Version != wire.IGMPv3 {
		m := pc.member(message.Group)
		if pc.answersDueUntil(message) != stopped || !flood && m != nil && m.version() != wire.IGMPv3 {
			return false
		}
	}
	return pc.policy.Router != RouterNever || flood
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
func (pc *portContext) admits(message *wire.Message) bool {
	d := pc.domain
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
		pc.refuse(reason, message, Event{Group: message.Group})
		return false
	}
	if noAlert {
		pc.count(ToleratedNoRouterAlert)
	}
	if message.Source.IsUnspecified() {
		pc.count(ToleratedNoSource)
	}
	destination := message.Group
	if message.Type == wire.Leave {
		destination = allRouters[d.family]
	} else if message.Version == wire.IGMPv3 {
		destination = allV3Routers[d.family]
	}
	if message.Destination != destination {
		pc.count(ToleratedWrongDestination)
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

func (pc *portContext) hearRecord(message *wire.Message, record wire.Record) verdict {
	d, e := pc.domain, pc.domain.engine
	group := record.Group
	anySource := record.Type == wire.ModeIsExclude || record.Type == wire.ChangeToExclude
	switch {
	case !wire.IsGroup(group):
		pc.count(DropInvalidGroup)
		return withheld
	case !pc.policy.Permits(&d.settings, group) && !alwaysFlooded(group):
		pc.refuse(DropDenied, message, Event{Group: group})
		return withheld
	case record.Type < wire.ModeIsInclude || record.Type > wire.BlockOldSources:
		pc.count(DropUnknownRecord)
		return unlearned
	case alwaysFlooded(group), group.IsInterfaceLocalMulticast():
		return learned // there is nothing to keep, and no router needs it
	case (anySource || message.Type == wire.Leave && !d.settings.maps(group)) && covers(d.settings.SSM, group):
		if !d.settings.AnySourceInSSM { // RFC 4604 section 3
			pc.refuse(DropAnySourceInSSM, message, Event{Group: group})
			return unlearned
		}
		if anySource {
			pc.count(ToleratedAnySourceInSSM)
		}
	}

	joins := anySource || len(record.Sources) > 0 && record.Type != wire.BlockOldSources
	if !joins && !pc.hasLearned(group) {
		// A leave of nothing. Past the safety limit it may be a leave of what was never learned.
		return pc.unlessOverloaded()
	}
	m, outcome := pc.roomFor(group, message)
	if m == nil {
		return outcome
	}
	e.sorted = sortedSet(e.sorted[:0], record.Sources)
	m.hear(listener{mac: message.SourceMAC, address: pack(message.Source), version: message.Version}, record.Type, e.sorted)
	if joins {
		pc.doubtMove(message.SourceMAC, group, message.Version == wire.IGMPv3 && record.Type <= wire.ModeIsExclude)
	}
	if m.widened {
		return unlearned
	}
	return learned
}

func (pc *portContext) hasLearned(group netip.Addr) bool {
	m := pc.member(group)
	return m != nil && m.learned()
}

// roomFor returns the membership that a sender joins, or nil and what becomes of its record.
func (pc *portContext) roomFor(group netip.Addr, sender *wire.Message) (*membership, verdict) {
	m := pc.member(group)
	if m != nil && m.learned() {
		return m, learned
	}
	if reason := pc.makeRoom(group); reason == DropMaxGroups {
		pc.refuse(reason, sender, Event{Group: group})
		return nil, withheld
	} else if reason != 0 {
		return nil, unlearned
	}
	if m == nil {
		m = pc.addMember(group)
	}
	return m, learned
}

func (pc *portContext) unlessOverloaded() verdict {
	if pc.port.overloaded {
		return unlearned
	}
	return learned
}
