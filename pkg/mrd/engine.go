package mrd

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

// Engine runs MRD on the ports of one VLAN, in one address family. It is not
// safe for concurrent use.
type Engine struct {
	family   wire.Family
	cfg      Config
	random   *rand.Rand
	networks []netip.Prefix
	clock    clock

	ports   map[uint32]*port
	timers  queue
	actions Actions

	advertising   bool
	queryInterval time.Duration
	robustness    int

	consistency consistency
}

// port is what RFC 4286 calls an interface.
type port struct {
	id       uint32
	index    int     // in Engine.timers
	deadline instant // of its earliest timer

	sent       window // all messages, for MaxMessageRate
	solicitor  solicitor
	advertiser advertiser
	neighbors  []neighbor
}

// New returns an engine that has no ports and does not advertise. It draws its
// delays from random, which engines on one goroutine may share.
func New(family wire.Family, cfg Config, random *rand.Rand) *Engine {
	return &Engine{family: family, cfg: cfg.normalized(), random: random}
}

// Configure replaces the variables. They apply to known neighbours too.
func (e *Engine) Configure(now time.Time, cfg Config) {
	e.clock.set(now)
	old := e.cfg
	if e.cfg = cfg.normalized(); e.cfg == old {
		return
	}
	for _, p := range e.sortedPorts() {
		if e.advertising && e.cfg.AdvertisementInterval < old.AdvertisementInterval {
			p.advertiser.next = min(p.advertiser.next, e.nextPeriod())
		}
		e.schedule(p)
	}
}

// AddPort starts MRD on a port that has become usable: it solicits, and sends
// the initial Advertisements if the engine advertises. For a known port it does
// so again, and keeps the neighbours.
func (e *Engine) AddPort(now time.Time, id uint32) {
	e.clock.set(now)
	p := e.ports[id]
	if p == nil {
		p = &port{id: id, index: notQueued, solicitor: solicitor{next: never}, advertiser: advertiser{next: never}}
		if e.ports == nil {
			e.ports = make(map[uint32]*port)
		}
		e.ports[id] = p
	}
	e.startSoliciting(p)
	if e.advertising {
		e.startAdvertising(p)
	}
	e.schedule(p)
}

// RemovePort forgets a port that can no longer carry frames, and reports its
// neighbours as gone.
func (e *Engine) RemovePort(id uint32) {
	p := e.ports[id]
	if p == nil {
		return
	}
	for _, n := range p.neighbors {
		e.forget(p, n)
	}
	e.timers.set(p, never)
	delete(e.ports, id)
}

// Deadline returns when Advance next has work, or false if no timer is running.
// Any other method that changes the engine may move it.
func (e *Engine) Deadline() (time.Time, bool) {
	if len(e.timers) == 0 {
		return time.Time{}, false
	}
	return e.clock.time(e.timers[0].deadline), true
}

// Advance runs the timers that are due. A late call sends what is overdue once,
// and does not make up for the periods that it missed.
func (e *Engine) Advance(now time.Time) {
	e.clock.set(now)
	for len(e.timers) > 0 && e.timers[0].deadline <= e.clock.now {
		e.run(e.timers[0])
	}
}

// run does what is due on p. Advertisements go first, so that Solicitations
// cannot use up the rate and let this router's neighbours declare it dead.
func (e *Engine) run(p *port) {
	if e.advertisementDue(p) <= e.clock.now {
		e.advertise(p)
	}
	if e.solicitationDue(p) <= e.clock.now {
		e.solicit(p)
	}
	e.expireNeighbors(p)
	e.schedule(p)
}

// schedule must follow every change to the timers of p.
func (e *Engine) schedule(p *port) {
	deadline := min(e.advertisementDue(p), e.solicitationDue(p))
	for _, n := range p.neighbors {
		deadline = min(deadline, e.expiry(n))
	}
	e.timers.set(p, deadline)
}

// within returns a random time that is less than limit from now.
func (e *Engine) within(limit time.Duration) instant {
	return e.clock.now.add(time.Duration(e.random.Int64N(int64(limit))))
}

// sortedPorts gives a fixed order, so that one seed always gives the same run.
func (e *Engine) sortedPorts() []*port {
	return slices.SortedFunc(maps.Values(e.ports), func(a, b *port) int { return cmp.Compare(a.id, b.id) })
}
