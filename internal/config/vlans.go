package config

import (
	"maps"
	"slices"
)

// NamedVLANs returns the VLANs that the configuration names, in no order.
func (b *Bridge) NamedVLANs() []uint16 {
	named := slices.Collect(maps.Keys(b.Engine.VLANs))
	if mvr := &b.Engine.MVR; mvr.SourceVLAN != 0 {
		named = append(append(named, mvr.SourceVLAN), mvr.ReceiverVLANs...)
	}
	for i := range b.static {
		named = append(named, b.static[i].vlans...)
	}
	for i := range b.staticMACs {
		named = append(named, b.staticMACs[i].vlans...)
	}
	return named
}

// SingledOutVLANs returns those in which any setting may differ from the other VLANs', in no order.
func (b *Bridge) SingledOutVLANs() []uint16 {
	vlans := b.NamedVLANs()
	for i := range b.ports {
		vlans = append(vlans, b.ports[i].vlans...)
	}
	return vlans
}
