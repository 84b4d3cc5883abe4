package snoop

import (
	"hash/maphash"
	"net/netip"
	"slices"

	"github.com/snoopd/snoopd/pkg/wire"
)

// keptCapacity bounds the buffers that outlive a burst.
const keptCapacity = 4096

// output gathers what the next Flush returns.
type output struct {
	Actions
	// flushed is what the caller holds. The two swap, so neither is allocated again.
	flushed Actions
	// arena holds the data of the Frames, and flushedArena that of the flushed ones.
	arena, flushedArena []byte

	links       []*link
	memberships []*membership
	reporters   []*reporter
	// asking belongs to the Frames, and flushedAsking to the flushed ones.
	asking, flushedAsking questions
}

// Flush returns what is to be done after the calls since the last Flush. The
// result is valid until the next Flush.
func (e *Engine) Flush() *Actions {
	out := &e.out
	e.flushFloods()
	for _, m := range out.memberships {
		m.flush()
	}
	for _, r := range out.reporters {
		r.flush()
	}
	out.memberships, out.reporters = reuse(out.memberships), reuse(out.reporters)

	spent := out.flushed
	out.flushed = out.Actions
	out.Actions = Actions{reuse(spent.Floods), reuse(spent.Entries), reuse(spent.Pruning), reuse(spent.Frames), reuse(spent.Events), reuse(spent.Lookups)}
	out.asking, out.flushedAsking = out.flushedAsking.emptied(), out.asking
	out.arena, out.flushedArena = out.flushedArena[:0], out.arena
	if cap(out.arena) > 64*keptCapacity {
		out.arena = nil
	}
	return &out.flushed
}

func reuse[T any](buffer []T) []T {
	if cap(buffer) > keptCapacity {
		return nil
	}
	clear(buffer)
	return buffer[:0]
}

func (e *Engine) flushFloods() {
	out := &e.out
	for _, l := range out.links {
		l.touched = false
		d := l.domain
		if successor := e.link(l.port.ID, d.vlan, d.family); l.removed && successor != nil {
			// It was touched later, and speaks for the port.
			if l.told.on {
				successor.told = l.told
			}
			continue
		}
		on, router := l.flooded(), l.router && !l.removed
		if on != l.told.on || router != l.told.router {
			l.told.on, l.told.router = on, router
			out.Floods = append(out.Floods, Flood{l.port.ID, d.vlan, d.family, on, router})
			l.touchUnicast()
		}
	}
	out.links = reuse(out.links)
}

// touch has the next Flush look whether the link is flooded.
func (l *link) touch() {
	if out := &l.domain.engine.out; !l.touched {
		l.touched = true
		out.links = append(out.links, l)
	}
}

// touch has the next Flush look whether the entry has changed.
func (m *membership) touch() {
	if out := &m.link.domain.engine.out; !m.touched {
		m.touched = true
		out.memberships = append(out.memberships, m)
	}
}

func (l *link) touchAll() {
	for _, m := range l.members {
		m.touch()
	}
}

func (l *link) touchUnicast() {
	if l.port.Unicast {
		l.touchAll()
	}
}

func (m *membership) flush() {
	l, e := m.link, m.link.domain.engine
	m.touched = false
	entry := m.entry(e.sorted[:0])
	if digest := e.digest(&entry); digest != m.digest {
		entry.New, m.digest = m.digest == 0, digest
		entry.Sources = append([]netip.Addr(nil), entry.Sources...)
		e.out.Entries = append(e.out.Entries, entry)
	}
	l.domain.reporter.update(m)
	if !m.learned() && !m.static {
		delete(l.members, m.group)
		if len(l.members) == 0 {
			l.members = nil // a map never gives its memory back
		}
	}
}

func (m *membership) entry(buffer []netip.Addr) Entry {
	l := m.link
	wanted := m.wanted(buffer)
	if m.static {
		wanted = wanted.union(l.statics[m.group])
	}
	entry := Entry{Port: l.port.ID, VLAN: l.domain.vlan, Group: m.group, Mode: wanted.mode, Sources: wanted.sources, Static: m.static}
	if l.port.Unicast && !wanted.empty() && m.tracked() && !m.static && !l.flooded() && !l.domain.settings.Floods(m.group) {
		for i := range m.listeners {
			if mac := m.listeners[i].mac; !slices.Contains(entry.Unicast, mac) {
				entry.Unicast = append(entry.Unicast, mac)
			}
		}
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

// send builds a message of the engine's own and queues it on the link.
func (l *link) send(message *wire.Message, counter Counter) {
	d, out := l.domain, &l.domain.engine.out
	message.Family, message.SourceMAC = d.family, d.mac
	arena, err := message.Append(out.arena)
	if err != nil {
		return // only a Config with an address of the wrong family gets here
	}
	out.Frames = append(out.Frames, Frame{Port: l.port.ID, VLAN: d.vlan, Data: slices.Clip(arena[len(out.arena):])})
	out.arena = arena
	l.count(counter)
}

// relay queues a frame from l on the wanted links that the bridge would let it reach.
func (l *link) relay(frame Frame, among []*link, wanted func(*link) bool) {
	out := &l.domain.engine.out
	copied := false
	for _, to := range among {
		if to.port.ID == frame.NotTo || !l.port.reaches(to.port) || !wanted(to) {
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
