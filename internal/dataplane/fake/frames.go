package fake

import (
	"slices"
	"time"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/wire"
)

// Arrival is a frame on a port.
type Arrival struct {
	Port int
	ports.Frame
}

type station struct {
	vlan uint16
	mac  wire.MAC
}

type sighting struct {
	port int
	at   time.Time
}

// See has the bridge learn a station's address.
func (k *Kernel) See(port int, vlan uint16, mac wire.MAC) {
	k.stations[station{vlan, mac}] = sighting{port, k.now}
}

// Receive takes a control frame from the wire. The socket gets it first, then the ingress program, then the bridge.
func (k *Kernel) Receive(port int, vlan uint16, frame []byte) {
	var m wire.Message
	tag, ok := k.bridge.TagFor(k.bridge.Port(port), vlan)
	if !ok || !k.exists(port) || m.Parse(frame) != nil {
		return
	}
	general := m.Type == wire.Query && !m.Group.IsValid()
	arrival := Arrival{port, ports.Frame{Data: frame, Tag: tag}}
	if p := k.listeners[port]; p != nil && p.sockets[port] && (k.hooks[port].enter != nil || p.isTapped(port)) {
		p.inbox = append(p.inbox, arrival)
	}
	var unlearned bool
	if p := k.hooks[port].enter; p != nil {
		config, known := p.ports[port]
		if unlearned = config.Config.Chip.On && m.Type == wire.Report; unlearned {
			k.watchChip(config.Config.Chip, m.Family)
		}
		hidden := !config.Config.Transparent && !leavesTunnel(&config, vlan)
		if general || m.Type == wire.Hello {
			hidden = slices.Contains(config.Guards, vlan) || slices.Contains(config.Guards, bpf.EveryVLAN)
		}
		if known && p.inGap(k.now) {
			p.noteMissed(arrival, vlan, &m)
		} else if known && hidden && p.end.After(k.now) {
			return
		}
	}
	k.See(port, vlan, m.SourceMAC)
	if !unlearned {
		k.snoop(port, vlan, &m)
	}
	k.flood(port, vlan, frame, false)
}

// isTapped tells a port whose socket does not depend on an ingress program.
func (p *Process) isTapped(port int) bool {
	config, known := p.programs.ports[port]
	return !known || config.Tapped
}

// leavesTunnel tells a VLAN of a port with vlan_tunnel in which the programs neither hide nor send.
func leavesTunnel(p *plan.Port, vlan uint16) bool {
	return p.Config.VLANTunnel && ports.FindTunnel(p.Tunnels.Snooped, vlan).ID == 0
}

// snoop knows no sources, as under IGMPv2 and MLDv1, and leaves it to the querier to act on a leave.
func (k *Kernel) snoop(port int, vlan uint16, m *wire.Message) {
	id, ok := k.contextOf(vlan)
	switch {
	case !ok:
	case m.Type == wire.Query && m.Group.IsValid():
		k.cutShort(plan.VLANGroup{VLAN: vlan, Group: m.Group}, 2*m.MaxResponse)
	case m.Type == wire.Query:
		k.hearGeneralQuery(port, id, m)
	case m.Type == wire.Advertisement, m.Type == wire.Hello && m.Family == wire.IPv4:
		k.markRouter(port, id, m.Family)
	case m.Type == wire.Report && m.Group.IsValid():
		k.learn(plan.VLANGroup{VLAN: vlan, Group: m.Group}, port, id)
	case m.Type == wire.Report:
		for _, record := range m.Records {
			if len(record.Sources) > 0 || record.Type != wire.ModeIsInclude && record.Type != wire.ChangeToInclude {
				k.learn(plan.VLANGroup{VLAN: vlan, Group: record.Group}, port, id)
			}
		}
	}
}

// flood sends a frame on. One that is for the kernel only leaves by the ports that lack the egress program, unless it is padded.
func (k *Kernel) flood(from int, vlan uint16, frame []byte, kernelOnly bool) {
	for i := range k.bridge.Ports {
		if to := k.bridge.Ports[i].Index; to != from && k.carries(to, vlan) && (!kernelOnly || k.hooks[to].leave == nil && !k.pads()) {
			if kernelOnly {
				k.Escaped++
			}
			k.Transmit(to, vlan, frame)
		}
	}
}

func (p *Process) listen(port int) { p.sockets[port], p.kernel.listeners[port] = true, p }

// Overhear implements dataplane.Wire. It is no write.
func (p *Process) Overhear(port int, on bool) error {
	if !on {
		delete(p.sockets, port)
		return nil
	}
	err := p.admit(Call{Name: "Overhear", Port: port})
	if err == nil {
		p.listen(port)
	}
	return err
}

// Arrivals empties the sockets.
func (p *Process) Arrivals() []Arrival {
	arrivals := p.inbox
	p.inbox = nil
	return arrivals
}

// ShowQuery implements dataplane.Options.
func (p *Process) ShowQuery(frame ports.Frame) error {
	k := p.kernel
	return p.do(Call{Name: "ShowQuery", VLAN: frame.Tag.VLAN}, func() error {
		var m wire.Message
		err := m.Parse(frame.Data)
		if vlan, ok := k.bridge.Classify(nil, frame.Tag); ok && err == nil && p.sockets[k.bridge.Index] {
			k.snoop(k.bridge.Index, vlan, &m)
			k.flood(k.bridge.Index, vlan, frame.Data, true)
		}
		return err
	})
}

// Queue implements dataplane.Wire.
func (p *Process) Queue(port int, frame ports.Frame) {
	if p.Queued++; p.sockets[port] && !p.Stopped() {
		p.outbox = append(p.outbox, Arrival{port, frame})
	}
}

// Send implements dataplane.Wire.
func (p *Process) Send() {
	k := p.kernel
	for _, a := range p.outbox {
		config := p.programs.ports[a.Port]
		if vlan, ok := k.bridge.Classify(k.bridge.Port(a.Port), a.Tag); ok && k.exists(a.Port) && !leavesTunnel(&config, vlan) {
			k.Transmit(a.Port, vlan, slices.Clone(a.Data))
		}
	}
	p.outbox = nil
}

// Unsent implements dataplane.Wire.
func (p *Process) Unsent(int) uint64 { return 0 }

// Locate implements dataplane.FDB.
func (p *Process) Locate(vlan uint16, mac wire.MAC) (port int, idle time.Duration, err error) {
	if seen, found := p.kernel.stations[station{vlan, mac}]; found {
		return seen.port, p.kernel.now.Sub(seen.at), nil
	}
	return 0, 0, nil
}

// Authorized implements dataplane.FDB.
func (p *Process) Authorized(port int, vlan uint16, mac wire.MAC) (bool, error) {
	return p.kernel.stations[station{vlan, mac}].port == port, nil
}

// Renew implements dataplane.FDB.
func (p *Process) Renew(port int, vlan uint16, mac wire.MAC) error {
	if p.Renewals++; p.kernel.stations[station{vlan, mac}].port == port {
		p.kernel.See(port, vlan, mac)
	}
	return nil
}
