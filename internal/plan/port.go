package plan

import (
	"cmp"
	"time"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
)

// maxBacklog bounds the frames that wait on a port, however many groups it may have.
const maxBacklog = 1 << 16

// Attachment is how the attempt to attach to a port went.
type Attachment uint8

// The attachments.
const (
	Pending Attachment = iota
	Attached
	// Shared is attached, beside another tc filter that sees the frames after snoopd's.
	Shared
	Failed
)

// Hooks are the programs that a device has.
type Hooks uint8

// The sets of hooks. The one that restores MACs goes last.
const (
	NoHooks Hooks = iota
	RestoringHook
	BothHooks
)

type port struct {
	topology   *ports.Port
	attachment Attachment
	vlans      map[uint16]*portVLAN // those in use
	pvid       uint16
	stale      bool           // it has yet to be described
	unheard    bool           // it was unsnooped when it was last described
	tunnels    []ports.Tunnel // those snooped on then
}

// unsnooped reports whether the kernel snoops on the port itself, in all VLANs.
func (b *Bridge) unsnooped(p *port) bool {
	return p.attachment == Failed || p.topology.VLANTunnel && len(b.snoopedTunnels(p)) == 0
}

func (b *Bridge) unsnoopedIn(p *port, vlan uint16) bool {
	return p.attachment == Failed || b.leavesTunnel(p, vlan)
}

// Port is what the programs should know of a port, or of the bridge device.
type Port struct {
	Name  string
	Hooks Hooks
	// Pending tells that the plan has yet to hear how attaching went.
	Pending     bool
	Config      bpf.PortConfig
	VLANDevices []bpf.VLANDevice
	// Guards are the VLANs in which the port may have no router, sorted, or bpf.EveryVLAN.
	Guards []uint16
	// ShutMACs are the static MAC addresses that are not for this port.
	ShutMACs []bpf.MACKey
	// Backlog is the control frames that may wait: a port may report all its groups at once.
	Backlog int
	// Tapped asks for a socket that sees every frame. It is for true MACs, under which the kernel cannot make up for a
	// frame that another tc program keeps from the ingress program, or a firewall from its mailbox.
	Tapped  bool
	Tunnels Tunnels
}

// Port returns the zero Port for one that has gone.
func (b *Bridge) Port(index int) Port {
	p := b.ports[index]
	if p == nil || b.leftAlone || b.stage >= Detaching {
		return Port{}
	}
	t, limits := p.topology, b.config.Port(p.topology.Name)
	wanted := Port{Name: t.Name, Hooks: BothHooks, Pending: p.attachment == Pending, Backlog: min(cmp.Or(limits.MaxGroups, b.config.Engine.MaxGroups), maxBacklog)}
	if guarding := b.OnChip(index) && b.guardsChip() && b.stage < Unguarding; b.stage >= Emptying && !guarding {
		wanted.Hooks = RestoringHook
	}
	wanted.Config = bpf.PortConfig{
		Bridge: b.topology.Index, VLANFiltering: b.topology.VLANFiltering, VLANProtocol: b.topology.VLANProtocol,
		Transparent: !b.Snoops(index), MaxMessageRate: limits.MaxMessageRate, TrueMACs: b.trueMACs != "", Closure: b.closure(t),
		GroupForwardMask: t.GroupForwardMask, Chip: b.chipConfig(index), MulticastToUnicast: t.MulticastToUnicast,
	}
	wanted.Tapped = wanted.Config.TrueMACs
	b.describeBareness(t, &wanted)
	b.describeFeed(p, &wanted.Config)
	wanted.ShutMACs = b.shutMACs(p)
	if !b.topology.STP {
		wanted.Config.GroupForwardMask |= 1 // the address of STP
	}
	b.addTunnels(p, &wanted)
	for _, tag := range t.VLANDevices {
		wanted.VLANDevices = append(wanted.VLANDevices, bpf.VLANDevice{Protocol: tag.Protocol, VLAN: tag.VLAN})
	}
	wanted.Config.PVID, wanted.Guards = b.pvidOf(t), b.guards(p)
	return wanted
}

// guards covers the VLANs that are not in use too. Their policy is worked out once for each run that is alike.
func (b *Bridge) guards(p *port) (guarded []uint16) {
	var apart [1 << 12]bool
	for _, id := range b.config.SingledOutVLANs() {
		apart[id] = true
	}
	for id := range p.vlans {
		apart[id] = true
	}
	var router snoop.RouterMode
	vlans := b.vlansOf(p.topology)
	for i, v := range vlans {
		if i == 0 || apart[v.ID] || apart[vlans[i-1].ID] || v.Router != vlans[i-1].Router || p.topology.VLANTunnel {
			if pv := p.vlans[v.ID]; pv != nil {
				router = pv.policy
			} else {
				router = b.policy(p, v.ID, v.Router).Router
			}
		}
		if router == snoop.RouterNever {
			guarded = append(guarded, v.ID)
		}
	}
	if len(guarded) == len(vlans) && IsTrunk(p.topology) {
		return []uint16{bpf.EveryVLAN} // the bridge drops the frames of the others anyway
	}
	return guarded
}

// Snoops reports whether the port's control frames are snoopd's to handle, not the kernel's.
func (b *Bridge) Snoops(index int) bool {
	p := b.ports[index]
	return b.stage == Snooping && p != nil && p.attachment != Pending && !b.unsnooped(p)
}

// SnoopsIn is Snoops for one VLAN, which may differ on a port with vlan_tunnel.
func (b *Bridge) SnoopsIn(index int, vlan uint16) bool {
	return b.Snoops(index) && !b.unsnoopedIn(b.ports[index], vlan)
}

// SetAttachment tells how a port stands with the programs.
func (b *Bridge) SetAttachment(now time.Time, index int, attachment Attachment) {
	if p := b.ports[index]; p != nil && p.attachment != attachment {
		p.attachment, p.stale = attachment, true
		b.changes.Ports = append(b.changes.Ports, index)
		for id := range p.vlans {
			b.changePortVLAN(PortVLAN{index, id})
		}
		b.review(now, false)
	}
}

// closure is what a port's flags kept from it before snoopd came. The kernel's
// own snooping sends a port its groups whatever they say.
func (b *Bridge) closure(p *ports.Port) bpf.Closure {
	switch {
	case !p.ProxyARP && !p.NoMulticastFlood:
		return bpf.ClosedToNone
	case b.original.Settings.Snooping:
		return bpf.ClosedToFloods
	case p.ProxyARP:
		return bpf.ClosedToAll
	}
	return bpf.ClosedToPorts
}

var relayClosures = [...]snoop.Closure{bpf.ClosedToPorts: snoop.ClosedToPorts, bpf.ClosedToAll: snoop.ClosedToAll}
