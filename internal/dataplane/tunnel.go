package dataplane

import (
	"cmp"
	"slices"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/wire"
)

// keepEchoes takes out the untagged frames of a port with vlan_tunnel. The ingress program repeats them with their VLAN's tag.
func keepEchoes(frames []ports.Frame) []ports.Frame {
	kept := frames[:0]
	for _, frame := range frames {
		if frame.Tag.Protocol != 0 {
			kept = append(kept, frame)
		}
	}
	return kept
}

func (p *Port) sendsByTunnel() bool { return len(p.tunnels.Snooped) > 0 }

// queueByTunnel does what a VXLAN device does for the bridge: a frame goes to the remote
// end that has its destination, or else to each one of the flood list.
func (b *linuxBridge) queueByTunnel(p *Port, frame ports.Frame) {
	tunnel := ports.FindTunnel(p.tunnels.Snooped, frame.Tag.VLAN)
	if tunnel.ID == 0 {
		return
	}
	p.remember([]ports.Frame{frame}, true)
	remotes := tunnel.Remotes
	if to := wire.MAC(frame.Data); to[0]&1 == 0 {
		home, _ := b.kernel.fdb.Remote(p.Index, tunnel.ID, to) // after an error it is flooded
		if i := slices.IndexFunc(remotes, func(r mdb.Remote) bool { return r.Address == home }); i >= 0 {
			remotes = remotes[i : i+1]
		} else if home.IsValid() {
			remotes = []mdb.Remote{{Address: home}}
		}
	}
	for _, remote := range remotes {
		b.enqueue(p, ports.Frame{Data: bpf.Aim(cmp.Or(remote.VNI, tunnel.ID), remote.Address, tunnel.Local), Tag: frame.Tag})
		b.enqueue(p, frame)
	}
}
