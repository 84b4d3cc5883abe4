package dataplane

import (
	"cmp"
	"errors"
	"slices"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/ports"
)

// Port is a port of a claimed bridge, or the bridge device.
type Port struct {
	Bridge, Index int

	kernel  *Linux
	socket  *ports.Socket // nil until attached, and if that failed
	guards  []uint16
	backlog int
	echoes  bool // it has vlan_tunnel
	tunnels plan.Tunnels
	outbox
}

func (p *Port) device() bpf.Device {
	if p.Index == p.Bridge {
		return bpf.BridgeDevice
	}
	return bpf.PortDevice
}

// Read returns a batch of frames, valid until the next Read of any port, and how many were lost.
func (p *Port) Read() (frames []ports.Frame, lost uint64, err error) {
	if p.socket == nil {
		return nil, 0, nil
	}
	frames, err = p.kernel.reader.Read(p.socket)
	if err == nil && (len(frames) == ports.BatchSize || len(frames) == 0) {
		lost, err = p.socket.Drops()
	}
	if p.echoes {
		frames = keepEchoes(frames)
	}
	p.remember(frames, false)
	return frames, lost, err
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
	err := cmp.Or(programs.SetVLANDevices(index, wanted.VLANDevices), programs.SetTunnels(index, wanted.Tunnels.IDs), programs.SetPort(index, wanted.Config))
	err = cmp.Or(err, programs.SetShutMACs(index, wanted.ShutMACs))
	all := slices.Concat(wanted.Guards, p.guards)
	for _, vlan := range all {
		_, on := slices.BinarySearch(wanted.Guards, vlan)
		err = cmp.Or(err, programs.SetGuard(index, vlan, on))
	}
	if p.guards, p.backlog = wanted.Guards, wanted.Backlog; err != nil {
		p.guards = all
	}
	if p.socket != nil {
		err = cmp.Or(err, p.socket.SetBacklog(p.backlog))
	}
	return err
}

func (b *linuxBridge) ChipSigns(index int) (bpf.ChipSigns, error) {
	return b.kernel.Programs.ChipSigns(index)
}

func (b *linuxBridge) SetHooks(index int, hooks plan.Hooks, stale []uint32, done func(plan.Attachment, error)) {
	p, k := b.port(index), b.kernel
	owned, socket := k.owners[index] == p, p.socket
	var err error
	if hooks == plan.NoHooks {
		delete(b.ports, index)
		p.closeSocket()
		if owned {
			delete(k.owners, index)
			err = k.Programs.RemovePort(index)
		}
	}
	k.devices.run(k.loop, index, func() {
		attachment := plan.Attached
		switch {
		case !owned:
		case hooks == plan.NoHooks:
			err = errors.Join(err, k.Programs.Detach(index))
		case hooks == plan.RestoringHook:
			err = k.Programs.DetachIngress(index, p.device())
		default:
			socket, err = p.attach(socket, stale)
			attachment = k.company(index, p.device())
		}
		finish := func() {
			if hooks == plan.BothHooks {
				err = p.listen(socket, err)
			}
			done(attachment, err)
		}
		if !k.loop.Post(finish) && socket != nil {
			_ = socket.Close()
		}
	})
}

// attach opens the socket first, so that no frame is hidden unheard.
func (p *Port) attach(socket *ports.Socket, stale []uint32) (_ *ports.Socket, err error) {
	if socket == nil {
		if socket, err = p.open(); err != nil {
			return nil, err
		}
	}
	return socket, p.kernel.Programs.Attach(p.Index, p.device(), stale)
}

func (p *Port) open() (*ports.Socket, error) {
	if p.Index == p.Bridge {
		return ports.ListenMarked(p.Index, bpf.MarkDiverted)
	}
	return ports.Listen(p.Index)
}

func (p *Port) listen(socket *ports.Socket, err error) error {
	if socket != nil && socket != p.socket {
		p.socket, p.kernel.sockets[socket] = socket, p
		err = cmp.Or(err, socket.SetBacklog(p.backlog), p.kernel.poller.Add(socket))
	}
	if err != nil {
		p.closeSocket()
	}
	return err
}

// closeSocket leaves the waiting to another goroutine: for the frames of a burst, and then for the kernel.
func (p *Port) closeSocket() {
	socket, k := p.socket, p.kernel
	if socket == nil {
		return
	}
	p.socket = nil
	delete(k.sockets, socket)
	_ = k.poller.Remove(socket) // it fails only for a socket that could not be added
	k.loop.Go(func() {
		p.inFlight.Wait()
		_ = socket.Close()
	})
}
