// Package reconcile makes a bridge in the kernel match its plan. It makes no
// system call of its own. Start, drift, a lapse, a reload and the stop are all
// the same steps, towards different plans.
//
// Order is the one safety rule: note what must be undone, write what widens
// forwarding, and only then what narrows it.
package reconcile

import (
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/internal/due"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/internal/undo"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
)

// A step may spend stepBudget, which is a few milliseconds of the kernel's time.
const (
	stepBudget   = 1024
	entryCost    = 1
	routerCost   = 8
	settingsCost = 32
	querierCost  = 64

	longStep = 50 * time.Millisecond
)

// Options are what a Bridge works with.
type Options struct {
	Kernel dataplane.Bridge
	Files  undo.Files
	// Namespace tells the bridge from one of the same name and index elsewhere.
	Namespace uint64
	// Strict makes a port that cannot be attached to at the start an error.
	Strict bool
	Clock  func() time.Time
	Random *rand.Rand
	Log    *slog.Logger
	// Touched, if set, is called when something other than Step brings the deadline forward to now.
	Touched func()
	// Devices, if set, counts those of all served bridges, which share the time for checking them.
	Devices func() int
	// OthersWait, if set, reports whether other bridges have yet to start.
	OthersWait func() bool
	// Publish is shown the engine's events. It must not keep the slice.
	Publish func(now time.Time, topology *ports.Bridge, events []snoop.Event)
}

// Bridge reconciles one bridge. It is not safe for concurrent use. Call Step
// after any other method, and at the deadline.
type Bridge struct {
	Plan *plan.Bridge

	options Options
	kernel  dataplane.Bridge
	log     *slog.Logger
	index   int
	now     time.Time
	budget  int
	// waited tells that the budget went on waiting for the kernel.
	waited bool
	// again tells that another step has work to do at once.
	again  bool
	agenda agenda

	lifecycle
	record
	checkpoint
	inheritance
	failures
	readings
	attachments
	routers
	settings
	entries
	filters
	table
	chip
	overlays
	macs
	querier
	intake
	topology
}

// New begins to take a bridge over.
func New(topology *ports.Bridge, cfg *config.Bridge, box plan.Box, options Options) *Bridge {
	r := &Bridge{options: options, kernel: options.Kernel, log: options.Log.With("bridge", topology.Name), index: topology.Index}
	r.now, r.reported = options.Clock(), topology
	r.Plan = plan.New(r.now, topology, cfg, box, options.Random)
	r.ports, r.portVLANs, r.counters = map[int]*port{}, map[plan.PortVLAN]*portVLAN{}, map[portCounter]uint64{}
	r.checkpointFile = undo.NewCheckpoint(options.Files, topology.Name, r.index)
	r.read(&r.settingsRead)
	return r
}

// Step writes a bounded amount. The engine's timers run up to heardUntil,
// before which every frame that came has been passed to Receive.
func (r *Bridge) Step(heardUntil time.Time) {
	r.now, r.budget, r.again, r.waited = r.options.Clock(), stepBudget, false, false
	r.agenda.run(r.now)
	r.Plan.Advance(heardUntil)
	actions := r.want()
	unsaved := r.saveUnlessJoins(actions)
	r.converge()
	r.startReadings()
	r.send(actions.Frames)
	r.saveCheckpoint(unsaved)
	r.rewriteCheckpoint()
	r.options.Publish(r.now, r.Plan.Topology(), actions.Events)
	r.lookUp(actions.Lookups)
	r.again = r.again || r.budget <= 0
}

// Deadline returns when to call Step next, or zero for never.
func (r *Bridge) Deadline() time.Time {
	if r.again {
		return r.now
	}
	return due.Earliest(r.agenda.next(), r.Plan.Deadline())
}

// Busy reports whether a further step has work to do at once.
func (r *Bridge) Busy() bool { return r.again }

// Behind reports whether entries wait that a further step would write. Frames should wait meanwhile.
func (r *Bridge) Behind() bool { return !r.waited && (r.backlog || r.budget <= 0 && len(r.queue) > 0) }

// want notes which items the plan has changed. It takes no more entries than a step can write.
func (r *Bridge) want() *snoop.Actions {
	changes := r.Plan.FlushSome(stepBudget/entryCost - len(r.queue))
	r.backlog, r.again = changes.More, r.again || changes.More
	for _, index := range changes.Ports {
		r.dirtyPorts.add(index)
	}
	for _, at := range changes.PortVLANs {
		r.wantPortVLAN(at)
	}
	for _, d := range changes.Pruning {
		r.tellQuerier(d, true)
	}
	for _, g := range changes.Registered {
		r.dirtyGroups.add(g)
	}
	for _, group := range changes.Copies {
		r.dirtyCopies.add(group)
	}
	r.queue = slices.Grow(r.queue, len(changes.Entries))
	for i := range changes.Entries {
		r.queue = append(r.queue, entryWrite{changes.Entries[i], asChanged})
	}
	for _, key := range changes.Rules {
		r.queueCurrent(key, ruleOnly)
	}
	for _, id := range changes.ChipRows {
		r.dirtyRows.add(id)
	}
	for _, g := range changes.RemoteGroups {
		r.wantRemotes(g)
	}
	if changes.Chip && r.Started() {
		r.checkChipSoon(0)
		r.awaitChipData()
		r.startSweep()
	}
	if changes.MACs {
		r.checkMACs()
	}
	if changes.Settings && (r.changed || !r.stopping) {
		r.read(&r.settingsRead)
	}
	r.floodListDirty = r.floodListDirty || changes.FloodList
	return changes.Actions
}

// converge takes the phases in the safe order. Each reports whether it is
// through; if not, it is out of budget, failing or waiting, and what depends on it waits too.
func (r *Bridge) converge() {
	r.writePorts()
	wide := r.writeRegistered(false) && r.widen() && !r.blocked
	prepared := wide && r.narrowIngress() && r.writeSettings() && r.adopt()
	filled := r.writeEntries() && r.writeCopies() && r.rewriteRules()
	if prepared = prepared && !r.backlog && r.writeChip(); prepared {
		r.writeMACs()
	}
	if r.writeOverlays() && prepared && filled && !r.blocked && r.writeQueriers() && r.narrow() && r.writeRegistered(true) {
		r.settle()
	}
	if filled {
		r.sweep()
	}
}

// spend reports false when the step has no budget left.
func (r *Bridge) spend(cost int) bool {
	if r.budget <= 0 {
		return false
	}
	r.budget -= cost
	return true
}

// chargeWaiting follows a write for which the kernel may have had to attach an egress program. Many of those in one step would outlast the lease.
func (r *Bridge) chargeWaiting() {
	if r.options.Clock().Sub(r.now) > longStep {
		r.budget, r.waited = 0, true
	}
}

// set is a set whose zero value is ready.
type set[T comparable] map[T]bool

func (s *set[T]) add(item T) {
	if *s == nil {
		*s = set[T]{}
	}
	(*s)[item] = true
}

func (s set[T]) items() []T { return slices.Collect(maps.Keys(s)) }

// drain removes items for as long as the step can afford them, and reports whether all went.
func drain[T comparable](r *Bridge, s *set[T], cost int, write func(T)) bool {
	for item := range *s {
		if !r.spend(cost) {
			return false
		}
		delete(*s, item)
		write(item)
	}
	if len(*s) == 0 {
		*s = nil // a map never gives its memory back, and an empty one is slow to walk
	}
	return *s == nil
}

func portVLANOf(key bpf.Key) plan.PortVLAN { return plan.PortVLAN{Port: key.Port, VLAN: key.VLAN} }
