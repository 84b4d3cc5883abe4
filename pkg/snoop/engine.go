package snoop

import (
	"hash/maphash"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

// Engine snoops on one bridge. It is not safe for concurrent use.
type Engine struct {
	config Config
	random *rand.Rand
	epoch  time.Time
	now    instant
	timers schedule
	// pace is the limit of PaceTimers.
	pace int

	ports      map[PortID]*port
	domains    map[domainKey]*domain
	interfaces map[uint16]Interface
	// localGroups holds, by VLAN and sorted, what the box has joined.
	localGroups map[uint16][]netip.Addr
	usage       usage
	// largestMaxGroups is the highest MaxGroups of any port.
	largestMaxGroups int
	stopping         bool

	checkpoints checkpoints

	bench    workbench
	out      output
	seed     maphash.Seed
	received wire.Message
	sorted   []netip.Addr
	passed   []wire.Record
}

// New returns an engine without ports. It draws its delays from random.
func New(now time.Time, config Config, random *rand.Rand) *Engine {
	return &Engine{
		config:      config,
		random:      random,
		epoch:       now.Add(-1),
		now:         1,
		ports:       map[PortID]*port{},
		domains:     map[domainKey]*domain{},
		interfaces:  map[uint16]Interface{},
		localGroups: map[uint16][]netip.Addr{},
		seed:        maphash.MakeSeed(),
	}
}

// Configure changes the configuration and keeps what was learned.
func (e *Engine) Configure(now time.Time, config Config) {
	e.Advance(now)
	maxGroupsChanged := config.MaxGroups != e.config.MaxGroups
	roleChanged := config.Passive != e.config.Passive
	mvr := e.config.MVR
	e.config = config
	for _, d := range e.sortedDomains() {
		if d.configure(maxGroupsChanged); roleChanged {
			d.changeRole()
		}
		d.configureMVR(&mvr)
	}
}

// SetInterface describes the box in one VLAN. Call it before the VLAN's first
// port is set, since the engine sends its frames from these addresses.
func (e *Engine) SetInterface(now time.Time, vlan uint16, iface Interface) {
	e.Advance(now)
	e.interfaces[vlan] = iface
	for _, family := range families {
		if d := e.domains[domainKey{vlan, family}]; d != nil {
			d.readInterface()
		}
	}
}

// PaceTimers keeps a whole table from expiring in one go. Once the timers have changed so many
// memberships, the others stay overdue until after the next Flush. Zero, the default, is no limit.
func (e *Engine) PaceTimers(memberships int) { e.pace = memberships }

// Advance runs the timers up to now. Every method that takes the time does so
// too, but for Receive, Seen and Sent.
func (e *Engine) Advance(now time.Time) {
	target := instant(now.Sub(e.epoch))
	for len(e.timers) > 0 && e.timers[0].at <= target && (e.pace <= 0 || e.out.byTimers < e.pace) {
		next, before := e.timers[0], len(e.out.memberships)
		e.timers.cancel(next.who)
		e.now = max(e.now, next.at)
		next.who.wake()
		e.out.byTimers += len(e.out.memberships) - before
		e.bench.tidy()
	}
	e.bench.tidy()
	e.now = max(e.now, target)
}

// Deadline returns when to call Advance next, if ever. Call it after Flush.
func (e *Engine) Deadline() (time.Time, bool) {
	if len(e.timers) == 0 {
		return time.Time{}, false
	}
	return e.timeOf(e.timers[0].at), true
}

// Relearn floods a port and asks its listeners again. Call it when frames from
// the port may have been lost.
func (e *Engine) Relearn(now time.Time, id PortID) {
	e.Advance(now)
	if p := e.ports[id]; p != nil {
		p.relearn()
	}
}

// RelearnAll is Relearn for every port, for a change of topology or after the
// engine has not been served. Timers that fell due meanwhile run once, now.
func (e *Engine) RelearnAll(now time.Time) {
	e.now = e.instantOf(now)
	for _, d := range e.sortedDomains() {
		for _, pc := range d.portContexts {
			pc.learn()
			pc.recheckKeptAlive()
		}
	}
	e.Advance(now)
}

// Clear asks every listener again and forgets the memberships that none
// confirms. Routers are kept, since some cannot be asked. A passive engine forgets the listeners at once.
func (e *Engine) Clear(now time.Time) {
	e.Advance(now)
	for _, d := range e.sortedDomains() {
		d.departures = departures{}
		for _, pc := range d.portContexts {
			pc.clear()
		}
	}
}

// Stop sends the Terminations and delayed leaves that are due when the engine goes out of service.
func (e *Engine) Stop(now time.Time) {
	e.Advance(now)
	e.stopping = true
	for _, d := range e.sortedDomains() {
		d.configureDiscovery()
		for _, pc := range d.portContexts {
			pc.endDelaysBy(e.now)
		}
	}
}

func (e *Engine) instantOf(t time.Time) instant { return max(e.now, instant(t.Sub(e.epoch))) }

func (e *Engine) timeOf(t instant) time.Time {
	if t == stopped {
		return time.Time{}
	}
	return e.epoch.Add(time.Duration(t))
}

// within returns a random instant in the coming span of time.
func (e *Engine) within(span time.Duration) instant {
	return e.now + 1 + instant(e.random.Int64N(max(1, int64(span))))
}

func (e *Engine) sortedDomains() []*domain {
	return slices.SortedFunc(maps.Values(e.domains), func(a, b *domain) int { return a.compare(b.domainKey) })
}
