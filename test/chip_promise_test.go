package test

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"testing"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// chipFlags are those of portFlags that a chip's driver takes. It refuses the others, or ignores them.
var chipFlags = []string{"mcast_flood off", "bcast_flood off", "learning off", "isolated"}

// planChip has dice of its own, so that a seed draws the same network with a chip as without.
func (tr *trial) planChip(kind trialKind) {
	tr.kind = kind
	d := newDice(tr.seed, 1<<32)
	for i, p := range tr.ports {
		// The first port's station always talks, and the last port is left for snoopd to prune.
		p.onChip = kind.chip != nil && (i == 0 || i < len(tr.ports)-1 && !d.oneIn(3))
	}
}

func TestSnoopdIsNeverWorseThanSnoopingOffOnAChip(t *testing.T) {
	t.Parallel()
	labtest.Need(t, labtest.SwitchChip)
	for _, c := range []struct {
		name  string
		kind  trialKind
		seeds []uint64
	}{
		{"plain", trialKind{chip: &plainChip}, []uint64{1}},
		{"trapping", trialKind{chip: &trappingChip}, nil},
		{"pruning", trialKind{chip: &trappingChip, offload: pruneInChip}, []uint64{2}},
		{"lazy", trialKind{chip: &lazyChip, offload: pruneInChip}, nil},
	} {
		if allChips {
			c.seeds = chipSeeds(t)
		}
		if c.seeds != nil {
			t.Run(c.name, func(t *testing.T) { runTrials(t, c.kind, c.seeds...) })
		}
	}
}

func chipSeeds(t *testing.T) (seeds []uint64) {
	var first, count uint64
	if _, err := fmt.Sscan(os.Getenv("SNOOPD_CHIP_SEEDS"), &first, &count); err != nil {
		t.Fatalf("SNOOPD_CHIP_SEEDS should hold the first seed and their number: %v", err)
	}
	for i := range count {
		seeds = append(seeds, first+i)
	}
	return seeds
}

func (tr *trial) concludeChip() {
	table := tr.worlds[withSnoopd].chip.Table()
	if prunes := tr.kind.offload == pruneInChip && tr.kind.chip.Traps; prunes != (table.Requests > 0) {
		tr.t.Errorf("the chip should prune: %v, but its table is %+v", prunes, table)
	}
}

// borrowsARow reports whether it has the MAC address of a group that may be joined, and is not for that group.
func (sp *specimen) borrowsARow() bool {
	return slices.ContainsFunc(joinableGroups, func(group netip.Addr) bool { return wire.MulticastMAC(group) == sp.to }) &&
		(sp.inOtherVLAN() || !sp.destination.IsMulticast() || wire.MulticastMAC(sp.destination) != sp.to)
}

// chipTable is empty unless the chip may prune.
func (tr *trial) chipTable() (table lab.ChipTable) {
	if tr.kind.offload == pruneInChip {
		table = tr.worlds[withSnoopd].chip.Table()
	}
	return table
}

// rowWasUnderWay reports whether the specimen's row has changed since just before it was sent, and now lets it through.
func (tr *trial) rowWasUnderWay(x discrepancy) bool {
	if tr.daemon == nil {
		return false
	}
	tr.daemon.run("show", "routers") // snoopd answers only between its writes
	before, now := x.chipBefore.Group(x.to, 0), tr.chipTable().Group(x.to, 0)
	changed := before.MAC != now.MAC || !slices.Equal(before.Ports, now.Ports)
	return changed && (now.MAC != x.to || slices.Contains(now.Ports, x.at.port.name))
}
