package snoop

import (
	"hash/maphash"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

const (
	// keptCapacity bounds the buffers that outlive a burst. A larger one is kept while a quarter of it is used.
	keptCapacity = 4096
	// After restTime without a Flush of more than fewActions, the buffers are given back.
	fewActions, restTime = 8, time.Second
)

// output gathers what the next Flush returns.
type output struct {
	Actions
	// flushed is what the caller holds. The two swap, so neither is allocated again.
	flushed Actions
	// arena holds the data of the Frames, and flushedArena that of the flushed ones.
	arena, flushedArena []byte

	portContexts []*portContext
	memberships  []cell
	reporters    []*reporter
	// byTimers counts the memberships that timers have touched since the last Flush.
	byTimers int
	// asking belongs to the Frames, and flushedAsking to the flushed ones.
	asking, flushedAsking questions
	// grownAt is the time of the latest large Flush, or stopped once its buffers are gone.
	grownAt instant
}

// Flush returns what is to be done after the calls since the last Flush. The
// result is valid until the next Flush.
func (e *Engine) Flush() *Actions {
	actions, _ := e.FlushSome(math.MaxInt)
	return actions
}

// FlushSome is Flush for a limited number of memberships, so that a change to a whole table takes
// little memory. While it reports more, hold back the Pruning and the Floods that are not On, and call it again.
func (e *Engine) FlushSome(limit int) (_ *Actions, more bool) {
	out := &e.out
	e.flushFloods()
	some := out.memberships[:min(max(limit, 0), len(out.memberships))]
	for _, c := range some {
		held := len(e.bench.held)
		c.unpack().flush()
		e.bench.packAfter(held)
	}
	if more = len(some) < len(out.memberships); more {
		out.memberships, out.grownAt = out.memberships[len(some):], e.now // which keeps rest from dropping them
		e.flushUnlearned()
	} else {
		out.memberships = reuse(out.memberships)
		e.flushCheckpoint()
	}
	for _, r := range out.reporters {
		r.flush()
	}
	out.reporters, out.byTimers = reuse(out.reporters), 0

	spent := out.flushed
	out.flushed = out.Actions
	out.Actions = Actions{reuse(spent.Floods), reuse(spent.Entries), reuse(spent.Pruning), reuse(spent.Frames), reuse(spent.Events), reuse(spent.Lookups), reuseBytes(spent.Checkpoint)}
	out.asking, out.flushedAsking = out.flushedAsking.emptied(), out.asking
	out.arena, out.flushedArena = reuseBytes(out.flushedArena), out.arena
	e.bench.packAfter(0)
	if out.rest(e.now) {
		e.bench = workbench{}
	}
	return &out.flushed, more
}

// rest keeps a quiet bridge, of which there may be hundreds, from holding the buffers of its busiest moment.
// It reports whether it gave them back.
func (out *output) rest(now instant) bool {
	switch a := &out.flushed; {
	case len(a.Frames)+len(a.Events)+len(a.Entries)+len(a.Floods) > fewActions:
		out.grownAt = now
	case out.grownAt != stopped && out.grownAt.add(restTime) < now:
		*out = output{
			flushed: Actions{
				slices.Clone(a.Floods), slices.Clone(a.Entries), slices.Clone(a.Pruning), slices.Clone(a.Frames),
				slices.Clone(a.Events), slices.Clone(a.Lookups), slices.Clone(a.Checkpoint),
			},
			flushedAsking: out.flushedAsking, portContexts: slices.Clone(out.portContexts),
		}
		return true
	}
	return false
}

func reuse[T any](buffer []T) []T {
	if cap(buffer) > max(keptCapacity, 4*len(buffer)) {
		return nil
	}
	clear(buffer)
	return buffer[:0]
}

func reuseBytes(buffer []byte) []byte {
	if cap(buffer) > 64*keptCapacity {
		return nil
	}
	return buffer[:0]
}

func (e *Engine) flushFloods() {
	out := &e.out
	for _, pc := range out.portContexts {
		pc.touched = false
		d := pc.domain
		if successor := e.portContext(pc.port.ID, d.vlan, d.family); pc.removed && successor != nil {
			// It was touched later, and speaks for the port.
			if pc.told.on {
				successor.told = pc.told
			}
			continue
		}
		on, router := pc.flooded(), pc.router && !pc.removed
		if on != pc.told.on || router != pc.told.router {
			pc.told.on, pc.told.router = on, router
			out.Floods = append(out.Floods, Flood{pc.port.ID, d.vlan, d.family, on, router})
			pc.touchUnicast()
		}
	}
	out.portContexts = reuse(out.portContexts)
}

// touch has the next Flush look whether the port is flooded.
func (pc *portContext) touch() {
	pc.resave()
	if out := &pc.domain.engine.out; !pc.touched {
		pc.touched = true
		out.portContexts = append(out.portContexts, pc)
	}
}

// touch has the next Flush look whether the entry has changed.
func (c cell) touch() {
	if out := &c.page.portContext.domain.engine.out; c.page.touched&(1<<c.index) == 0 {
		c.page.touched |= 1 << c.index
		out.memberships = append(out.memberships, c)
	}
}

func (pc *portContext) touchAll() {
	out := &pc.domain.engine.out
	out.memberships = slices.Grow(out.memberships, max(0, pc.memberCount()-len(out.memberships)))
	for c := range pc.cells {
		c.touch()
	}
}

func (pc *portContext) touchUnicast() {
	if pc.port.Unicast {
		pc.touchAll()
	}
}

func (m *membership) flush() {
	e := m.portContext.domain.engine
	m.cell.page.touched &^= 1 << m.cell.index
	m.save()
	entry := m.entry(e.sorted[:0])
	if digest := e.digest(&entry); digest != m.digest {
		entry.New, m.digest = m.digest == 0, digest
		entry.Sources = append([]netip.Addr(nil), entry.Sources...)
		e.out.Entries = append(e.out.Entries, entry)
	}
	m.report()
	if !m.learned() && !m.static && m.delayed() == nil {
		m.remove()
	}
}

func (m *membership) entry(buffer []netip.Addr) Entry {
	pc := m.portContext
	wanted := m.wanted(buffer)
	if m.static {
		wanted = wanted.union(pc.statics[m.group])
	}
	if leave := m.delayed(); leave != nil {
		wanted = wanted.union(leave.filter())
	}
	entry := Entry{Port: pc.port.ID, VLAN: pc.domain.vlan, Group: m.group, Mode: wanted.mode, Sources: wanted.sources, Static: m.static}
	if !wanted.empty() {
		entry.Unicast = m.unicast()
	}
	return entry
}

// digest is a fingerprint of an entry, which spares each membership a copy of its last one.
func (e *Engine) digest(entry *Entry) uint64 {
	if entry.Empty() {
		return 0
	}
	digest := uint64(1) | uint64(entry.Mode)<<1
	if entry.Static {
		digest |= 4
	}
	for _, source := range entry.Sources {
		digest += maphash.Comparable(e.seed, source.As16()) << 3
	}
	for _, mac := range entry.Unicast {
		digest += maphash.Comparable(e.seed, mac) << 3
	}
	return digest
}

// send builds a message of the engine's own and queues it on the port.
func (pc *portContext) send(message *wire.Message, counter Counter) {
	d, out := pc.domain, &pc.domain.engine.out
	if d.passive() {
		return
	}
	message.Family, message.SourceMAC = d.family, d.mac
	arena, err := message.Append(out.arena)
	if err != nil {
		return // only a Config with an address of the wrong family gets here
	}
	out.Frames = append(out.Frames, Frame{Port: pc.port.ID, VLAN: d.vlan, Data: slices.Clip(arena[len(out.arena):])})
	out.arena = arena
	pc.count(counter)
}

// relay queues a frame from pc on the wanted ports that the bridge would let it reach.
func (pc *portContext) relay(frame Frame, among []*portContext, wanted func(*portContext) bool) {
	if pc.domain.passive() {
		return
	}
	out := &pc.domain.engine.out
	copied := false
	for _, to := range among {
		if to.port.ID == frame.NotTo || !pc.port.reaches(to.port) || pc.inChip() && to.inChip() || !wanted(to) {
			continue
		}
		if !copied {
			start := len(out.arena)
			out.arena = append(out.arena, frame.Data...)
			frame.Data, copied = slices.Clip(out.arena[start:]), true
		}
		out.Frames = append(out.Frames, Frame{Port: to.port.ID, VLAN: frame.VLAN, Priority: frame.Priority, Data: frame.Data})
		to.count(TxRelayed)
	}
}
