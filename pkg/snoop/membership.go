package snoop

import (
	"net/netip"
	"slices"
	"sort"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

// membership is the group record of RFC 9776 section 6.2.1 on one port, with
// the listeners that asked for it. Most of the time it is packed, so a new field needs a line in packed.go.
type membership struct {
	cell         cell
	nextUnpacked *membership // on its page
	held         bool        // by the workbench
	// listenersSources is what the listeners' lists were unpacked into.
	listenersSources []netip.Addr

	// detail is what the membership counts for in usage.detail.
	detail      int32
	portContext *portContext
	group       netip.Addr

	// groupTimer runs in EXCLUDE mode and is stopped in INCLUDE mode.
	groupTimer instant
	sources    []source // sorted
	listeners  []listener
	// digest stands for the Entry that the caller last got; zero for none.
	digest uint64
	rare   rareTimers

	charge  charge
	static  bool
	adopted bool
	// narrowed tells that a leave was taken at its word, ahead of the timers.
	narrowed bool
	// widened tells that sources were given up at a limit.
	widened bool
	// left keeps an expiry that follows a leave from being told as news.
	left  bool
	saved saved
}

// rareTimers are those that most memberships never need.
type rareTimers struct {
	v1Host, v2Host instant // the Older Host Present timers
	// untracked runs while a listener may be missing from the list.
	untracked    instant
	nextQuery    instant
	groupQueries int
	// leaver has left, and gets its unicast copies until leaverUntil.
	leaver      wire.MAC
	leaverUntil instant
}

func (r *rareTimers) timers() [5]*instant {
	return [...]*instant{&r.v1Host, &r.v2Host, &r.untracked, &r.leaverUntil, &r.nextQuery}
}

// source is a source record. In EXCLUDE mode, one whose timer is stopped is blocked.
type source struct {
	address netip.Addr
	timer   instant
	queries int
}

func (m *membership) now() instant    { return m.portContext.domain.engine.now }
func (m *membership) timers() *Timers { return &m.portContext.domain.timers }

// learned reports whether there is more to the membership than configuration.
func (m *membership) learned() bool {
	return m.groupTimer != stopped || len(m.sources) > 0 || len(m.listeners) > 0
}

// version returns the Group Compatibility Mode.
func (m *membership) version() wire.Version {
	switch {
	case m.rare.v1Host != stopped:
		return wire.IGMPv1
	case m.rare.v2Host != stopped:
		return wire.IGMPv2
	default:
		return wire.IGMPv3
	}
}

// slow reports whether listeners may take 10 s to answer, whatever a query asks.
// An IGMPv1 listener outlasts its compatibility mode by just that long.
func (m *membership) slow() bool {
	return min(m.version(), m.portContext.domain.version) == wire.IGMPv1 ||
		slices.ContainsFunc(m.listeners, func(l listener) bool { return l.version == wire.IGMPv1 })
}

// hear handles one record from a host. The sources are sorted.
func (m *membership) hear(host listener, kind wire.RecordType, sources []netip.Addr) {
	if kind != wire.BlockOldSources {
		m.dropAssumption()
	}
	if m.adopted && m.portContext.learnedAt != stopped {
		// The port is flooded until all have answered, so the guess can give way to the facts.
		m.groupTimer, m.sources, m.rare = stopped, nil, rareTimers{}
	}
	if m.adopted && kind == wire.ModeIsInclude && !m.portContext.policy.FastLeave {
		// A late answer wants less than was guessed. Ask whether anyone else wants the rest.
		m.queryGroup()
	}
	m.adopted = m.adopted && kind != wire.ModeIsInclude && kind != wire.ModeIsExclude && m.learned()
	m.track(host, kind, sources)
	if m.portContext.policy.FastLeave && (kind == wire.ChangeToInclude || kind == wire.BlockOldSources) {
		m.portContext.count(PolicyFastLeave)
	}

	// RFC 9776 sections 7.3.1 and 7.3.2.
	if kind <= wire.ModeIsExclude {
		m.noteVersion(host.version, m.now().add(m.timers().olderHostPresentInterval()))
	}
	switch older := m.version() != wire.IGMPv3 || m.slow(); {
	case older && kind == wire.BlockOldSources:
	case older && kind == wire.ChangeToExclude:
		m.apply(kind, nil)
	case m.slow() && kind == wire.ChangeToInclude && !m.portContext.policy.FastLeave:
		// The leave is ignored, but the sources are wanted when the old host is gone.
		m.apply(wire.AllowNewSources, sources)
	default:
		m.apply(kind, sources)
	}
	m.wake()
}

// noteVersion runs an Older Host Present timer at least until some time.
func (m *membership) noteVersion(version wire.Version, until instant) {
	if version == wire.IGMPv3 {
		return
	}
	timer := &m.rare.v2Host
	if version == wire.IGMPv1 {
		timer = &m.rare.v1Host
	}
	*timer = max(*timer, until)
}

// apply is the tables of RFC 9776 sections 6.4.1 and 6.4.2. The state is
// INCLUDE(A) with a record of B, or EXCLUDE(X,Y) with a record of A.
func (m *membership) apply(kind wire.RecordType, record []netip.Addr) {
	gmi := m.now().add(m.timers().groupMembershipInterval())
	include := m.groupTimer == stopped
	switch {
	case kind == wire.ModeIsInclude, kind == wire.AllowNewSources:
		m.setTimers(record, gmi) // (B)=GMI, or (A)=GMI

	case include && kind == wire.ModeIsExclude: // EXCLUDE(A*B, B-A)
		m.addSources(record, stopped) // (B-A)=0
		m.keepSources(record)         // Delete(A-B)
		m.groupTimer = gmi
	case include && kind == wire.BlockOldSources: // INCLUDE(A)
		m.querySources(only(record)) // Q(G, A*B)
	case include && kind == wire.ChangeToExclude: // EXCLUDE(A*B, B-A)
		m.addSources(record, stopped) // (B-A)=0
		m.keepSources(record)         // Delete(A-B)
		m.querySources(only(record))  // Q(G, A*B)
		m.groupTimer = gmi
	case include && kind == wire.ChangeToInclude: // INCLUDE(A+B)
		m.setTimers(record, gmi)       // (B)=GMI
		m.querySources(allBut(record)) // Q(G, A-B)

	case kind == wire.ModeIsExclude: // EXCLUDE(A-Y, Y*A)
		m.addSources(record, gmi) // (A-X-Y)=GMI
		m.keepSources(record)     // Delete(X-A), Delete(Y-A)
		m.groupTimer = gmi
	case kind == wire.BlockOldSources: // EXCLUDE(X+(A-Y), Y)
		m.addSources(record, m.groupTimer) // (A-X-Y)=Group Timer
		m.querySources(only(record))       // Q(G, A-Y)
	case kind == wire.ChangeToExclude: // EXCLUDE(A-Y, Y*A)
		m.addSources(record, m.groupTimer) // (A-X-Y)=Group Timer
		m.keepSources(record)              // Delete(X-A), Delete(Y-A)
		m.querySources(only(record))       // Q(G, A-Y)
		m.groupTimer = gmi
	case kind == wire.ChangeToInclude: // EXCLUDE(X+A, Y-A)
		m.setTimers(record, gmi)       // (A)=GMI
		m.querySources(allBut(record)) // Q(G, X-A)
		m.queryGroup()                 // Q(G)
	}
}

func compareSource(s source, address netip.Addr) int { return s.address.Compare(address) }

// addSources adds records for those sources that have none.
func (m *membership) addSources(addresses []netip.Addr, timer instant) {
	known := len(m.sources)
	for _, address := range addresses {
		if _, found := slices.BinarySearchFunc(m.sources[:known], address, compareSource); !found {
			m.sources = append(m.sources, source{address: address, timer: timer})
		}
	}
	if known > 0 && len(m.sources) > known {
		sort.Slice(m.sources, func(i, j int) bool { return m.sources[i].address.Less(m.sources[j].address) })
	}
}

func (m *membership) setTimers(addresses []netip.Addr, timer instant) {
	m.addSources(addresses, timer)
	for _, address := range addresses {
		i, _ := slices.BinarySearchFunc(m.sources, address, compareSource)
		m.sources[i].timer = timer
	}
}

func (m *membership) keepSources(addresses []netip.Addr) {
	m.sources = slices.DeleteFunc(m.sources, func(s source) bool { return !listed(addresses, s.address) })
}

// requested returns what RFC 9776 section 6.3 would forward. Its list is
// appended to the empty buffer.
func (m *membership) requested(buffer []netip.Addr) filter {
	f := only(buffer)
	if m.groupTimer != stopped {
		f.mode = Exclude
	}
	for _, s := range m.sources {
		if (s.timer == stopped) == (f.mode == Exclude) {
			f.sources = append(f.sources, s.address)
		}
	}
	return f
}

// wanted returns what the port's hosts are to get.
func (m *membership) wanted(buffer []netip.Addr) filter {
	f := m.requested(buffer)
	if m.narrowed && m.tracked() {
		f = f.intersect(m.listenersWant())
	}
	if m.portContext.policy.Sticky {
		f = f.union(m.listenersWant())
	}
	return f
}

// wake runs the timers that are due, RFC 9776 sections 6.3 and 6.5 among them.
func (m *membership) wake() {
	m.catchUp()
	now, was := m.now(), m.learned()
	ranOut := m.groupTimer.due(now)
	if ranOut {
		m.groupTimer = stopped
	}
	for i := range m.sources {
		if s := &m.sources[i]; s.timer.due(now) {
			s.timer, s.queries, ranOut = stopped, 0, true
		}
	}
	if ranOut && m.groupTimer == stopped {
		m.sources = slices.DeleteFunc(m.sources, func(s source) bool { return s.timer == stopped })
		m.adopted, m.widened = m.adopted && len(m.sources) > 0, false
	}
	if ranOut && m.portContext.policy.Sticky && len(m.listeners) > 0 {
		m.portContext.count(PolicyStickyKept)
	}
	m.runListeners(ranOut)
	m.runRareTimers()
	if was && !m.learned() && !m.left {
		m.portContext.tell(Event{Kind: Expired, Group: m.group})
	}
	m.changed()
}

func (m *membership) runRareTimers() {
	r, now := &m.rare, m.now()
	for _, timer := range [...]*instant{&r.v1Host, &r.v2Host, &r.untracked, &r.leaverUntil} {
		if timer.due(now) {
			*timer = stopped
		}
	}
	if r.leaverUntil == stopped {
		r.leaver = wire.MAC{}
	}
	if r.nextQuery.due(now) {
		m.sendQueries()
	}
}

// changed brings the schedule, the usage and the output up to date.
func (m *membership) changed() {
	if !m.learned() {
		m.rare, m.adopted, m.narrowed, m.widened = rareTimers{}, false, false, false
	}
	m.account()
	at := m.groupTimer
	for i := range m.sources {
		at = earliest(at, m.sources[i].timer)
	}
	if !m.portContext.policy.Sticky {
		for i := range m.listeners {
			at = earliest(at, earliest(m.listeners[i].askAt, m.listeners[i].expires))
		}
	}
	for _, timer := range m.rare.timers() {
		at = earliest(at, *timer)
	}
	m.cell.setTimer(at)
	m.cell.touch()
}

// forget drops all that was learned.
func (m *membership) forget() {
	m.dropDelayed()
	m.dropListeners(func(*listener) bool { return true })
	m.groupTimer, m.sources = stopped, nil
	m.changed()
}

// dropAnySource keeps only the listeners that name their sources.
func (m *membership) dropAnySource() {
	if m.widened || m.isAssumed() || m.listenersWant().mode == Include {
		return // the first two stand for sources that are not known
	}
	m.dropListeners(func(l *listener) bool { return l.mode == Exclude })
	m.groupTimer, m.sources = stopped, nil
	m.rare.v1Host, m.rare.v2Host = stopped, stopped
	for i := range m.listeners {
		m.extendTimers(&m.listeners[i], m.listeners[i].expires)
	}
	m.changed()
}

// Adopt takes over a membership from an earlier snooper. It lasts for a Group
// Membership Interval, unless reports replace it. An empty entry is ignored.
func (e *Engine) Adopt(now time.Time, entry Entry) {
	e.Advance(now)
	if pc := e.portContext(entry.Port, entry.VLAN, wire.FamilyOf(entry.Group)); pc != nil {
		pc.adopt(entry.Group, filter{entry.Mode, sortedSet(nil, entry.Sources)}, pc.domain.timers.groupMembershipInterval())
	}
}

func (pc *portContext) adopt(group netip.Addr, wanted filter, life time.Duration) {
	if m := pc.member(group); m != nil && m.learned() || wanted.empty() || !wire.IsGroup(group) || alwaysFlooded(group) {
		return
	}
	if !pc.policy.Permits(&pc.domain.settings, group) || pc.makeRoom(group) != 0 {
		return
	}
	m := pc.membership(group)
	until := m.now().add(life)
	m.adopted = true
	if wanted.mode == Include {
		m.addSources(wanted.sources, until)
	} else {
		m.addSources(wanted.sources, stopped)
		m.groupTimer = until
	}
	m.loseTrack(until)
	m.changed()
}
