package plan

import (
	"time"

	"github.com/snoopd/snoopd/pkg/mdb"
)

const (
	// minTableSize holds the engine's built-in limits twice over. A full table would turn snooping off.
	minTableSize       = 1 << 18
	maxTableSize       = 1 << 30
	minQuerierInterval = 3 * time.Second
	// Refreshes is how often the kernel's querier, router ports and entries are renewed in one querier interval.
	Refreshes = 3
)

// Settings returns what the settings of a VLAN, or with 0 of the bridge, should be, given what they are.
func (b *Bridge) Settings(vlan uint16, s mdb.Settings) mdb.Settings {
	switch {
	case b.stage == Snooping && (vlan == 0 || b.InUse(vlan)):
		s.Snooping, s.Querier = true, false
		s.QuerierInterval = max(s.QuerierInterval, minQuerierInterval)
		// An entry must outlive the querier that was renewed after it, in case snoopd dies then.
		if s.MembershipInterval < s.QuerierInterval+2*s.QuerierInterval/Refreshes {
			s.MembershipInterval = 2 * s.QuerierInterval
		}
		if vlan == 0 {
			s.VLANSnooping, s.HashMax = b.topology.VLANFiltering, max(s.HashMax, b.TableSize())
		}
	case b.stage == Emptying && vlan == 0:
		s.Snooping = true // the kernel takes no deletion otherwise, and someone may just have turned it off
	case b.stage == Quieting && vlan == 0:
		s.Snooping = false
	case b.stage == RestoringSettings:
		if original, changed := b.original.Original(vlan); changed {
			return original.Over(s)
		}
	}
	return s
}

// TableSize leaves room for the largest configured maximum of groups.
func (b *Bridge) TableSize() int {
	groups := b.config.Engine.MaxGroups
	for _, p := range b.ports {
		groups = max(groups, b.config.Port(p.topology.Name).MaxGroups)
	}
	return minTableSize + 2*min(groups, maxTableSize/4)
}
