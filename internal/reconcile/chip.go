package reconcile

import (
	"time"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/pkg/mdb"
)

const (
	// A chip takes an entry some time after the bridge, which then shows a flag and sends no event.
	offloadDelay = 100 * time.Millisecond
	// offloadPatience is how long a slow chip may take.
	offloadPatience = time.Second
)

// chip watches a switch chip, and keeps from it every entry but those of its rows.
type chip struct {
	signsTimer, chipTimer timer
	// chipAskedAt is when the latest reading was asked for. It says nothing of what was written since.
	chipAskedAt time.Time
	strays      set[bpf.Key]
	// trials holds when each port that may be a chip's was first seen with an entry. It is zero once the port is cleared.
	trials map[int]time.Time
	// refreshed tells that the entries have been due for renewal.
	refreshed bool
	chipRows
}

// watchChip follows a control frame, which the programs may have learned from.
func (r *Bridge) watchChip(index int) {
	if r.Plan.WatchesChip() && r.Plan.OnChip(index) {
		r.within(offloadDelay, &r.signsTimer, r.readChipSigns)
	}
}

func (r *Bridge) readChipSigns() {
	for _, index := range r.Plan.ChipPorts() {
		// An error means that the port has gone.
		if signs, err := r.kernel.ChipSigns(index); err == nil && r.Plan.WatchesChip() {
			r.Plan.AddChipSigns(r.now, signs)
		}
	}
	r.awaitChipData()
}

func (r *Bridge) awaitChipData() {
	if r.Plan.AwaitsChipData() {
		r.within(offloadPatience, &r.signsTimer, r.readChipSigns)
	}
}

// tryPort follows an entry for a port that is not known to be a chip's.
func (r *Bridge) tryPort(index int) {
	if _, tried := r.trials[index]; !tried && r.Plan.MayBeChip(index) {
		r.checkChipSoon(offloadDelay)
	}
}

// mayRenewBox holds back a replacement of the box's entry while it can wait. A chip
// that has not given itself away yet would count it, and keep the entry for ever.
func (r *Bridge) mayRenewBox() bool {
	ports := r.Plan.Topology().Ports
	for i := 0; i < len(ports) && !r.refreshed; i++ {
		if since, tried := r.trials[ports[i].Index]; r.Plan.MayBeChip(ports[i].Index) && (!tried || !since.IsZero()) {
			return false
		}
	}
	return true
}

func (r *Bridge) checkChipSoon(delay time.Duration) {
	r.within(delay, &r.chipTimer, func() {
		if r.chipRead.busy() {
			r.checkChipSoon(offloadDelay)
		} else if r.Started() {
			r.chipAskedAt = r.now
			r.read(&r.chipRead)
		}
	})
}

func (r *Bridge) haveChipTable(found *dataplane.Reading) {
	if r.Started() {
		r.proveChip(found)
		r.checkRows(r.findStrays(found), found.Offloaded)
	}
}

// proveChip is the last resort, for a chip whose ports do not say what they are.
func (r *Bridge) proveChip(found *dataplane.Reading) {
	for _, key := range found.Offloaded {
		if key.Port != r.index && !r.Plan.OnChip(key.Port) {
			r.Plan.ProveChip(r.now, key.Port)
			r.stateChanged = true
		}
	}
	for at := range found.Places {
		switch since, tried := r.trials[at.Port]; {
		case tried && since.IsZero(), !r.Plan.MayBeChip(at.Port):
		case tried && r.now.Sub(since) >= offloadPatience:
			r.trials[at.Port] = time.Time{}
		default:
			if r.trials == nil {
				r.trials = map[int]time.Time{}
			}
			if !tried {
				r.trials[at.Port] = r.now
			}
			r.checkChipSoon(offloadPatience)
		}
	}
}

// findStrays returns the entries that a chip has been given, and has those deleted that should not be there.
func (r *Bridge) findStrays(found *dataplane.Reading) (given set[bpf.Key]) {
	if len(r.Plan.ChipPorts()) == 0 {
		return nil
	}
	note := func(key bpf.Key) {
		if r.Plan.OnChip(key.Port) {
			given.add(key)
			r.strays.add(key)
		}
	}
	for entry := range found.Own.All {
		note(dataplane.KeyOf(entry))
	}
	for entry := range found.Entries.All {
		if !entry.Source.IsValid() && r.originOf(entry) != byOperator {
			note(dataplane.KeyOf(entry))
		}
	}
	return given
}

func (r *Bridge) observeChipEntry(key bpf.Key, from origin, deleted bool) {
	switch {
	case deleted && r.isInRow(key):
		r.checkChipSoon(offloadDelay) // it may be the echo of an earlier deletion
	case deleted:
		r.restoreInRow(key)
	case from != byOperator:
		r.strays.add(key)
	}
}

func (r *Bridge) writeChip() bool {
	through := drain(r, &r.strays, entryCost, func(key bpf.Key) {
		if r.Plan.OnChip(key.Port) && !r.isInRow(key) && !r.Plan.IsOperators(key) && !r.predatesFiltering(key) {
			r.journal.Release(key)
			r.kernel.Delete(r.entryAt(key))
			r.uncommitted = true
		}
	}) && drain(r, &r.dirtyRows, routerCost, r.writeRow)
	if r.uncommitted {
		r.commit()
	}
	return through
}

func (r *Bridge) entryAt(key bpf.Key) mdb.Entry {
	return mdb.Entry{Bridge: r.index, Port: key.Port, VLAN: key.VLAN, Group: key.Group}
}
