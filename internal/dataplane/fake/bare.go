package fake

import (
	"time"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/dataplane"
)

// bareness is what a process knows of the ports that may go without its egress program.
type bareness struct {
	bare       map[int]bool
	spareSince map[int]time.Time
}

func (p *programs) needsEgress(index int) bool {
	port := p.ports[index]
	c := port.Config
	needs := !c.Bare || c.TrueMACs || c.Closure != bpf.ClosedToNone || c.Overlay != bpf.NoOverlay || c.MulticastToUnicast || c.VLANTunnel || len(port.ShutMACs) > 0
	for key := range p.rules {
		needs = needs || key.Port == index
	}
	for s, on := range p.membersOnly {
		needs = needs || on && s.Port == index
	}
	return needs
}

// cover follows a write to the maps, unless that has failed. Attaching is a write of its own.
func (p *Process) cover(index int, err error) error {
	if err != nil || !p.programs.needsEgress(index) {
		return err
	}
	return p.coverAnyway(index)
}

func (p *Process) coverAnyway(index int) error {
	if delete(p.spareSince, index); !p.bare[index] || !p.kernel.exists(index) {
		return nil
	}
	return p.changeHooks("Cover", index, func(h *hooks) { h.leave, p.bare[index] = p.programs, false })
}

// PrepareEgress implements dataplane.Rules.
func (p *Process) PrepareEgress(port int) { _ = p.coverAnyway(port) }

// prepareBridge has the bridge device unmask frames, before a port disguises any.
func (p *Process) prepareBridge() error {
	box := p.kernel.bridge.Index
	if !p.programs.ports[box].Config.Disguise || p.kernel.hooks[box].leave != nil {
		return nil
	}
	return p.changeHooks("SetHooks", box, func(h *hooks) { h.leave = p.programs })
}

func (p *Process) reviewEgress(index int) {
	now := p.kernel.now
	if p.kernel.hooks[index].leave != p.programs || p.programs.needsEgress(index) {
		_ = p.cover(index, nil)
	} else if since, known := p.spareSince[index]; !known {
		p.spareSince[index] = now
	} else if now.Sub(since) >= dataplane.EgressKept {
		_ = p.changeHooks("Uncover", index, func(h *hooks) { h.leave, p.bare[index] = nil, true })
	}
}

// IsBare reports whether a device has an ingress program and none on egress.
func (k *Kernel) IsBare(index int) bool {
	return k.hooks[index].enter != nil && k.hooks[index].leave == nil
}

// Spoils reports whether a flow leaves by a device with what was done to flood it not undone:
// under the broadcast MAC, or for the box in its disguise.
func (k *Kernel) Spoils(f Flow, to int) bool {
	if k.hooks[to].leave != nil || to == f.From || !k.carries(f.From, f.VLAN) || !k.carries(to, f.VLAN) {
		return false
	}
	floods, inDisguise := k.ingressFloods(f)
	return floods && (!inDisguise || to == k.bridge.Index)
}

// pads reports whether the bridge device makes what is for the kernel alone too long for a port.
func (k *Kernel) pads() bool {
	p := k.hooks[k.bridge.Index].enter
	return p != nil && p.ports[k.bridge.Index].Config.BareMTU > 0
}
