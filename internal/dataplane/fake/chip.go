package fake

import (
	"maps"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/wire"
)

// Chip is a switch chip under DSA. It takes entries by MAC address, and counts the references to the box's port.
type Chip struct {
	Ports map[int]bool
	// Size is the number of MAC addresses that it holds.
	Size int
	// Traps keeps control frames from its other ports.
	Traps bool
	// OneCopy has the bridge hand it one frame for all its ports.
	OneCopy bool
	// LeavesFlooding has the bridge do that, which the programs notice.
	LeavesFlooding bool

	rows  map[plan.ChipRow]map[int]int
	signs bpf.ChipSigns
}

func (c Chip) clone() Chip {
	c.rows = maps.Clone(c.rows)
	for row, members := range c.rows {
		c.rows[row] = maps.Clone(members)
	}
	return c
}

// Rows counts the MAC addresses in its table.
func (c *Chip) Rows() int { return len(c.rows) }

func (k *Kernel) takenByChip(port int) bool {
	return k.Chip.Ports[port] || port == k.bridge.Index && len(k.Chip.Ports) > 0
}

// offload reports whether the entry gets the flag.
func (k *Kernel) offload(g plan.VLANGroup, port int) bool {
	c, row := &k.Chip, plan.RowOf(g.VLAN, g.Group)
	if !k.takenByChip(port) || c.rows[row] == nil && len(c.rows) >= c.Size {
		return false
	}
	if c.rows == nil {
		c.rows = map[plan.ChipRow]map[int]int{}
	}
	if c.rows[row] == nil {
		c.rows[row] = map[int]int{}
	}
	if c.Ports[port] {
		c.rows[row][port] = 0
	}
	c.rows[row][port]++
	return c.Ports[port]
}

func (k *Kernel) unload(g plan.VLANGroup, port int) {
	row := plan.RowOf(g.VLAN, g.Group)
	members := k.Chip.rows[row]
	if members[port] > 1 {
		members[port]--
	} else if delete(members, port); len(members) == 0 {
		delete(k.Chip.rows, row)
	}
}

// chipSends reports whether the chip passes a flow to one of its ports, or with any other index to the box's processor.
func (k *Kernel) chipSends(f Flow, to int) bool {
	if !k.Chip.Ports[to] {
		to = k.bridge.Index
	}
	members := k.Chip.rows[plan.RowOf(f.VLAN, f.Group)]
	return members == nil || members[to] > 0
}

// watchChip is what the programs see when a report crosses to the chip's other ports.
func (k *Kernel) watchChip(config bpf.Chip, family wire.Family) {
	if config.Watched && config.Crosses[family] {
		k.Chip.signs.Traps[family], k.Chip.signs.Copies = k.Chip.Traps, !k.Chip.OneCopy
		k.Chip.signs.Forwards, k.Chip.signs.LeavesFlooding = !k.Chip.LeavesFlooding, k.Chip.LeavesFlooding
	}
}

// ChipSigns implements dataplane.Programs.
func (p *Process) ChipSigns(int) (bpf.ChipSigns, error) { return p.kernel.Chip.signs, nil }
