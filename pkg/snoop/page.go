package snoop

import "slices"

const (
	pageCells = 16
	// usualCellBytes is enough for an IPv6 membership with one listener.
	usualCellBytes = 80
)

// A page holds some memberships of a port context, packed, so that a large table
// is few objects and few pointers to the garbage collector.
type page struct {
	portContext *portContext
	// unpacked lists those for which the bytes count only as far as the group.
	unpacked *membership
	// bytes has each cell's group and then its state, up to its place in ends. A free cell has none.
	bytes []byte
	ends  [pageCells]uint16

	// The page stands for its cells in the schedule, at scheduledAt, which none of wakeAt is before.
	slot
	scheduledAt instant
	wakeAt      [pageCells]instant

	// touched has a bit for each cell that the next Flush looks at.
	touched uint16
	// buckets and next are the page's part of the memberTable's hash chains.
	buckets, next [pageCells]cellID
}

// A cell is where a membership stays, packed or not, until the Flush after it has ended.
type cell struct {
	page  *page
	index uint8
}

// eachCell passes on those in use, and reports whether all were taken.
func (p *page) eachCell(take func(cell) bool) bool {
	for i := range uint8(pageCells) {
		if c := (cell{p, i}); len(c.bytes()) > 0 && !take(c) {
			return false
		}
	}
	return true
}

func (c cell) start() int {
	if c.index == 0 {
		return 0
	}
	return int(c.page.ends[c.index-1])
}

func (c cell) bytes() []byte { return c.page.bytes[c.start():c.page.ends[c.index]] }

// key returns the packed group.
func (c cell) key() []byte {
	bytes := c.bytes()
	return bytes[:1+bytes[0]]
}

// resize returns the cell's bytes, of which as many as fit are kept.
func (c cell) resize(length int) []byte {
	p, start, end := c.page, c.start(), int(c.page.ends[c.index])
	growth := length - (end - start)
	if growth == 0 {
		return p.bytes[start:end]
	}
	before, size := p.bytes, len(p.bytes)+growth
	if size > cap(before) || growth < 0 && size < cap(before)/4 {
		p.bytes = slices.Grow([]byte(nil), size+c.roomForOthers(growth))[:size]
		copy(p.bytes, before[:min(end, end+growth)])
	} else {
		p.bytes = before[:size]
	}
	copy(p.bytes[end+growth:], before[end:])
	for i := c.index; i < pageCells; i++ {
		p.ends[i] += uint16(growth)
	}
	return p.bytes[start : start+length]
}

// roomForOthers expects the unfilled cells of a large table to grow alike. Growing
// cell by cell would leave much garbage, and doubling much unused room.
func (c cell) roomForOthers(growth int) (room int) {
	if growth < 0 || len(c.page.portContext.members.pages) == 1 {
		return 0
	}
	for i := range uint8(pageCells) {
		if other := (cell{c.page, i}); other != c && len(other.bytes()) <= len(keyRoom{}) {
			room += min(growth, usualCellBytes)
		}
	}
	return room
}

// setTimer has the membership woken at some time, or never.
func (c cell) setTimer(at instant) {
	c.page.wakeAt[c.index] = at
	if !c.page.scheduledAt.due(at) { // the usual report only postpones a timer
		c.page.schedule()
	}
}

func (c cell) timer() instant { return c.page.wakeAt[c.index] }

func (p *page) firstDue() (at instant) {
	for i := range p.wakeAt {
		at = earliest(at, p.wakeAt[i])
	}
	return at
}

func (p *page) schedule() {
	at := p.firstDue()
	if at != stopped {
		at = earliest(at, p.scheduledAt)
	}
	if at != p.scheduledAt {
		p.scheduledAt = at
		p.portContext.domain.engine.timers.set(p, at)
	}
}

// wake wakes one membership at most, so that each keeps its turn among all timers.
func (p *page) wake() {
	due := slices.Index(p.wakeAt[:], p.scheduledAt)
	if p.scheduledAt = stopped; due < 0 {
		p.schedule()
		return
	}
	cell{p, uint8(due)}.unpack().wake()
}
