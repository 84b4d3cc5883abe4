package plan

import (
	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/pkg/ports"
)

// A bare port has no egress program while there is nothing to narrow or count. Nobody is there to put a
// lent MAC back, so the flood list crosses in a disguise: the bridge is not told that it is IP.

// mayBeBare picks the ports whose drivers take a frame by its bytes alone. A network card's may not.
func mayBeBare(p *ports.Port) bool {
	return (p.Kind == "veth" || p.Kind == "tun") && p.MTU <= bpf.MaxBareMTU
}

// largestBareMTU is zero if no port is to be bare, as when something has to know every IP frame for one.
func (b *Bridge) largestBareMTU() (mtu int) {
	if b.trueMACs != "" || b.box.FiltersBridgedIP || b.config.Engine.MVR.SourceVLAN != 0 || b.config.HasStaticMACs() || b.sawMACEntry {
		return 0
	}
	for i := range b.topology.Ports {
		if p := &b.topology.Ports[i]; p.NeighborSuppression {
			return 0
		} else if mayBeBare(p) {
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
	if mtu := b.largestBareMTU(); mtu != b.bareMTU || b.checked != b.box.ChecksBridged {
		b.bareMTU, b.checked = mtu, b.box.ChecksBridged
		for index := range b.ports {
			b.changes.Ports = append(b.changes.Ports, index)
		}
	}
}

func (b *Bridge) describeBareness(p *ports.Port, wanted *Port) {
	c := &wanted.Config
	c.Disguise, c.Checked = b.bareMTU > 0, b.checked
	c.Bare = c.Disguise && mayBeBare(p)
	if p.Index != b.topology.Index || !c.Disguise {
		return
	}
	if c.BareMTU = b.bareMTU; wanted.Hooks == RestoringHook {
		// The box's hook floods nothing more, but stays to keep the stop's last queries from the bare ports.
		wanted.Hooks, c.TrueMACs = BothHooks, true
	}
}
