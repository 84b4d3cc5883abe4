package snoop

import (
	"encoding/hex"
	"hash/fnv"
	"hash/maphash"
	"iter"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

// A checkpoint is text, with a line for each domain, port context and membership:
//
//	d VLAN FAMILY LISTS QUERYING OUTLIVED {PORT ADDRESS MAC VERSION STANDIN ROBUSTNESS INTERVAL RESPONSE}
//	p VLAN FAMILY PORT [TRACKED ADVERTISED QUERIEDFROM {EVIDENCE STANDIN ADDRESS LIFE}]
//	m VLAN FAMILY PORT GROUP [GUESSED VERSION FILTER {MAC ADDRESS VERSION TRAITS FILTER}]
//
// A later line replaces an earlier one. Without the part in brackets, a port has yet to be
// learned, and a membership has ended. A FILTER is a mode, a count and that many sources.
// There are spans of time, in nanoseconds, but no timers: a renewal changes no line.

// savedTraits are those that outlast a restart.
const savedTraits = answered | keptAlive | leavesSilently

// checkpoints notes what may need a new line.
type checkpoints struct {
	on           bool
	domains      []*domain
	portContexts []*portContext
}

// saved is a digest of an object's latest line, or zero if it has none.
type saved uint32

// Checkpoint yields lines that replace all earlier ones. The engine may be used between two
// values, if the Checkpoint of each Actions is added in its turn. A line is valid until the next.
func (e *Engine) Checkpoint() iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		var text line
		put := func(s *saved, described line) bool {
			*s = 0
			text = e.keepIfNew(s, 0, described, true)
			return yield(text)
		}
		for _, d := range e.sortedDomains() {
			if len(d.portContexts) > 0 && !put(&d.saved, d.appendLine(text[:0])) {
				return
			}
		}
		for pc := range e.allPortContexts() {
			if described, exists := pc.appendLine(text[:0]); exists && !put(&pc.saved, described) {
				return
			}
		}
		for m := range e.allMemberships() {
			if described, exists := m.appendLine(text[:0]); exists && !put(&m.saved, described) {
				return
			}
		}
	}
}

// keepIfNew ends the line that begins at start, or takes it back if it tells nothing new.
func (e *Engine) keepIfNew(s *saved, start int, text line, exists bool) line {
	var digest saved
	if exists {
		digest = saved(maphash.Bytes(e.seed, text[start:])) | 1
	}
	if digest == *s {
		return text[:start]
	}
	*s = digest
	return append(text, '\n')
}

// resave has the next Flush look whether the line has changed.
func (d *domain) resave() {
	if c := &d.engine.checkpoints; c.on && !d.unsaved {
		d.unsaved, c.domains = true, append(c.domains, d)
	}
}

func (pc *portContext) resave() {
	if c := &pc.domain.engine.checkpoints; c.on && !pc.unsaved {
		pc.unsaved, c.portContexts = true, append(c.portContexts, pc)
	}
}

func (m *membership) save() {
	if e := m.portContext.domain.engine; e.checkpoints.on {
		described, exists := m.appendLine(e.out.Checkpoint)
		e.out.Checkpoint = e.keepIfNew(&m.saved, len(e.out.Checkpoint), described, exists)
	}
}

// flushCheckpoint comes after the memberships are saved, so that a checkpoint which is cut short takes no port for learned too soon.
func (e *Engine) flushCheckpoint() {
	c, text := &e.checkpoints, line(e.out.Checkpoint)
	if !c.on {
		return
	}
	for _, d := range c.domains {
		d.unsaved = false
		text = e.keepIfNew(&d.saved, len(text), d.appendLine(text), true)
	}
	for _, pc := range c.portContexts {
		pc.unsaved = false
		described, exists := pc.appendLine(text)
		text = e.keepIfNew(&pc.saved, len(text), described, exists)
	}
	e.out.Checkpoint, c.domains, c.portContexts = text, reuse(c.domains), reuse(c.portContexts)
}

// flushUnlearned saves the lines that cannot wait for the last membership: a successor must flood these ports.
func (e *Engine) flushUnlearned() {
	for _, pc := range e.checkpoints.portContexts {
		if pc.saved != 0 && pc.unlearned() {
			described, exists := pc.appendLine(e.out.Checkpoint)
			e.out.Checkpoint = e.keepIfNew(&pc.saved, len(e.out.Checkpoint), described, exists)
		}
	}
}

func (pc *portContext) unlearned() bool {
	return pc.removed || pc.learnedAt != stopped || pc.port.overloaded
}

func (d *domain) appendLine(text line) line {
	text = text.begin('d', d).number(int64(d.lists)).flag(d.querying).flag(d.outlived)
	for _, q := range d.queriers {
		text = text.number(int64(q.portContext.port.ID)).address(q.address).mac(q.mac).number(int64(q.version)).flag(q.standIn)
		text = text.number(int64(q.timers.Robustness)).span(q.timers.QueryInterval).span(q.timers.QueryResponseInterval)
	}
	return text
}

// digestLists stands for the settings under which some listeners are not recorded.
func digestLists(s *Settings) uint32 {
	text := line(nil).flag(s.AnySourceInSSM).number(int64(len(s.Flood)))
	for _, prefix := range slices.Concat(s.Flood, s.SSM) {
		text = text.address(prefix.Addr()).number(int64(prefix.Bits()))
	}
	if s.Reports == ReportsFlood {
		text = text.flag(true) // such reports silence older listeners
	}
	digest := fnv.New32a()
	_, _ = digest.Write(text) // it never fails
	return digest.Sum32()
}

func (pc *portContext) appendLine(text line) (_ line, exists bool) {
	text = text.begin('p', pc.domain).number(int64(pc.port.ID))
	if pc.unlearned() {
		return text, false
	}
	text = text.flag(pc.tracked).flag(pc.domain.discovery.HasNeighbor(uint32(pc.port.ID))).address(pc.queriedFrom)
	// By kind, since each renewal changes their order.
	for kind := range EvidenceAdopted + 1 {
		for _, found := range pc.evidence {
			if found.kind == kind {
				text = text.number(int64(kind)).flag(found.standIn).address(found.address).span(found.life)
			}
		}
	}
	return text, true
}

func (m *membership) appendLine(text line) (_ line, exists bool) {
	pc := m.portContext
	text = text.begin('m', pc.domain).number(int64(pc.port.ID)).address(m.group)
	wanted := m.wanted(pc.domain.engine.sorted[:0])
	leave := m.delayed()
	if leave == nil && (wanted.empty() || m.isAssumed()) {
		return text, false
	}
	text = text.flag(m.rare.untracked != stopped).number(int64(m.version())).filter(wanted)
	for i := range m.listeners {
		text = text.listener(pc.domain, &m.listeners[i], m.listeners[i].traits&savedTraits)
	}
	if leave != nil {
		text = text.listener(pc.domain, &leave.listener, hasLeft)
	}
	return text, true
}

// line is checkpoint text that is being written.
type line []byte

func (l line) begin(kind byte, d *domain) line {
	return append(l, kind).number(int64(d.vlan)).number(int64(d.family))
}

func (l line) number(n int64) line       { return strconv.AppendInt(append(l, ' '), n, 10) }
func (l line) span(d time.Duration) line { return l.number(int64(d)) }
func (l line) mac(mac wire.MAC) line     { return hex.AppendEncode(append(l, ' '), mac[:]) }

func (l line) flag(set bool) line {
	if set {
		return l.number(1)
	}
	return l.number(0)
}

func (l line) address(a netip.Addr) line {
	if !a.IsValid() {
		return append(l, " -"...)
	}
	return a.AppendTo(append(l, ' '))
}

func (l line) listener(d *domain, host *listener, t traits) line {
	return l.mac(host.mac).address(d.unpack(host.address)).number(int64(host.version)).number(int64(t)).filter(host.filter())
}

func (l line) filter(f filter) line {
	l = l.number(int64(f.mode)).number(int64(len(f.sources)))
	for _, source := range f.sources {
		l = l.address(source)
	}
	return l
}
