// Package plan decides what the kernel should hold for one bridge, and why. It
// is pure: facts and the time come in, and it says what has changed. What an
// item should be is worked out when asked for, so no membership is kept twice.
package plan

import (
	"math"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/internal/due"
	"github.com/snoopd/snoopd/internal/undo"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// expiryChunk is how many memberships expire in one go, and so what a join may have to wait for.
const expiryChunk = 128

// Families are the two address families.
var Families = [...]wire.Family{wire.IPv4, wire.IPv6}

// Stage is a point in the life of a served bridge. Each is a plan of its own,
// and the next may begin when the kernel matches it.
type Stage uint8

// The stages, in their order. Those after Snooping hand the bridge back.
const (
	Reading   Stage = iota // nothing is wanted until it is known what to restore
	Observing              // nothing is wanted, and the engine only listens; a bridge that is to be served skips it
	Attaching              // the programs are attached, and hide nothing
	Snooping
	Flooding // nothing is hidden or narrowed, and the kernel knows no querier
	Emptying // snoopd's entries go, and the programs that flood
	// Reflooding repeats Flooding: a querier may have spoken since, and the kernel has not heard all the answers.
	Reflooding
	// Quieting turns snooping off while the programs still guard a switch chip, and Unguarding removes those. Other bridges skip both.
	Quieting
	Unguarding
	Detaching
	RestoringSettings
	RestoringRouters
	Done
)

// Bridge is the plan of one bridge.
type Bridge struct {
	// Engine is there to be read. Its inputs go through the plan, as a rule.
	Engine *snoop.Engine

	stage Stage
	// leftAlone tells that it is only observed, and observed that it was at first.
	leftAlone, observed bool

	config   *config.Bridge
	box      Box
	original *undo.State
	topology *ports.Bridge
	random   *rand.Rand

	ports map[int]*port // with the box, under the bridge's own index
	vlans map[uint16]*vlan
	usage
	flooding
	chip
	overlays
	entries
	registration
	staticMACs
	localGroups map[uint16][]netip.Addr

	changes, flushed Changes
}

// Box is what the machine does beside bridging.
type Box struct {
	// Firewall names a firewall that sees the MAC addresses of bridged frames, if there is one.
	Firewall string
	// FiltersBridgedIP tells that its IP firewall may see bridged packets.
	FiltersBridgedIP bool
	// ChecksBridged tells, by family, that br_netfilter checks the headers of bridged packets.
	ChecksBridged [2]bool
	// Groups holds the groups that its own stack has joined, by device.
	Groups map[int][]netip.Addr
}

// Changes names the items that may be different now, or gone.
type Changes struct {
	Ports     []int
	PortVLANs []PortVLAN
	Pruning   []Domain
	// Rules are those that changed though the membership did not.
	Rules        []bpf.Key
	Registered   []VLANGroup
	ChipRows     []ChipRow
	RemoteGroups []RemoteGroup
	// Copies are the groups whose copies for other VLANs changed.
	Copies []netip.Addr
	// Chip tells that other devices are OnChip now.
	Settings, FloodList, Chip bool
	// MACs tells that the MACEntries are others.
	MACs bool
	// More tells that further entries have changed. Nothing may narrow forwarding until they are written too.
	More bool

	// Actions holds the changed entries, and what the engine wants sent, asked and told.
	*snoop.Actions
}

// Domain is one VLAN in one address family.
type Domain struct {
	VLAN   uint16
	Family wire.Family
}

// New returns a plan in the stage Reading.
func New(now time.Time, topology *ports.Bridge, cfg *config.Bridge, box Box, random *rand.Rand) *Bridge {
	b := &Bridge{
		Engine: snoop.New(now, cfg.Engine, random), config: cfg, box: box, topology: topology, random: random,
		ports: map[int]*port{}, vlans: map[uint16]*vlan{}, usage: usage{used: map[uint16]bool{}},
	}
	b.Engine.PaceTimers(expiryChunk)
	return b
}

// Stage returns the present stage.
func (b *Bridge) Stage() Stage { return b.stage }

// Topology returns the bridge as the plan knows it.
func (b *Bridge) Topology() *ports.Bridge { return b.topology }

// Config returns the configuration in force.
func (b *Bridge) Config() *config.Bridge { return b.config }

// Firewalled reports whether a firewall sees bridged frames.
func (b *Bridge) Firewalled() bool { return b.box.Firewall != "" }

// Attach begins the stage Attaching, given how the bridge was before the first snoopd.
func (b *Bridge) Attach(now time.Time, original *undo.State) {
	if b.leftAlone {
		b.endObserving()
	}
	b.stage, b.changes.FloodList = Attaching, true
	b.describeBridge(now, original)
}

func (b *Bridge) describeBridge(now time.Time, original *undo.State) {
	b.original = original
	for _, index := range original.ChipPorts {
		b.prove(index)
	}
	for _, saved := range original.RouterModes {
		b.used[saved.VLAN] = true
	}
	b.review(now, true)
	for _, saved := range original.RouterModes {
		if pv := b.portVLAN(PortVLAN{saved.Port, saved.VLAN}); pv != nil {
			pv.base, pv.router, pv.inherited = saved.Base, [...]bool{saved.RouterIPv4, saved.RouterIPv6}, true
		}
	}
}

// NextStage returns the one that follows, in a stop.
func (b *Bridge) NextStage() Stage {
	if b.stage == Reflooding && !b.guardsChip() {
		return Detaching
	}
	return b.stage + 1
}

// Enter begins a later stage.
func (b *Bridge) Enter(now time.Time, stage Stage) {
	if b.stage == Snooping {
		b.Engine.Stop(now)
		for _, s := range b.byVNI {
			b.dropSegment(PortVLAN{s.port, s.VLAN})
		}
	}
	b.stage, b.changes.Settings = stage, true
	switch stage {
	case Snooping:
		if b.observed {
			b.activate(now)
		}
		for id := range b.vlans {
			b.describeInterface(now, id)
			b.changePruning(id)
		}
		b.countRegistered()
		b.review(now, true)
		b.describeGroups(now)
	case Flooding, Reflooding:
		for id := range b.vlans {
			b.changePruning(id)
		}
	case RestoringRouters:
		b.gatherRouters()
	}
	b.changeAll()
}

// Configure changes the configuration.
func (b *Bridge) Configure(now time.Time, cfg *config.Bridge) {
	if b.stage > Snooping {
		return
	}
	b.config, b.changes.Settings, b.changes.FloodList = cfg, true, true
	b.Engine.Configure(now, b.engineConfig())
	b.review(now, true)
	b.recount, b.recountRows = true, true
}

// SetBox tells what the machine does now.
func (b *Bridge) SetBox(now time.Time, box Box) {
	b.box = box
	b.review(now, false)
	b.describeGroups(now)
}

// Advance runs the timers. If very many are due, it leaves some, and the Deadline stays in the past.
func (b *Bridge) Advance(now time.Time) {
	if b.Learns() {
		b.Engine.Advance(now)
		b.useWaiting(now)
		b.advanceOverlays(now)
	}
}

// Deadline returns when to call Advance next, or zero for never.
func (b *Bridge) Deadline() time.Time {
	if !b.Learns() {
		return time.Time{}
	}
	deadline, _ := b.Engine.Deadline()
	if len(b.waiting) > 0 {
		deadline = due.Earliest(deadline, b.nextUse)
	}
	return due.Earliest(deadline, b.segmentsDue)
}

// FlushSome returns the changes since the last call, as a rule with a limited number of entries. They are valid until the next.
func (b *Bridge) FlushSome(limit int) *Changes {
	if b.recount || len(b.byVNI) > 0 {
		limit = math.MaxInt // a count would take the rest twice, and a segment would act on a part
	}
	actions, more := b.Engine.FlushSome(limit)
	for _, flood := range actions.Floods {
		at := PortVLAN{int(flood.Port), flood.VLAN}
		if pv := b.portVLAN(at); pv != nil {
			pv.flooded[flood.Family], pv.router[flood.Family] = flood.On, flood.Router
			b.changePortVLAN(at)
		}
	}
	for _, pruning := range actions.Pruning {
		if v := b.vlans[pruning.VLAN]; v != nil {
			v.pruning[pruning.Family] = pruning.On
			b.changes.Pruning = append(b.changes.Pruning, Domain{pruning.VLAN, pruning.Family})
			for index := range b.ports {
				b.changePortVLAN(PortVLAN{index, pruning.VLAN})
			}
		}
	}
	b.register(actions.Entries)
	b.changeRows(actions.Entries)
	b.flushOverlays(actions)
	b.changeCopies(actions.Entries)
	b.flushed, b.changes = b.changes, Changes{}
	b.flushed.Actions = actions
	b.withhold(&b.flushed)
	b.flushed.More = more
	return &b.flushed
}

func (b *Bridge) changePortVLAN(at PortVLAN) { b.changes.PortVLANs = append(b.changes.PortVLANs, at) }

func (b *Bridge) changePruning(vlan uint16) {
	b.changes.Pruning = append(b.changes.Pruning, Domain{vlan, wire.IPv4}, Domain{vlan, wire.IPv6})
}

func (b *Bridge) changeAll() {
	for index, p := range b.ports {
		b.changes.Ports = append(b.changes.Ports, index)
		for id := range p.vlans {
			b.changePortVLAN(PortVLAN{index, id})
		}
	}
}
