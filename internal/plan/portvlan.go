package plan

import (
	"time"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// PortVLAN is one port in one VLAN: what the kernel takes for a router port, or not.
type PortVLAN struct {
	Port int
	VLAN uint16
}

type portVLAN struct {
	policy   snoop.RouterMode
	forwards bool
	// overlay tells that it is pruned by remote end.
	overlay bool
	// By family, as the engine wants it.
	flooded, router [2]bool
	// held floods it while its entries may be missing from the kernel.
	held bool
	// screened has the egress program prune it, so that a hold sends it nothing more.
	screened bool
	// base is the operator's mcast_router, and reported is the one in the latest snapshot.
	base, reported mdb.RouterMode
	// inherited tells that an earlier snoopd had changed the mode.
	inherited bool
}

// Filter is what the egress program does for one family on a PortVLAN.
type Filter uint8

// The filters, from the widest.
const (
	NoFilter     Filter = iota
	SourceFilter        // source filters and unicast copies
	// MemberFilter also drops groups without a member, which the kernel sends to a router port.
	MemberFilter
)

// Forwarding is what a PortVLAN should be in the kernel.
type Forwarding struct {
	// Mode is its mcast_router. Being a router port is how a port is flooded, router or not.
	Mode    mdb.RouterMode
	Filters [2]Filter
	// Base is the operator's mcast_router, and Reported the kernel's latest word on it.
	Base, Reported mdb.RouterMode
	// Router tells, by family, that there really is one.
	Router    [2]bool
	Inherited bool
}

func (b *Bridge) portVLAN(at PortVLAN) *portVLAN {
	if p := b.ports[at.Port]; p != nil {
		return p.vlans[at.VLAN]
	}
	return nil
}

// Forwarding is not ok for a PortVLAN that has gone, or is not in use.
func (b *Bridge) Forwarding(at PortVLAN) (f Forwarding, ok bool) {
	pv := b.portVLAN(at)
	if pv == nil {
		return f, false
	}
	f = Forwarding{Mode: b.routerMode(at, pv), Base: pv.base, Reported: pv.reported, Router: pv.router, Inherited: pv.inherited}
	for _, family := range Families {
		f.Filters[family] = b.filter(at, pv, family)
	}
	return f, true
}

func (b *Bridge) routerMode(at PortVLAN, pv *portVLAN) mdb.RouterMode {
	p, isBox := b.ports[at.Port], at.Port == b.topology.Index
	if b.stage > Snooping {
		// If the kernel goes on snooping, a router's port stays one for a while, since the router may be silent.
		kept := b.original.Settings.Snooping && b.original.Settings.VLANSnooping == (at.VLAN != 0)
		if kept && !isBox && pv.base == mdb.RouterAuto && pv.router != [2]bool{} {
			return mdb.RouterTemporary
		}
		return pv.base
	}
	// Without the programs nothing would apply a closed port's flags.
	pending := p.attachment == Pending
	mayFlood := !pending && b.mayDrop(at.Port) || b.closure(p.topology) == bpf.ClosedToNone
	switch {
	case pv.base == mdb.RouterPermanent && pv.policy != snoop.RouterNever:
		return pv.base
	case b.trueMACs != "" && mayFlood:
		return mdb.RouterPermanent
	case pv.flooded == [2]bool{} && (!pv.forwards || !mayFlood || !pv.held && !pv.overlay && !pending):
		return min(pv.base, mdb.RouterAuto)
	case pv.policy == snoop.RouterAlways, isBox, b.holdHard:
		// A static router outlasts a crash, and the bridge device takes no temporary mode.
		return mdb.RouterPermanent
	}
	return mdb.RouterTemporary
}

func (b *Bridge) filter(at PortVLAN, pv *portVLAN, family wire.Family) Filter {
	switch {
	case !b.Learns(), at.Port == b.topology.Index, b.ports[at.Port].attachment == Pending,
		pv.flooded[family], !b.vlans[at.VLAN].pruning[family], !pv.forwards, b.chipFloods(at.Port, family):
		return NoFilter
	case pv.overlay && b.segment(at).wide[family]:
		return NoFilter
	case pv.overlay, pv.flooded[1-family], b.trueMACs != "", pv.screened:
		return MemberFilter
	}
	return SourceFilter
}

// Prunes reports whether the kernel should know of a querier. It prunes only while it does.
func (b *Bridge) Prunes(d Domain) bool {
	v := b.vlans[d.VLAN]
	return b.Learns() && v != nil && v.pruning[d.Family]
}

// SetBase tells that the operator has set a port's mcast_router.
func (b *Bridge) SetBase(now time.Time, at PortVLAN, mode mdb.RouterMode) {
	if pv := b.portVLAN(at); pv != nil {
		pv.base, b.ports[at.Port].stale = mode, true
		b.changes.Ports = append(b.changes.Ports, at.Port)
		b.changePortVLAN(at)
		b.review(now, false)
	}
}

// AdoptRouter keeps one of the kernel's router ports, unless an earlier snoopd only flooded it.
func (b *Bridge) AdoptRouter(now time.Time, router mdb.Router) {
	p := b.ports[router.Port]
	if p == nil || router.Expires <= 0 {
		return
	}
	for id, pv := range p.vlans {
		// Without per-VLAN snooping a router port is one in all its VLANs.
		if router.VLAN != 0 && router.VLAN != id {
			continue
		}
		is := [...]bool{router.IPv4, router.IPv6}
		if pv.inherited {
			is = pv.router
		}
		for _, family := range Families {
			if is[family] {
				b.Engine.AdoptRouter(now, snoop.PortID(router.Port), id, family, router.Expires)
			}
		}
	}
}

// Hold floods a PortVLAN whose entries may be missing.
func (b *Bridge) Hold(at PortVLAN) {
	if pv := b.portVLAN(at); pv != nil && !pv.held {
		pv.held = true
		b.changePortVLAN(at)
	}
}

// Screen prepares a PortVLAN for a Hold, until that is released.
func (b *Bridge) Screen(at PortVLAN) {
	if pv := b.portVLAN(at); pv != nil && !pv.screened {
		pv.screened = true
		b.changePortVLAN(at)
	}
}

// HoldAll floods every port. Hard holds even while the kernel does not snoop.
func (b *Bridge) HoldAll(hard bool) {
	b.holdHard = hard
	for index, p := range b.ports {
		for id, pv := range p.vlans {
			pv.held = true
			b.changePortVLAN(PortVLAN{index, id})
		}
	}
}

// Release ends the holds, but for some, and reports whether there were any.
func (b *Bridge) Release(but map[PortVLAN]bool) (released bool) {
	for index, p := range b.ports {
		for id, pv := range p.vlans {
			if at := (PortVLAN{index, id}); pv.held && !but[at] {
				pv.held, pv.screened, released = false, false, true
				b.changePortVLAN(at)
			}
		}
	}
	return released
}

// gatherRouters makes a router's port one as a whole, for a kernel that snoops on all VLANs as one.
func (b *Bridge) gatherRouters() {
	if !b.topology.VLANFiltering || b.original.Settings.VLANSnooping {
		return
	}
	for _, p := range b.ports {
		whole := &portVLAN{base: p.topology.Router, reported: p.topology.Router}
		for _, pv := range p.vlans {
			if pv.base == mdb.RouterAuto && pv.router != [2]bool{} {
				whole.router = pv.router
			}
		}
		if whole.router != [2]bool{} {
			p.vlans[0] = whole
		}
	}
}
