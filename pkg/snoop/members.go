package snoop

import (
	"bytes"
	"hash/maphash"
	"math/bits"
	"net/netip"

	"github.com/snoopd/snoopd/pkg/wire"
)

// memberTable finds the memberships of a port context by their groups. It is a hash table
// that grows by a page at a time (linear hashing), so no join has to wait for all to be moved.
type memberTable struct {
	seed  maphash.Seed
	pages []*page
	count int
	// free begins the chain of the free cells.
	free cellID
}

// cellID is a cell's place in its table plus one. Zero ends a chain.
type cellID uint32

// keyRoom has room for any packed group.
type keyRoom [17]byte

func (t *memberTable) cell(id cellID) cell {
	return cell{t.pages[(id-1)/pageCells], uint8((id - 1) % pageCells)}
}

func (t *memberTable) next(id cellID) *cellID {
	c := t.cell(id)
	return &c.page.next[c.index]
}

// bucket returns the start of a key's chain. A page that is yet to come leaves its keys to its twin.
func (t *memberTable) bucket(key []byte) *cellID {
	hash := uint(maphash.Bytes(t.seed, key))
	at := hash / pageCells & (1<<bits.Len(uint(len(t.pages)-1)) - 1)
	if at >= uint(len(t.pages)) {
		at = twin(at)
	}
	return &t.pages[at].buckets[hash%pageCells]
}

// twin returns the number of a page without its highest bit.
func twin(page uint) uint { return page - 1<<(bits.Len(page)-1) }

// link returns what leads to a key's cell, or else the end of its chain.
func (t *memberTable) link(key []byte) *cellID {
	link := t.bucket(key)
	for *link != 0 && !bytes.Equal(t.cell(*link).key(), key) {
		link = t.next(*link)
	}
	return link
}

// push puts a cell at the start of a chain, and returns what came after it before.
func (t *memberTable) push(id cellID, chain *cellID) (after cellID) {
	next := t.next(id)
	after, *next, *chain = *next, *chain, id
	return after
}

func (t *memberTable) addPage(pc *portContext) {
	number := len(t.pages)
	t.pages = append(t.pages, &page{portContext: pc})
	for i := pageCells; i > 0; i-- {
		t.push(cellID(number*pageCells+i), &t.free)
	}
	if number == 0 {
		return
	}
	shared := t.pages[twin(uint(number))]
	chains := shared.buckets
	clear(shared.buckets[:])
	for _, id := range chains {
		for id != 0 {
			id = t.push(id, t.bucket(t.cell(id).key()))
		}
	}
}

// cellOf returns a cell without a page if the port context has no state of the group.
func (pc *portContext) cellOf(group netip.Addr) cell {
	if t := pc.members; t != nil {
		if id := *t.link(appendPackedAddress(new(keyRoom)[:0], group)); id != 0 {
			return t.cell(id)
		}
	}
	return cell{}
}

func (pc *portContext) hasMember(group netip.Addr) bool { return pc.cellOf(group).page != nil }

// member returns nil if the port context has no state of the group. See workbench for how long the result lasts.
func (pc *portContext) member(group netip.Addr) *membership {
	if c := pc.cellOf(group); c.page != nil {
		return c.unpack()
	}
	return nil
}

// membership returns the state of a group, which is INCLUDE({}) if there was none.
func (pc *portContext) membership(group netip.Addr) *membership {
	if m := pc.member(group); m != nil {
		return m
	}
	return pc.addMember(group)
}

// addMember is for a group of which the port context has no state.
func (pc *portContext) addMember(group netip.Addr) *membership {
	if pc.members == nil {
		pc.members = &memberTable{seed: pc.domain.engine.seed}
	}
	t, key := pc.members, appendPackedAddress(new(keyRoom)[:0], group)
	if t.free == 0 {
		t.addPage(pc)
	}
	c := t.cell(t.free)
	t.free = t.push(t.free, t.bucket(key))
	t.count++
	copy(c.resize(len(key)), key)
	return c.unpack()
}

// remove frees the cell of a membership that has ended.
func (m *membership) remove() {
	t := m.portContext.members
	link := t.link(m.cell.key())
	*link = t.push(*link, &t.free)
	m.cell.setTimer(stopped)
	m.cell.resize(0)
	m.leaveCell()
	if t.count--; t.count == 0 {
		m.portContext.members = nil
	}
}

// pages may grow, or start afresh once all memberships have ended.
func (pc *portContext) pages() []*page {
	if pc.members == nil {
		return nil
	}
	return pc.members.pages
}

func (pc *portContext) memberCount() int {
	if pc.members == nil {
		return 0
	}
	return pc.members.count
}

// cells yields those in use. What is added or removed meanwhile may or may not be seen.
func (pc *portContext) cells(yield func(cell) bool) {
	for t, i := pc.members, 0; t != nil && i < len(t.pages); i++ {
		if !t.pages[i].eachCell(yield) {
			return
		}
	}
}

// memberships yields each for one turn of the loop; see cell.visit.
func (pc *portContext) memberships(yield func(*membership) bool) {
	pc.cells(func(c cell) bool { return c.visit(yield) })
}

// mayList spares the unpacking of a membership to which a MAC address does not listen.
func (c cell) mayList(mac wire.MAC) bool {
	return c.page.unpacked != nil || bytes.Contains(c.bytes(), mac[:])
}
