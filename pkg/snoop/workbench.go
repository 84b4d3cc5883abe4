package snoop

import "slices"

// benchSize is how many memberships stay unpacked for the next Flush, which needs them again.
const benchSize = 32

// workbench holds the memberships that are unpacked for the work at hand. A *membership lasts
// until the next tidy or Flush, or the end of the visit during which it was
// unpacked. Whatever has to refer to one for longer keeps its port context and group.
type workbench struct {
	held, spare []*membership
	packed      []byte
}

// unpack returns the cell's membership.
func (c cell) unpack() *membership {
	bench, m := &c.page.portContext.domain.engine.bench, c.page.unpacked
	for m != nil && m.cell != c {
		m = m.nextUnpacked
	}
	if m == nil {
		m = bench.blank()
		m.portContext, m.cell = c.page.portContext, c
		m.nextUnpacked, c.page.unpacked = c.page.unpacked, m
		from := unpacker{bytes: c.bytes()}
		if m.group = from.address(); len(from.bytes) > 0 {
			from.membership(m)
		}
	}
	if !m.held {
		m.held, bench.held = true, append(bench.held, m)
	}
	return m
}

// visit packs again whatever was unpacked for it, unless use breaks a loop off by
// returning false: the caller of an exported iterator may do that beside the engine.
func (c cell) visit(use func(*membership) bool) bool {
	bench := &c.page.portContext.domain.engine.bench
	held := len(bench.held)
	if !use(c.unpack()) {
		return false
	}
	bench.packAfter(held)
	return true
}

func (m *membership) leaveCell() {
	link := &m.cell.page.unpacked
	for *link != m {
		link = &(*link).nextUnpacked
	}
	*link, m.cell = m.nextUnpacked, cell{}
}

func (b *workbench) blank() *membership {
	if len(b.spare) == 0 {
		return new(membership)
	}
	m := b.spare[len(b.spare)-1]
	b.spare = slices.Delete(b.spare, len(b.spare)-1, len(b.spare))
	return m
}

// tidy keeps a long piece of work from unpacking a whole table. Call it only where no *membership is in use.
func (b *workbench) tidy() {
	if len(b.held) >= benchSize {
		b.packAfter(0)
	}
}

// packAfter packs all that are held but the first few.
func (b *workbench) packAfter(few int) {
	if few >= len(b.held) {
		return
	}
	for _, m := range b.held[few:] {
		switch m.held = false; {
		case m.cell.page == nil:
			b.recycle(m)
		case m.detail <= maxPackedDetail:
			to := packer{bytes: append(b.packed[:0], m.cell.key()...)}
			to.membership(m)
			b.packed = to.bytes
			copy(m.cell.resize(len(b.packed)), b.packed)
			m.leaveCell()
			b.recycle(m)
		}
	}
	if b.held = slices.Delete(b.held, few, len(b.held)); few == 0 {
		b.held = reuse(b.held)
	}
}

func (b *workbench) recycle(m *membership) {
	clear(m.listeners)
	*m = membership{sources: m.sources[:0], listeners: m.listeners[:0], listenersSources: m.listenersSources[:0]}
	if len(b.spare) < benchSize && max(cap(m.sources), cap(m.listeners)) <= 2*maxPackedDetail {
		b.spare = append(b.spare, m)
	}
}
