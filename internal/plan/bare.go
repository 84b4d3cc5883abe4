package plan

import (
	"slices"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/pkg/ports"
)

// A bare port has no egress program while there is nothing to narrow or count. Nobody is there to put a
// lent MAC back, so the flood list crosses in a disguise: the bridge is not told that it is IP.

type bareness struct {
	disguises bool
	checked   [2]bool
	bareMTU   int
}

const usualMTU = 1500

// mayBeBare picks the ports whose drivers take a frame by its bytes alone. A network card's may not.
func mayBeBare(p *ports.Port) bool {
	return (p.Kind == "veth" || p.Kind == "tun") && p.MTU <= bpf.MaxBareMTU
}

// mayDisguise is false if no port would gain by it, or if something has to know every IP frame for one.
func (b *Bridge) mayDisguise() bool {
	all := b.topology.Ports
	return b.trueMACs == "" && !b.box.FiltersBridgedIP && b.config.Engine.MVR.SourceVLAN == 0 && !b.config.HasStaticMACs() && !b.sawMACEntry &&
		slices.ContainsFunc(all, func(p ports.Port) bool { return mayBeBare(&p) }) &&
		!slices.ContainsFunc(all, func(p ports.Port) bool { return p.NeighborSuppression })
}

// largestBareMTU allows for a port like the others that has just been added, and has no programs yet.
func (b *Bridge) largestBareMTU() int {
	mtu := usualMTU
	for i := range b.topology.Ports {
		if p := &b.topology.Ports[i]; p.MTU <= bpf.MaxBareMTU {
			mtu = max(mtu, p.MTU)
		}
	}
	return mtu
}

// SeeMACEntry tells that the MDB has had an entry for a MAC address, which a disguised frame would follow.
func (b *Bridge) SeeMACEntry() {
	if b.sawMACEntry = true; b.Learns() {
		b.chooseBareness()
	}
}

func (b *Bridge) chooseBareness() {
	before := b.bareness
	b.bareness = bareness{b.mayDisguise(), b.box.ChecksBridged, b.largestBareMTU()}
	if b.disguises != before.disguises || b.checked != before.checked {
		b.changeAllPorts()
	} else if b.bareMTU != before.bareMTU {
		b.changes.Ports = append(b.changes.Ports, b.topology.Index)
	}
}

func (b *Bridge) changeAllPorts() {
	for index := range b.ports {
		b.changes.Ports = append(b.changes.Ports, index)
	}
}

func (b *Bridge) describeBareness(p *ports.Port, wanted *Port) {
	c := &wanted.Config
	c.Disguise, c.Checked = b.disguises, b.checked
	c.Bare = c.Disguise && mayBeBare(p)
	if p.Index != b.topology.Index {
		return
	}
	if c.BareMTU = b.bareMTU; c.Disguise && wanted.Hooks == RestoringHook {
		// The box's hook floods nothing more, but stays to keep the stop's last queries from the bare ports.
		wanted.Hooks, c.TrueMACs = BothHooks, true
	}
}
