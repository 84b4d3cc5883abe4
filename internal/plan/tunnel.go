package plan

import (
	"slices"
	"time"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
)

// This file is about ports with vlan_tunnel. snoopd snoops there in the VLANs into which
// it can send, and leaves the others to the kernel, with the port as a router port.

// Tunnels is what it takes to hear and to speak on such a port.
type Tunnels struct {
	IDs []bpf.Tunnel
	// Snooped is sorted by VLAN.
	Snooped []ports.Tunnel
}

// snoopedTunnels has none while the bridge is only observed, since a socket alone sees no tunnel ID.
func (b *Bridge) snoopedTunnels(p *port) []ports.Tunnel {
	if b.leftAlone {
		return nil
	}
	return p.topology.Tunnels
}

func (b *Bridge) leavesTunnel(p *port, vlan uint16) bool {
	return p.topology.VLANTunnel && ports.FindTunnel(b.snoopedTunnels(p), vlan).ID == 0
}

func (b *Bridge) addTunnels(p *port, wanted *Port) {
	if !p.topology.VLANTunnel || !b.topology.VLANFiltering {
		return
	}
	wanted.Config.VLANTunnel = true
	wanted.Backlog *= 2 // the socket gets each frame with and without its tag
	wanted.Tunnels.Snooped = b.snoopedTunnels(p)
	for _, v := range p.topology.VLANs {
		if v.Tunnel != 0 {
			wanted.Tunnels.IDs = append(wanted.Tunnels.IDs, bpf.Tunnel{VLAN: v.ID, ID: v.Tunnel, Snooped: !b.leavesTunnel(p, v.ID)})
		}
	}
}

// followTunnels comes before the engine is given a port. A VLAN that leads somewhere
// new is taken away for the moment, so that it alone is learned afresh. One with a new remote end is asked.
func (b *Bridge) followTunnels(now time.Time, p *port, described snoop.Port) {
	before, current := p.tunnels, b.snoopedTunnels(p)
	if p.tunnels = current; len(before)+len(current) == 0 {
		return
	}
	described.VLANs = slices.DeleteFunc(slices.Clone(described.VLANs), func(v snoop.PortVLAN) bool {
		return ports.FindTunnel(before, v.ID).ID != ports.FindTunnel(current, v.ID).ID
	})
	b.Engine.SetPort(now, described)
	for _, t := range current {
		if old := ports.FindTunnel(before, t.VLAN); old.ID == t.ID && len(t.Remotes) >= len(old.Remotes) && !slices.Equal(t.Remotes, old.Remotes) {
			for _, family := range Families {
				b.Engine.AskAll(now, t.VLAN, family)
			}
		}
	}
}
