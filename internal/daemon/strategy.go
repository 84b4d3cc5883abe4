package daemon

import (
	"net/netip"
	"slices"

	"github.com/snoopd/snoopd/internal/box"
	"github.com/snoopd/snoopd/internal/plan"
)

func (b *bridge) findWitness() string {
	return plan.Witness(b.link, b.facts.Firewall, func(index int) bool { return b.ports[index] != nil && b.ports[index].shared })
}

// chooseStrategy leaves no moment in which the flood list has no way across the bridge.
func (b *bridge) chooseStrategy() {
	before := b.witness
	if b.witness = b.findWitness(); (before == "") == (b.witness == "") {
		return
	}
	setMACs := func() {
		b.trueMACs = b.witness != ""
		for _, p := range b.ports {
			b.warn("cannot describe a port to the eBPF programs", p.setProgramConfig(p.transparent()))
		}
	}
	if b.witness == "" {
		setMACs()
	}
	for s := range b.allSegments {
		s.touch()
	}
	b.flush()
	setMACs()
}

func (d *Daemon) hearBox(facts box.Facts) {
	d.facts = facts
	for _, b := range d.bridges {
		if b.started() {
			b.chooseStrategy()
			b.describeGroups()
			b.flush()
		}
	}
}

func (b *bridge) describeGroups() {
	groups := map[uint16][]netip.Addr{}
	for vlan := range b.localGroups {
		groups[vlan] = nil
	}
	for _, iface := range b.link.Interfaces {
		groups[iface.VLAN] = append(groups[iface.VLAN], b.facts.Groups[iface.Index]...)
	}
	for vlan, joined := range groups {
		if !slices.Equal(joined, b.localGroups[vlan]) {
			b.engine.SetLocalGroups(b.now, vlan, joined)
		}
	}
	b.localGroups = groups
}
