package plan

import (
	"maps"
	"slices"
	"time"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/pkg/wire"
)

// This file is the strategy for a switch chip. A chip takes the entries of its ports and of the
// box, by MAC address, and then sends a frame to their ports alone. So by default they get none.
// They are router ports instead, as all ports are with true MACs, and the egress program prunes the others.

// ChipUse says whether a chip's ports are pruned, or why not.
type ChipUse uint8

// The uses.
const (
	NoChip       ChipUse = iota
	ChipUnasked          // the configuration does not ask for it
	ChipShared           // it is not one chip that has this bridge to itself
	ChipTooOld           // the kernel cannot renew an entry
	ChipUnproven         // it has not been seen to trap reports, so listeners may silence each other
	ChipIdle             // it has not been seen to forward a stream, and the bridge might add a second copy
	ChipPrunes
)

// softwareKinds are the link types that no chip forwards for.
var softwareKinds = []string{"veth", "tun", "dummy", "netkit", "vxlan", "geneve", "gretap", "ip6gretap", "batadv"}

type chip struct {
	// chipPorts are sorted, and proven are those that only an entry's offload flag has shown.
	chipPorts  []int
	proven     map[int]bool
	ownChip    bool
	signs      bpf.ChipSigns
	canReplace bool
	chipUse    [2]ChipUse
	chipRows
}

// OnChip reports whether a chip would take the entries of a port, or of the box.
func (b *Bridge) OnChip(index int) bool {
	return len(b.chipPorts) > 0 && (index == b.topology.Index || slices.Contains(b.chipPorts, index))
}

// ChipPorts returns the ports of a switch chip. The caller must not change them.
func (b *Bridge) ChipPorts() []int { return b.chipPorts }

// ChipUse returns how the chip is used in each family.
func (b *Bridge) ChipUse() [2]ChipUse { return b.chipUse }

// MayBeChip reports whether a port could belong to a chip that has not given itself away.
func (b *Bridge) MayBeChip(index int) bool {
	p := b.topology.Port(index)
	return p != nil && !p.MulticastToUnicast && !slices.Contains(softwareKinds, p.Kind) && !b.OnChip(index)
}

// ProveChip tells that a chip has taken an entry of a port.
func (b *Bridge) ProveChip(now time.Time, index int) {
	b.prove(index)
	b.review(now, false)
}

func (b *Bridge) prove(index int) {
	if b.proven == nil {
		b.proven = map[int]bool{}
	}
	b.proven[index] = true
}

// ProvenChipPorts returns those that were passed to ProveChip and are still there.
func (b *Bridge) ProvenChipPorts() []int { return slices.Sorted(maps.Keys(b.proven)) }

// SetCanReplace tells whether the kernel can renew an entry. It comes before the first stage.
func (b *Bridge) SetCanReplace(can bool) { b.canReplace = can }

// WatchesChip reports whether there are signs yet to be seen.
func (b *Bridge) WatchesChip() bool {
	return b.ownChip && b.stage == Snooping && (b.config.PruneChip || b.signs.Traps != [...]bool{true, true} || !b.signs.Copies)
}

// AwaitsChipData reports whether the chip would prune after a sign that comes with no control frame.
func (b *Bridge) AwaitsChipData() bool {
	return b.stage == Snooping && slices.Contains(b.chipUse[:], ChipIdle) && !b.signs.LeavesFlooding
}

// AddChipSigns tells what the programs have seen.
func (b *Bridge) AddChipSigns(now time.Time, seen bpf.ChipSigns) {
	before := b.signs
	for _, family := range Families {
		b.signs.Traps[family] = b.signs.Traps[family] || seen.Traps[family]
	}
	b.signs.Forwards, b.signs.LeavesFlooding = b.signs.Forwards || seen.Forwards, b.signs.LeavesFlooding || seen.LeavesFlooding
	if b.signs.Copies = b.signs.Copies || seen.Copies; b.signs != before {
		b.review(now, true)
		b.changeAll()
	}
}

// reviewChip reports whether all ports have to be described again.
func (b *Bridge) reviewChip() bool {
	t := b.topology
	maps.DeleteFunc(b.proven, func(index int, _ bool) bool { return t.Port(index) == nil })
	var found []int
	own := t.OwnChip
	for i := range t.Ports {
		if p := &t.Ports[i]; p.Offloaded || b.proven[p.Index] {
			found, own = append(found, p.Index), own && p.Offloaded
		}
	}
	moved, before := own != b.ownChip || !slices.Equal(found, b.chipPorts), b.chipUse
	if b.chipPorts, b.ownChip = found, own; !own {
		b.signs = bpf.ChipSigns{}
	}
	for _, family := range Families {
		b.chipUse[family] = b.chooseChipUse(family)
	}
	if !moved && b.chipUse == before {
		return false
	}
	b.changes.Chip, b.recountRows = true, true
	b.changeAll()
	return true
}

func (b *Bridge) chooseChipUse(family wire.Family) ChipUse {
	switch {
	case len(b.chipPorts) == 0:
		return NoChip
	case !b.config.PruneChip:
		return ChipUnasked
	case !b.ownChip:
		return ChipShared
	case !b.canReplace:
		return ChipTooOld
	case !b.signs.Traps[family]:
		return ChipUnproven
	case !b.signs.Forwards, b.signs.LeavesFlooding:
		return ChipIdle
	}
	return ChipPrunes
}

func (b *Bridge) chipConfig(index int) bpf.Chip {
	if !b.OnChip(index) || index == b.topology.Index {
		return bpf.Chip{On: b.OnChip(index)}
	}
	return bpf.Chip{On: true, Watched: b.ownChip, Crosses: [...]bool{!b.signs.Traps[wire.IPv4], !b.signs.Traps[wire.IPv6]}}
}

// mayDrop reports whether what a port's egress program drops is lost to that port alone.
func (b *Bridge) mayDrop(index int) bool {
	return !slices.Contains(b.chipPorts, index) || len(b.chipPorts) == 1 || b.signs.Copies
}

// chipFloods reports whether a chip's port gets every group that crosses the bridge in software.
func (b *Bridge) chipFloods(index int, family wire.Family) bool {
	return b.OnChip(index) && (b.chipUse[family] != ChipPrunes || !b.mayDrop(index))
}

// guardsChip reports whether the kernel must learn nothing until its snooping is off again, since it could not be undone then.
func (b *Bridge) guardsChip() bool { return len(b.chipPorts) > 0 && !b.original.Settings.Snooping }
