package view

import (
	"net/netip"

	"github.com/snoopd/snoopd/pkg/wire"
)

// Filter selects rows. The zero value selects all.
type Filter struct {
	Bridge string  `json:"bridge,omitempty"`
	VLAN   *uint16 `json:"vlan,omitempty"`
	Port   string  `json:"port,omitempty"`
	// Group selects the groups that it covers. Of rows without a group, it
	// selects those of its address family.
	Group netip.Prefix `json:"group,omitzero"`
	// Runs lets one row stand for a run of VLANs. It is for readers that know LastVLAN.
	Runs bool `json:"runs,omitempty"`
}

// Key is what a row is filtered by.
type Key struct {
	Place
	Family Family
	Group  netip.Addr
}

// Row is a row of any table.
type Row interface {
	Key() Key
}

// Selects reports whether a row passes the filter.
func (f *Filter) Selects(k Key) bool {
	switch {
	case f.Bridge != "" && f.Bridge != k.Bridge, f.VLAN != nil && *f.VLAN != k.VLAN, f.Port != "" && f.Port != k.Port:
		return false
	case !f.Group.IsValid():
		return true
	case k.Group.IsValid():
		return f.Group.Contains(k.Group)
	}
	return k.Family == "" || k.Family == FamilyName(wire.FamilyOf(f.Group.Addr()))
}
