package snoop

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/snoopd/snoopd/internal/sorted"
	"github.com/snoopd/snoopd/pkg/wire"
)

const (
	// A large answer goes out in bursts, so that the router's socket keeps up.
	answerBurst = 256
	answerPause = 2 * time.Millisecond

	// The defaults of RFC 9776 section 8.11 and RFC 2236 section 8.10.
	v3UnsolicitedReportInterval = time.Second
	v2UnsolicitedReportInterval = 10 * time.Second
)

// reporter is the host side of the protocols (RFC 9776 section 5), facing the
// router ports. It speaks for the static groups, for the listeners that are
// kept alive, mapped or have just left and, as a proxy, for all hosts.
type reporter struct {
	slot
	domain *domain
	groups map[netip.Addr]*reported

	changed   []*reported // to be merged at the next Flush
	repeating []*reported
	repeatAt  instant
	answering []*reported
	answerAt  instant
	// everything tells that a general query is to be answered at answerAt.
	everything bool
}

// reported is the interface state of one group (RFC 9776 section 3.2).
type reported struct {
	group netip.Addr
	parts []contribution
	state filter

	// The transmissions left of a change of mode, and of each changed source.
	modeReports   int
	sourceReports map[netip.Addr]int
	// asked is what pending queries are about.
	asked filter

	isChanged, isRepeating bool
	// handedBack tells that the latest part went while listeners on its port still want it.
	handedBack bool
}

// A contribution is what the group's membership on one port adds to its state.
type contribution struct {
	from *portContext
	filter
}

// partOf returns the place and the filter of a port's contribution, or -1 and nothing.
func (g *reported) partOf(pc *portContext) (int, filter) {
	for i := 0; g != nil && i < len(g.parts); i++ {
		if g.parts[i].from == pc {
			return i, g.parts[i].filter
		}
	}
	return -1, filter{}
}

// update takes note of what a membership contributes now.
func (r *reporter) update(m *membership) {
	pc := m.portContext
	proxy := r.domain.settings.Reports == ReportsProxy
	part := m.spokenFor().union(m.mapped()).union(m.kept())
	if !proxy && !m.static && part.empty() && len(r.groups) == 0 {
		return
	}
	part = part.union(pc.statics[m.group])
	// Two proxies that spoke for each other's router ports would never let a group go.
	if proxy && !pc.router {
		part = part.union(m.announced())
	}
	r.setPart(m, part, !proxy)
	if g := r.groups[m.group]; g != nil && pc.port.Local && len(g.parts) > 0 {
		r.change(g)
	}
}

func (r *reporter) setPart(m *membership, part filter, mayHandBack bool) {
	g := r.groups[m.group]
	i, before := g.partOf(m.portContext)
	if before.equal(part) {
		return
	}
	if g == nil {
		if r.groups == nil {
			r.groups = map[netip.Addr]*reported{}
		}
		g = &reported{group: m.group}
		r.groups[m.group] = g
	}
	g.handedBack = mayHandBack && part.empty() && !before.intersect(m.listenersWant()).empty()
	switch last := len(g.parts) - 1; {
	case part.empty():
		g.parts[i], g.parts[last] = g.parts[last], contribution{}
		g.parts = g.parts[:last]
	case i < 0:
		g.parts = append(g.parts, contribution{m.portContext, part})
	default:
		g.parts[i].filter = part
	}
	r.change(g)
}

func (r *reporter) change(g *reported) {
	if g.isChanged {
		return
	}
	if out := &r.domain.engine.out; len(r.changed) == 0 {
		out.reporters = append(out.reporters, r)
	}
	g.isChanged = true
	r.changed = append(r.changed, g)
}

// flush merges the changed groups and reports the differences (RFC 9776 section 5.1).
func (r *reporter) flush() {
	var news []*reported
	for _, g := range r.changed {
		g.isChanged = false
		if g.merge(r.boxWants(g.group), r.domain.version, r.domain.timers.Robustness) {
			news = append(news, g)
		}
		r.dropIfDone(g)
	}
	r.changed = reuse(r.changed)
	if len(r.domain.portContexts) > 0 {
		r.reportChanges(news)
	}
}

// boxWants matters since the reporter has the box's addresses: to a switch that tracks listeners, the two are one.
func (r *reporter) boxWants(group netip.Addr) filter {
	if box := r.domain.local; box != nil {
		if m := box.member(group); m != nil && !m.isAssumed() {
			return m.listenersWant()
		}
	}
	return filter{}
}

// merge reports whether the routers have to hear of the new state.
func (g *reported) merge(box filter, version wire.Version, robustness int) bool {
	before := g.state
	g.state = filter{}
	for _, part := range g.parts {
		g.state = g.state.union(part.filter)
	}
	if !g.state.empty() {
		g.state = g.state.union(box)
	}
	switch {
	case g.state.empty() && (g.handedBack || !box.empty()):
		// They speak for themselves, and a switch with fast leave would cut them off.
		g.modeReports, g.sourceReports = 0, nil
		return false
	case g.state.equal(before), version != wire.IGMPv3 && g.state.empty() == before.empty():
		return false
	case version != wire.IGMPv3 && g.state.empty():
		g.modeReports = 1 // RFC 2236 sends one Leave
	case version != wire.IGMPv3, g.state.mode != before.mode:
		g.modeReports, g.sourceReports = robustness, nil
	default:
		if g.sourceReports == nil {
			g.sourceReports = map[netip.Addr]int{}
		}
		for _, source := range g.state.differences(before) {
			g.sourceReports[source] = robustness
		}
	}
	return true
}

// changeRecords returns the next transmission of the group's changes.
func (g *reported) changeRecords() []wire.Record {
	if g.modeReports > 0 {
		g.modeReports--
		return []wire.Record{record(g.group, g.state, wire.ChangeToInclude, wire.ChangeToExclude)}
	}
	allow, block := wire.Record{Type: wire.AllowNewSources, Group: g.group}, wire.Record{Type: wire.BlockOldSources, Group: g.group}
	for _, source := range sorted.Addresses(slices.Collect(maps.Keys(g.sourceReports))) {
		if g.state.passes(source) {
			allow.Sources = append(allow.Sources, source)
		} else {
			block.Sources = append(block.Sources, source)
		}
		if g.sourceReports[source]--; g.sourceReports[source] <= 0 {
			delete(g.sourceReports, source)
		}
	}
	return slices.DeleteFunc([]wire.Record{allow, block}, func(r wire.Record) bool { return len(r.Sources) == 0 })
}

func record(group netip.Addr, f filter, include, exclude wire.RecordType) wire.Record {
	if f.mode == Exclude {
		return wire.Record{Type: exclude, Group: group, Sources: f.sources}
	}
	return wire.Record{Type: include, Group: group, Sources: f.sources}
}

func (g *reported) pending() bool { return g.modeReports > 0 || len(g.sourceReports) > 0 }

func (r *reporter) reportChanges(groups []*reported) {
	d := r.domain
	var records []wire.Record
	for _, g := range groups {
		records = append(records, g.changeRecords()...)
		if g.pending() && !g.isRepeating {
			g.isRepeating = true
			r.repeating = append(r.repeating, g)
		}
		r.dropIfDone(g)
	}
	d.sendRecords(records, true)
	if len(r.repeating) > 0 && r.repeatAt == stopped {
		interval := v2UnsolicitedReportInterval
		if d.version == wire.IGMPv3 {
			interval = v3UnsolicitedReportInterval
		}
		r.repeatAt = d.engine.within(cmp.Or(d.timers.UnsolicitedReportInterval, interval))
	}
	r.schedule()
}

func (r *reporter) dropIfDone(g *reported) {
	if len(g.parts) == 0 && !g.isChanged && !g.pending() && r.groups[g.group] == g {
		delete(r.groups, g.group)
	}
}

// answerAll schedules the answer to a general query (RFC 9776 section 5.2).
func (r *reporter) answerAll(response time.Duration) {
	if len(r.groups) > 0 {
		r.everything = true
		r.answerWithin(response)
	}
}

// answer schedules the answer to a specific query.
func (r *reporter) answer(group netip.Addr, sources []netip.Addr, response time.Duration) {
	g := r.groups[group]
	if g == nil {
		return
	}
	about := only(sources)
	if len(sources) == 0 || len(g.asked.sources) > maxSources {
		about = everySource
	}
	r.queueAnswer(g, about)
	r.answerWithin(response)
}

func (r *reporter) queueAnswer(g *reported, about filter) {
	if g.asked.empty() {
		r.answering = append(r.answering, g)
	}
	g.asked = g.asked.union(about)
}

// answerWithin leaves the last quarter of the response time to the bursts.
func (r *reporter) answerWithin(response time.Duration) {
	r.answerAt = earliest(r.answerAt, r.domain.engine.within(response*3/4))
	r.schedule()
}

func (r *reporter) wake() {
	now := r.domain.engine.now
	if r.repeatAt.due(now) {
		groups := r.repeating
		r.repeating, r.repeatAt = nil, stopped
		for _, g := range groups {
			g.isRepeating = false
		}
		r.reportChanges(groups)
	}
	if r.answerAt.due(now) {
		r.sendAnswers()
	}
	r.schedule()
}

func (r *reporter) sendAnswers() {
	if r.everything {
		r.everything = false
		for _, group := range sorted.Addresses(slices.Collect(maps.Keys(r.groups))) {
			r.queueAnswer(r.groups[group], everySource)
		}
	}
	n := min(len(r.answering), answerBurst)
	var records []wire.Record
	for _, g := range r.answering[:n] {
		if answer := g.state.intersect(g.asked); !answer.empty() {
			records = append(records, record(g.group, answer, wire.ModeIsInclude, wire.ModeIsExclude))
		}
		g.asked = filter{}
	}
	r.domain.sendRecords(records, false)
	r.answering, r.answerAt = r.answering[n:], r.domain.engine.now.add(answerPause)
	if len(r.answering) == 0 {
		r.answering, r.answerAt = nil, stopped
	}
}

func (r *reporter) schedule() { r.domain.engine.timers.set(r, earliest(r.repeatAt, r.answerAt)) }

// cancel drops the pending retransmissions, which were meant for another version.
func (r *reporter) cancel() {
	for _, g := range r.repeating {
		g.modeReports, g.sourceReports, g.isRepeating = 0, nil, false
		r.dropIfDone(g)
	}
	r.repeating, r.repeatAt = nil, stopped
}

// restart forgets all groups without a leave: hosts that speak for themselves again still want them.
func (r *reporter) restart() {
	r.domain.engine.timers.cancel(r)
	*r = reporter{domain: r.domain}
}
