package reconcile

import (
	"slices"
	"time"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/mdb"
)

// maxRows leaves room for stations, which share a chip's table of a thousand or more.
const maxRows = 512

// chipRows keeps the rows of a chip that prunes. A row with only some of its members cuts
// the others off. So its entries are always renewed together, and after a crash end together.
type chipRows struct {
	rows      map[plan.ChipRow]*row
	dirtyRows set[plan.ChipRow]
	// refusedRows are tried again when there may be room.
	refusedRows set[plan.ChipRow]
}

type row struct {
	ports []int
	// DSA counts each notice of the box's entry and expects as many deletions,
	// so that entry is renewed by changing between the row's group and its twin.
	twin bool
	// taken tells that the chip is known to have the row. Until then the box's count is unknown.
	taken      bool
	due        bool // for renewal
	made, last time.Time
}

func (r *Bridge) boxKey(id plan.ChipRow, have *row) bpf.Key {
	if have.twin {
		return bpf.Key{Port: r.index, VLAN: id.VLAN, Group: id.Twin()}
	}
	return portKey(id, r.index)
}

func portKey(id plan.ChipRow, port int) bpf.Key {
	return bpf.Key{Port: port, VLAN: id.VLAN, Group: id.Group}
}

func (r *Bridge) isInRow(key bpf.Key) bool {
	id := plan.RowOf(key.VLAN, key.Group)
	have := r.rows[id]
	return have != nil && (key == r.boxKey(id, have) || key.Group == id.Group && slices.Contains(have.ports, key.Port))
}

func (r *Bridge) writeRow(id plan.ChipRow) {
	ports, wanted := r.Plan.ChipRow(id)
	have := r.rows[id]
	if !wanted {
		r.setRefused(id, false)
		if have != nil {
			r.eraseRow(id, have)
			r.retryRows(1)
		}
		return
	}
	added := ports
	if have != nil {
		added = without(ports, have.ports)
	}
	switch {
	case r.refusedRows[id]:
	case have == nil && len(r.rows) >= maxRows:
		r.setRefused(id, true)
	case have == nil:
		r.makeRow(id, ports)
	case have.taken:
		r.changeRow(id, have, ports, have.due || len(added) > 0)
	case len(have.ports) > 0:
		// The first entries stay as they are, for their flags to tell whether there was room.
		r.putInRow(id, have, added)
		have.ports = append(have.ports, added...)
	case have.due || len(added) > 0:
		// The box's entry bears no flag, so the chip may have refused it.
		r.eraseRow(id, have)
		r.makeRow(id, ports)
	}
}

func without(ports, others []int) []int {
	return slices.DeleteFunc(slices.Clone(ports), func(port int) bool { return slices.Contains(others, port) })
}

func (r *Bridge) makeRow(id plan.ChipRow, ports []int) {
	if r.rows == nil {
		r.rows = map[plan.ChipRow]*row{}
	}
	have := &row{ports: ports, made: r.now}
	r.rows[id] = have
	r.kernel.Add(r.entryAt(r.boxKey(id, have)))
	r.putInRow(id, have, ports)
	r.checkChipSoon(offloadDelay)
}

func (r *Bridge) changeRow(id plan.ChipRow, have *row, ports []int, renew bool) {
	if renew {
		old := r.boxKey(id, have)
		have.twin, have.due = !have.twin, false
		r.kernel.Add(r.entryAt(r.boxKey(id, have)))
		r.putInRow(id, have, ports)
		r.kernel.Delete(r.entryAt(old))
	}
	for _, port := range without(have.ports, ports) {
		r.kernel.Delete(r.entryAt(portKey(id, port)))
		r.uncommitted = true
	}
	have.ports = ports
}

func (r *Bridge) putInRow(id plan.ChipRow, have *row, ports []int) {
	for _, port := range ports {
		entry := r.entryAt(portKey(id, port))
		entry.Protocol = dataplane.Protocol
		r.kernel.Replace(entry)
	}
	have.last, r.uncommitted = r.now, true
}

func (r *Bridge) eraseRow(id plan.ChipRow, have *row) {
	r.changeRow(id, have, nil, false)
	r.kernel.Delete(r.entryAt(r.boxKey(id, have)))
	r.uncommitted = true
	delete(r.rows, id)
}

// giveUpRow has the chip flood a MAC again.
func (r *Bridge) giveUpRow(id plan.ChipRow, have *row) {
	r.strays.add(r.boxKey(id, have))
	for _, port := range have.ports {
		r.strays.add(portKey(id, port))
	}
	delete(r.rows, id)
	r.setRefused(id, true)
	r.again = true
}

// chipRefused takes a failed write of an entry that a chip would take.
func (r *Bridge) chipRefused(key bpf.Key, op mdb.Op, err error) {
	if id := plan.RowOf(key.VLAN, key.Group); op == mdb.OpDelete {
		r.check("cannot take an entry from the switch chip", err, func() { r.strays.add(key) })
	} else if have := r.rows[id]; have != nil {
		r.giveUpRow(id, have)
	}
}

func (r *Bridge) setRefused(id plan.ChipRow, refused bool) {
	if delete(r.refusedRows, id); refused {
		r.refusedRows.add(id)
	}
	r.Plan.SetRowRefused(id, refused)
}

// checkRows holds the rows against a reading.
func (r *Bridge) checkRows(given set[bpf.Key], offloaded []bpf.Key) {
	var flagged set[bpf.Key]
	for _, key := range offloaded {
		flagged.add(key)
	}
	for id, have := range r.rows {
		whole, taken := given[r.boxKey(id, have)], true
		for _, port := range have.ports {
			whole, taken = whole && given[portKey(id, port)], taken && flagged[portKey(id, port)]
		}
		switch fresh := !have.last.Before(r.chipAskedAt); {
		case fresh && (!whole || !taken):
			r.checkChipSoon(offloadDelay)
		case !whole:
			r.giveUpRow(id, have)
		case have.taken, len(have.ports) == 0:
		case taken:
			have.taken = true
			r.dirtyRows.add(id)
		case r.chipAskedAt.Sub(have.made) >= offloadPatience:
			r.giveUpRow(id, have)
		default:
			r.checkChipSoon(offloadDelay)
		}
	}
}

func (r *Bridge) retryRows(most int) {
	for id := range r.refusedRows {
		if most--; most < 0 {
			return
		}
		r.setRefused(id, false)
		r.dirtyRows.add(id)
		r.again = true
	}
}

// restoreInRow follows the deletion of another entry with a row's MAC, which takes its port out of the chip's row.
func (r *Bridge) restoreInRow(deleted bpf.Key) {
	id := plan.RowOf(deleted.VLAN, deleted.Group)
	if have := r.rows[id]; have != nil && slices.Contains(have.ports, deleted.Port) {
		have.due = true
		r.dirtyRows.add(id)
	}
}

func (r *Bridge) renewRows() {
	for id, have := range r.rows {
		have.due = true
		r.dirtyRows.add(id)
	}
	r.retryRows(maxRows - len(r.rows))
}
