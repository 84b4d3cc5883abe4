package daemon

import (
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
)

// port is a bridge port, or the bridge device as the port of the box.
type port struct {
	bridge *bridge
	index  int
	// link is nil for the box.
	link   *ports.Port
	socket *ports.Socket // nil until attached, and if that failed
	// ready tells that the attempt to attach is over.
	ready bool
	// shared tells that another tc filter sees its frames.
	shared bool
	// described is what the engine was last told of.
	described *ports.Port

	segments map[uint16]*segment
	outbox
	bucket   bucket
	counters [counterCount]uint64
}

func (p *port) isBox() bool { return p == p.bridge.box }

func (p *port) device() bpf.Device {
	if p.isBox() {
		return bpf.BridgeDevice
	}
	return bpf.PortDevice
}

func (p *port) name() string {
	if p.isBox() {
		return p.bridge.link.Name
	}
	return p.link.Name
}

// transparent reports whether the kernel snoops on the port itself. A packet
// socket cannot see the VLAN of a frame from a tunnel.
func (p *port) transparent() bool {
	return p.ready && p.socket == nil || p.link != nil && p.link.VLANTunnel
}

// setProgramConfig describes the device to the programs.
func (p *port) setProgramConfig(transparent bool) error {
	link := p.bridge.link
	config := bpf.PortConfig{Bridge: link.Index, VLANFiltering: link.VLANFiltering, VLANProtocol: link.VLANProtocol, Transparent: transparent}
	config.MaxMessageRate = p.bridge.config.Port(p.name()).MaxMessageRate
	for _, v := range p.bridge.snapshot(p).VLANs {
		if v.PVID {
			config.PVID = v.ID
		}
	}
	var devices []bpf.VLANDevice
	for _, tag := range p.bridge.snapshot(p).VLANDevices {
		devices = append(devices, bpf.VLANDevice{Protocol: tag.Protocol, VLAN: tag.VLAN})
	}
	config.TrueMACs, config.Closure = p.bridge.trueMACs, p.closure()
	return errors.Join(p.bridge.programs.SetVLANDevices(p.index, devices), p.bridge.programs.SetPort(p.index, config))
}

func (p *port) closure() bpf.Closure {
	return plan.Closure(p.bridge.snapshot(p), p.bridge.state.Settings.Snooping)
}

func (b *bridge) addPort(p *port) {
	b.ports[p.index] = p
	b.attaching++
	configErr := p.setProgramConfig(p.transparent())
	stale, device, name := b.state.Programs, p.device(), p.name()
	b.devices.run(p.index, func(superseded bool) {
		var socket *ports.Socket
		var err error
		if !superseded {
			socket, err = b.attach(p.index, device, stale)
		}
		if err = errors.Join(configErr, err); err != nil {
			err = fmt.Errorf("%s: %w", name, err)
		}
		shared, _ := b.programs.Shared(p.index, device)
		// In a goroutine of its own, since the loop may be waiting for the queue.
		b.background.Go(func() {
			finish := func() {
				b.attaching--
				p.shared = shared
				p.attached(socket, err)
			}
			if !b.post(finish) && socket != nil {
				_ = socket.Close()
			}
		})
	})
}

// attach opens the socket first, so that no frame is hidden unheard.
func (d *Daemon) attach(index int, device bpf.Device, stale []uint32) (socket *ports.Socket, err error) {
	if device == bpf.BridgeDevice {
		socket, err = ports.ListenMarked(index, bpf.MarkDiverted)
	} else {
		socket, err = ports.Listen(index)
	}
	if err != nil {
		return nil, err
	}
	if err := d.programs.Attach(index, device, stale); err != nil {
		_ = socket.Close()
		return nil, err
	}
	return socket, nil
}

func (p *port) attached(socket *ports.Socket, err error) {
	b := p.bridge
	if b.ports[p.index] != p {
		if socket != nil {
			b.background.Go(func() { _ = socket.Close() })
		}
		b.startIfAttached() // the port that left may be the last that it waited for
		return
	}
	p.socket, p.ready = socket, true
	switch vanished := errors.Is(err, unix.ENODEV) || errors.Is(err, unix.ENXIO); {
	case err == nil, vanished:
	case !b.running:
		b.fail(err)
	case p.isBox():
		b.abandon(b, err)
		return
	default:
		b.log.Error("cannot attach to a port, so it gets all multicast", "bridge", b.link.Name, "error", err)
	}
	if !b.started() {
		b.startIfAttached()
		return
	}
	p.listen()
	b.describe(false)
	b.chooseStrategy()
	b.flush()
}

// startIfAttached starts a bridge that came while the daemon was running.
func (b *bridge) startIfAttached() {
	if !b.running || b.started() || b.attaching > 0 || b.served(b.link.Index) != b {
		return
	}
	if err := b.start(); err != nil {
		b.abandon(b, err)
	}
}

func (p *port) listen() {
	if p.socket != nil {
		p.bridge.sockets[p.socket] = p
		if err := p.bridge.poller.Add(p.socket); err != nil {
			p.bridge.fail(fmt.Errorf("%s: %w", p.name(), err))
		}
	}
}

func (p *port) stopListening() {
	if b := p.bridge; b.sockets[p.socket] != nil {
		delete(b.sockets, p.socket)
		_ = b.poller.Remove(p.socket) // it fails only for a socket that could not be added
	}
}

// removePort forgets a port that has left the bridge, and with it the kernel's state for it.
func (b *bridge) removePort(p *port) {
	if b.started() {
		b.engine.RemovePort(b.now, snoop.PortID(p.index))
	}
	for _, s := range p.segments {
		s.remove()
	}
	b.detach(p)
}

func (b *bridge) detach(p *port) {
	delete(b.ports, p.index)
	socket := p.socket
	p.stopListening()
	// After an overrun, the bridge to which the port moved may have heard first. The programs are then its own.
	if slices.ContainsFunc(b.bridges, func(other *bridge) bool { return other.ports[p.index] != nil }) {
		if socket != nil {
			b.background.Go(func() { _ = socket.Close() })
		}
		return
	}
	b.warn("cannot remove a port from the eBPF maps", b.programs.RemovePort(p.index))
	name := p.name()
	b.devices.run(p.index, func(superseded bool) {
		if socket != nil {
			b.background.Go(func() { _ = socket.Close() })
		}
		if superseded {
			return
		}
		if err := b.programs.Detach(p.index); err != nil {
			b.log.Warn("cannot detach from a port", "port", name, "error", err)
		}
	})
}
