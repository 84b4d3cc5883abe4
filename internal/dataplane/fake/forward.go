package fake

import (
	"net/netip"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/wire"
)

// Flow is multicast data that comes in by a port.
type Flow struct {
	From          int
	VLAN          uint16
	Group, Source netip.Addr
}

// Forwards reports whether a flow leaves by another port, or with the bridge's index reaches the box.
func (k *Kernel) Forwards(f Flow, to int) bool {
	if to == f.From || !k.carries(f.From, f.VLAN) || !k.carries(to, f.VLAN) {
		return false
	}
	if c := &k.Chip; c.Ports[f.From] && (c.Ports[to] || !k.chipSends(f, to)) {
		return k.chipSends(f, to)
	} else if c.OneCopy && c.Ports[to] {
		// Any of its ports may be the one that is handed the frame.
		for other := range c.Ports {
			if !k.letsOut(f, other) {
				return false
			}
		}
		return k.chipSends(f, to)
	}
	floods, inDisguise := k.ingressFloods(f)
	port := k.port(to)
	switch family := wire.FamilyOf(f.Group); {
	case floods && !inDisguise:
		return port == nil || !port.NoBroadcastFlood && !port.ProxyARP
	case floods && port == nil:
		return !k.Spoils(f, to)
	case k.prunes(f.VLAN, family) && !isToEveryone(f.Group) && !floods:
		id, _ := k.contextOf(f.VLAN)
		if _, member := k.entries[plan.VLANGroup{VLAN: f.VLAN, Group: f.Group}][to]; !member && !k.router(plan.PortVLAN{Port: to, VLAN: id}).in(family) {
			return false
		}
	case port != nil && (port.NoMulticastFlood || port.ProxyARP):
		return false
	}
	return port == nil || k.letsOut(f, to)
}

// LendsBroadcastMAC reports whether a flow crosses the bridge as broadcast.
func (k *Kernel) LendsBroadcastMAC(f Flow) bool {
	floods, inDisguise := k.ingressFloods(f)
	return floods && !inDisguise
}

func (k *Kernel) ingressFloods(f Flow) (floods, inDisguise bool) {
	p := k.hooks[f.From].enter
	if p == nil || !p.floods(f, k.now) {
		return false, false
	}
	port, known := p.ports[f.From]
	return known && !port.Config.TrueMACs && !isToEveryone(f.Group), port.Config.Disguise
}

// letsOut is the egress program.
func (k *Kernel) letsOut(f Flow, to int) bool {
	p := k.hooks[to].leave
	if p == nil {
		return true
	}
	port, known := p.ports[to]
	key := bpf.Key{Port: to, VLAN: f.VLAN, Group: f.Group}
	switch closure := port.Config.Closure; {
	case !known:
		return true
	case closure > bpf.ClosedToFloods:
		return false
	case p.passes(key, f.Source):
		return true
	}
	spared, holds := isToEveryone(f.Group) || p.floods(f, k.now), p.rulesHold(k.now) && !p.wasJoined(key, f.Source)
	if port.Config.Closure == bpf.ClosedToFloods {
		return !spared && !holds
	}
	return spared || !holds
}
