package view

import (
	"slices"
	"sort"

	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// ChipFacts are what the plan knows of a bridge's switch chip.
type ChipFacts struct {
	Ports []int
	Use   [2]plan.ChipUse
	// Refused counts the MAC addresses that it floods for lack of room.
	Refused int
}

// Chip is a bridge's switch chip.
type Chip struct {
	Ports []string `json:"ports"`
	// Prunes lists the families in which it prunes. In the others its ports get every group.
	Prunes []Family `json:"prunes"`
	// Reason is for people. It says what prunes the ports, or why nothing does.
	Reason string `json:"reason"`
}

var chipReasons = [...]string{
	plan.ChipUnasked:  `offload = "flood"`,
	plan.ChipShared:   "pruning needs one chip that has this bridge to itself, with no bond or VLAN device",
	plan.ChipTooOld:   "pruning needs Linux 6.3 or later",
	plan.ChipUnproven: "the chip has not been seen to trap reports",
	plan.ChipIdle:     "the chip has not been seen to forward a stream by itself",
	plan.ChipPrunes:   "",
}

// ChipReason says why a chip does not prune.
func ChipReason(use plan.ChipUse) string { return chipReasons[use] }

// Chip returns nil for a bridge without one.
func (b *Bridge) Chip() *Chip {
	facts := &b.ChipFacts
	if len(facts.Ports) == 0 {
		return nil
	}
	c := &Chip{Prunes: []Family{}, Reason: "pruned by the chip"}
	for _, index := range facts.Ports {
		c.Ports = append(c.Ports, b.Place(snoop.PortID(index), 0).Port)
	}
	sort.Slice(c.Ports, func(i, j int) bool { return compareNames(c.Ports[i], c.Ports[j]) < 0 })
	for _, family := range plan.Families {
		if facts.Use[family] == plan.ChipPrunes {
			c.Prunes = append(c.Prunes, FamilyName(family))
		}
	}
	switch v4, v6 := ChipReason(facts.Use[wire.IPv4]), ChipReason(facts.Use[wire.IPv6]); {
	case len(c.Prunes) == 0:
		c.Reason = "flooded, since " + v4
	case v4 != "":
		c.Reason += " in IPv6; flooded in IPv4, since " + v4
	case v6 != "":
		c.Reason += " in IPv4; flooded in IPv6, since " + v6
	}
	return c
}

// prunedBy names what keeps streams from a port whose status is "pruned".
func (b *Bridge) prunedBy(id snoop.PortID) string {
	if slices.Contains(b.ChipFacts.Ports, int(id)) {
		return "chip"
	}
	return "software"
}

// chipFloods reports whether a port gets every group for the chip's sake, as the box always does.
func (b *Bridge) chipFloods(s *snoop.PortState) bool {
	facts := &b.ChipFacts
	if slices.Contains(facts.Ports, int(s.Port)) {
		return facts.Use[s.Family] != plan.ChipPrunes
	}
	return len(facts.Ports) > 0 && b.PortName(s.Port) == b.Name
}
