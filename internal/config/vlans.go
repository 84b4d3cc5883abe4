package config

import (
	"maps"
	"slices"
)

// NamedVLANs returns the VLANs that have settings or static groups of their own, in no order.
func (b *Bridge) NamedVLANs() []uint16 {
	named := slices.Collect(maps.Keys(b.Engine.VLANs))
	for i := range b.static {
		named = append(named, b.static[i].vlans...)
	}
	return named
}
