package plan

import (
	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/pkg/snoop"
)

// flooding is how the flood list crosses the bridge. The cheap way lends its frames
// the broadcast MAC. Where that would be noticed, the kernel sends every port
// everything, and the egress program prunes.
type flooding struct {
	// trueMACs names what would notice, if anything.
	trueMACs string
	// holdHard asks for permanent router modes, which alone hold while snooping is turned on.
	holdHard    bool
	sawMACEntry bool
	bareness
}

// TrueMACs names what keeps frames from being lent the broadcast MAC. It is empty if nothing does.
func (b *Bridge) TrueMACs() string { return b.trueMACs }

func (b *Bridge) chooseFlooding() {
	before := b.trueMACs
	if b.trueMACs = b.whoWouldNotice(); (before == "") != (b.trueMACs == "") {
		b.changeAll()
	}
	b.chooseBareness()
}

func (b *Bridge) whoWouldNotice() string {
	t := b.topology
	if len(b.chipPorts) > 0 {
		// In a lapse its reports are flooded and silence older listeners, so the kernel must prune no port.
		return "the switch chip"
	}
	if b.box.Firewall != "" {
		return b.box.Firewall
	}
	if b.ports[t.Index].attachment == Shared {
		return "a tc filter on " + t.Name
	}
	for i := range t.Ports {
		switch p := &t.Ports[i]; {
		case p.NoMulticastFlood:
			return "mcast_flood off on " + p.Name
		case p.NoBroadcastFlood:
			return "bcast_flood off on " + p.Name
		case p.ProxyARP:
			return "proxy_arp on " + p.Name
		case b.ports[p.Index].attachment == Shared:
			return "a tc filter on " + p.Name
		}
	}
	return ""
}

// FloodList returns the groups that reach every port: on the bridge, and in VLANs with settings of their own.
func (b *Bridge) FloodList() (bpf.FloodPolicy, map[uint16]bpf.FloodPolicy) {
	policy := func(s snoop.Settings) bpf.FloodPolicy {
		return bpf.FloodPolicy{Groups: s.Flood, Unregistered: s.FloodUnregistered}
	}
	vlans := map[uint16]bpf.FloodPolicy{}
	for id, settings := range b.config.Engine.VLANs {
		vlans[id] = policy(settings)
	}
	return policy(b.config.Engine.Settings), vlans
}
