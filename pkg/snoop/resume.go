package snoop

import (
	"bufio"
	"encoding/hex"
	"errors"
	"io"
	"math"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

// askWithin is how long the caller of Resume may wait to Ask.
const askWithin = 3 * time.Second

var errDamagedCheckpoint = errors.New("the checkpoint is damaged")

// Resume carries on from the checkpoint of an earlier engine, which may be empty. Call it
// once, after the ports are set and before the next Flush. From then on, each Actions has the
// lines that keep a new checkpoint current; the first has a whole one.
//
// A port is unbroken if every frame that the earlier engine missed will be passed to Receive.
// Then it is not flooded; Ask it within 3 s. The others are learned afresh, and keep only their deaf
// listeners. If the checkpoint is damaged, which the error tells, all ports are learned afresh.
func (e *Engine) Resume(now time.Time, checkpoint string, unbroken func(PortID) bool) error {
	return e.ResumeFrom(now, func() io.Reader { return strings.NewReader(checkpoint) }, unbroken)
}

// ResumeFrom is Resume without the whole text in memory. It reads the checkpoint twice, and
// calls open for each time. One that cannot be read to its end counts as damaged.
func (e *Engine) ResumeFrom(now time.Time, open func() io.Reader, unbroken func(PortID) bool) error {
	e.Advance(now)
	told := len(e.out.Events)
	r := resumption{engine: e, roles: map[*domain]role{}, learned: map[*portContext]learnedPort{}}
	r.each(open(), r.readPlace)
	for pc := range r.learned {
		if role, known := r.roles[pc.domain]; r.damaged || !unbroken(pc.port.ID) || !known || role.lists != pc.domain.lists {
			delete(r.learned, pc)
		}
	}
	for _, d := range e.sortedDomains() {
		r.resumeRole(d)
	}
	r.each(open(), func(kind string, d *domain, f *fields) {
		r.resumeMembership(kind, d, f)
		e.out.Events = e.out.Events[:told] // or they would outweigh the table
	})
	e.checkpoints.on = true
	for pc := range e.allPortContexts() {
		if port, resumed := r.learned[pc]; resumed && !r.damaged {
			pc.resume(&port)
		}
		pc.assumeLocalGroups()
		pc.domain.resave()
		pc.resave()
		pc.touchAll()
	}
	e.out.Events = e.out.Events[:told] // none of it is news
	if r.damaged {
		return errDamagedCheckpoint
	}
	return nil
}

// Ask sends a port a general query out of turn, without flooding it.
func (e *Engine) Ask(now time.Time, id PortID) {
	e.Advance(now)
	if p := e.ports[id]; p != nil {
		for _, pc := range p.sortedPortContexts() {
			pc.ask()
		}
	}
}

// resumption is the latest line of each domain and port context.
type resumption struct {
	engine  *Engine
	roles   map[*domain]role
	learned map[*portContext]learnedPort
	damaged bool
}

type role struct {
	lists              uint32
	querying, outlived bool
	queriers           []querier
}

type learnedPort struct {
	tracked, advertised bool
	queriedFrom         netip.Addr
	evidence            []evidence
}

// each passes on the lines of the domains that still exist. A last line that a crash cut short is left out.
func (r *resumption) each(checkpoint io.Reader, read func(kind string, d *domain, f *fields)) {
	f, lines := new(fields), bufio.NewReader(checkpoint)
	for {
		text, err := lines.ReadString('\n')
		if err != nil {
			r.damaged = r.damaged || !errors.Is(err, io.EOF)
			return
		}
		*f = fields{rest: text[:len(text)-1]}
		kind, vlan := f.next(), uint16(f.number(0, math.MaxUint16))
		f.family = wire.Family(f.number(0, 1))
		if d := r.engine.domains[domainKey{vlan, f.family}]; d != nil && !f.damaged {
			read(kind, d, f)
			r.engine.bench.tidy()
		}
		r.damaged = r.damaged || f.damaged
	}
}

func (r *resumption) readPlace(kind string, d *domain, f *fields) {
	switch kind {
	case "d":
		found := role{lists: uint32(f.number(0, math.MaxUint32)), querying: f.flag(), outlived: f.flag()}
		for f.more() {
			q := querier{portContext: f.portContext(d), identity: identity{f.address(), f.mac()}, version: f.version(), standIn: f.flag(), timers: d.settings.Timers}
			q.timers.Robustness, q.timers.QueryInterval, q.timers.QueryResponseInterval = int(f.number(1, math.MaxInt16)), f.span(), f.span()
			if q.portContext != nil && q.portContext.policy.Router != RouterNever && len(found.queriers) < maxQueriers {
				found.queriers = append(found.queriers, q)
			}
		}
		r.roles[d] = found
	case "p":
		pc := f.portContext(d)
		if delete(r.learned, pc); pc == nil || !f.more() {
			return
		}
		found := learnedPort{tracked: f.flag(), advertised: f.flag(), queriedFrom: f.addressOrNone()}
		for f.more() {
			kind := Evidence(f.number(1, int64(EvidenceAdopted)))
			found.evidence = append(found.evidence, evidence{kind: kind, standIn: f.flag(), address: f.addressOrNone(), life: f.span()})
		}
		r.learned[pc] = found
	case "m":
	default:
		f.damaged = true
	}
}

// resumeRole takes up the election where it was, unless it is old news.
func (r *resumption) resumeRole(d *domain) {
	found, now, recent := r.roles[d], d.engine.now, false
	for _, pc := range d.portContexts {
		_, resumed := r.learned[pc]
		recent = recent || resumed
	}
	if !recent {
		return
	}
	for _, q := range found.queriers {
		q.expires = now.add(q.timers.otherQuerierPresentInterval())
		d.queriers = append(d.queriers, q)
	}
	d.outlived = found.outlived
	if d.elect(); found.querying && d.nextQuery != stopped {
		// Each port is about to be asked, which opens the series.
		d.querying, d.queryingSince, d.starting, d.nextQuery = true, now, false, now.add(d.timers.QueryInterval)
	}
}

func (r *resumption) resumeMembership(kind string, d *domain, f *fields) {
	if kind != "m" {
		return
	}
	pc, group := f.portContext(d), f.address()
	if f.damaged = f.damaged || !wire.IsGroup(group) || alwaysFlooded(group); pc == nil || f.damaged {
		return
	}
	if m := pc.member(group); m != nil {
		m.forget()
	}
	if !f.more() {
		return
	}
	_, resumed := r.learned[pc]
	guessed, version, wanted := f.flag(), f.version(), f.filter()
	now := d.engine.now
	expires := now.add(d.timers.groupMembershipInterval())
	for f.more() {
		l := listener{mac: f.mac(), address: pack(f.address()), version: f.version(), traits: traits(f.number(0, math.MaxUint8)) & (savedTraits | hasLeft), heard: now - 1, expires: expires}
		if l.setFilter(f.filter()); !f.damaged && (resumed || l.has(keptAlive)) {
			pc.resumeListener(groupListener{group, l})
		}
	}
	if resumed && !f.damaged {
		pc.resumeUnknownListeners(group, wanted, version, guessed)
	}
}

func (pc *portContext) resumeListener(gl groupListener) {
	if gl.has(hasLeft) {
		pc.resumeDelayed(gl)
		return
	}
	pc.addWithoutReport(gl)
	if h := pc.host(gl.mac); h != nil && gl.has(answered) {
		h.answersOlder = h.answersOlder || gl.version != wire.IGMPv3
		pc.port.noteAnswerer(gl.mac)
	}
}

// resumeUnknownListeners keeps what no listed listener wants: a guess, or what a leave has put in question.
func (pc *portContext) resumeUnknownListeners(group netip.Addr, wanted filter, version wire.Version, guessed bool) {
	d := pc.domain
	life := askWithin + max(d.quickResponse(), d.timers.lastMemberQueryTime()) + answerSlack
	if guessed || version == wire.IGMPv1 {
		life = d.timers.groupMembershipInterval()
	}
	until := d.engine.now.add(life)
	pc.adopt(group, wanted, life)
	m := pc.member(group)
	if m == nil || !m.learned() {
		return
	}
	if m.noteVersion(version, until); guessed {
		m.loseTrack(until)
	}
	if len(m.listeners) > 0 && !m.listenersWant().equal(wanted) && (wanted.mode == Include || guessed || !d.settings.refusesAnySource(group)) {
		m.extendTimers(&listener{version: wire.IGMPv3, mode: wanted.mode, sources: wanted.sources}, until)
	}
	m.changed()
}

// resume ends the learning that SetPort began.
func (pc *portContext) resume(port *learnedPort) {
	d, now := pc.domain, pc.domain.engine.now
	if pc.port.overloaded {
		return
	}
	if port.advertised {
		// It stands for the MRD neighbours until they answer the Solicitation.
		port.evidence = append(port.evidence, evidence{kind: EvidenceAdopted, life: d.timers.otherQuerierPresentInterval()})
	}
	if pc.policy.Router != RouterNever && len(port.evidence) > 0 {
		pc.evidence = port.evidence[:min(len(port.evidence), maxEvidence)]
		for i := range pc.evidence {
			pc.evidence[i].renew(now)
		}
		pc.setRouter(true)
	}
	if d.querying && port.queriedFrom == d.ownAddress() {
		pc.openedAt = now.add(-2 * d.timers.otherQuerierPresentInterval())
		d.queryingSince = pc.openedAt
	}
	pc.learning, pc.queriedFrom = learning{queried: true, tracked: port.tracked}, port.queriedFrom
	pc.touch()
	pc.schedule()
}

// fields is a line that is being read. After a fault it yields harmless values.
type fields struct {
	rest    string
	family  wire.Family
	damaged bool
}

func (f *fields) more() bool { return f.rest != "" && !f.damaged }

func (f *fields) next() (field string) {
	field, f.rest, _ = strings.Cut(f.rest, " ")
	return field
}

func (f *fields) number(least, most int64) int64 {
	n, err := strconv.ParseInt(f.next(), 10, 64)
	if err != nil || n < least || n > most {
		f.damaged = true
		return least
	}
	return n
}

func (f *fields) flag() bool { return f.number(0, 1) == 1 }

func (f *fields) version() wire.Version {
	return wire.Version(f.number(int64(wire.IGMPv1), int64(wire.IGMPv3)))
}

func (f *fields) span() time.Duration { return time.Duration(f.number(1, math.MaxInt64)) }

func (f *fields) portContext(d *domain) *portContext {
	return d.engine.portContext(PortID(f.number(1, math.MaxUint32)), d.vlan, d.family)
}

func (f *fields) mac() (mac wire.MAC) {
	raw, err := hex.AppendDecode(mac[:0], []byte(f.next()))
	f.damaged = f.damaged || err != nil || len(raw) != len(mac)
	return mac
}

func (f *fields) addressOrNone() netip.Addr {
	if rest, none := strings.CutPrefix(f.rest, "-"); none {
		f.rest = strings.TrimPrefix(rest, " ")
		return netip.Addr{}
	}
	return f.address()
}

func (f *fields) address() netip.Addr {
	a, err := netip.ParseAddr(f.next())
	f.damaged = f.damaged || err != nil || wire.FamilyOf(a) != f.family || a.Zone() != ""
	return a
}

func (f *fields) filter() filter {
	found := filter{mode: FilterMode(f.number(0, 1))}
	for n := f.number(0, math.MaxInt32); n > 0 && !f.damaged; n-- {
		found.sources = append(found.sources, f.address())
	}
	found.sources = sortedSet(found.sources[:0], found.sources)
	return found
}
