package dataplane

import (
	"cmp"
	"errors"
	"slices"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/plan"
)

// Port is a port of a claimed bridge, or the bridge device.
type Port struct {
	Bridge, Index int

	kernel  *Linux
	config  bpf.PortConfig
	guards  []uint16
	echoes  bool // it has vlan_tunnel
	tunnels plan.Tunnels
	hearing
	outbox
}

func (p *Port) device() bpf.Device {
	if p.Index == p.Bridge {
		return bpf.BridgeDevice
	}
	return bpf.PortDevice
}

// describe tells the programs of the port, and where to post its frames.
func (p *Port) describe() error {
	if p.kernel.owners[p.Index] != p {
		return nil
	}
	p.config.Mailbox = p.mailbox
	return p.kernel.Programs.SetPort(p.Index, p.config)
}

func (b *linuxBridge) port(index int) *Port {
	p, k := b.ports[index], b.kernel
	if p == nil {
		if k.owners[index] != nil {
			_ = k.Programs.RemovePort(index) // at worst a rule of the other bridge's stays until it is replaced
		}
		p = &Port{Bridge: b.index, Index: index, kernel: k}
		b.ports[index], k.owners[index] = p, p
	}
	return p
}

func (b *linuxBridge) SetPort(index int, wanted *plan.Port) error {
	p, programs := b.port(index), b.kernel.Programs
	if b.kernel.owners[index] != p {
		return nil
	}
	p.echoes, p.tunnels = wanted.Config.VLANTunnel, wanted.Tunnels
	err := cmp.Or(programs.SetVLANDevices(index, wanted.VLANDevices), programs.SetTunnels(index, wanted.Tunnels.IDs))
	if p.config, p.tapped, p.backlog = wanted.Config, wanted.Tapped, wanted.Backlog; p.socket != nil {
		err = cmp.Or(err, p.listen())
	} else {
		err = cmp.Or(err, p.describe())
	}
	err = cmp.Or(err, programs.SetShutMACs(index, wanted.ShutMACs))
	all := slices.Concat(wanted.Guards, p.guards)
	for _, vlan := range all {
		_, on := slices.BinarySearch(wanted.Guards, vlan)
		err = cmp.Or(err, programs.SetGuard(index, vlan, on))
	}
	if p.guards = wanted.Guards; err != nil {
		p.guards = all
	}
	return err
}

func (b *linuxBridge) ChipSigns(index int) (bpf.ChipSigns, error) {
	return b.kernel.Programs.ChipSigns(index)
}

func (b *linuxBridge) SetHooks(index int, hooks plan.Hooks, stale []uint32, done func(plan.Attachment, error)) {
	p, k := b.port(index), b.kernel
	owned := k.owners[index] == p
	var err error
	if hooks == plan.NoHooks {
		delete(b.ports, index)
		p.closeSockets()
		if owned {
			delete(k.owners, index)
			err = k.Programs.RemovePort(index)
		}
	} else if hooks == plan.BothHooks && owned {
		k.Programs.DoubtFilters(index)
		err = p.listen()
	}
	k.devices.run(k.loop, index, func() {
		attachment := plan.Attached
		switch {
		case !owned:
		case hooks == plan.NoHooks:
			err = errors.Join(err, k.Programs.Detach(index))
		case hooks == plan.RestoringHook:
			err = k.Programs.DetachIngress(index, p.device())
		case err == nil:
			err = k.Programs.Attach(index, p.device(), stale)
			attachment = k.company(index, p.device())
		}
		k.loop.Post(func() {
			if hooks == plan.BothHooks && owned && b.ports[index] == p {
				err = p.attached(err)
			}
			done(attachment, err)
		})
	})
}

func (p *Port) attached(err error) error {
	if err == nil && p.inherited {
		p.inherited = false
		err = p.listen()
	}
	if err != nil {
		p.closeSockets()
		_ = p.describe() // at worst the mailbox's next holder turns the frames away
	}
	return err
}
