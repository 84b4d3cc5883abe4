package snoop

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

const latency = time.Millisecond

// network wires engines, hosts and routers together on one fake clock.
type network struct {
	notation
	now     time.Time
	random  *rand.Rand
	agenda  []task
	bridges []*bridge
	hosts   []*simulatedHost
	// loss is the share of frames that a station misses.
	loss float64
	// check runs after everything that happens.
	check func()
}

type task struct {
	at  time.Time
	run func()
}

type station interface {
	hear(on *hub, m *wire.Message, data []byte)
}

// On a hub, every station hears all the others.
type hub struct {
	stations []station
	// isolates keeps hosts from hearing each other, as an access point can.
	isolates bool
}

func (h *hub) joins(from, to station) bool {
	_, fromHost := from.(*simulatedHost)
	_, toHost := to.(*simulatedHost)
	return from != to && (!h.isolates || !fromHost || !toHost)
}

func newNetwork(t failer, family wire.Family, seed uint64) *network {
	return &network{notation: notation{t: t, family: family}, now: epoch, random: rand.New(rand.NewPCG(seed, 2)), check: func() {}}
}

func (n *network) after(delay time.Duration, run func()) {
	at := n.now.Add(delay)
	i := len(n.agenda)
	for i > 0 && n.agenda[i-1].at.After(at) {
		i--
	}
	n.agenda = slices.Insert(n.agenda, i, task{at, run})
}

func (n *network) within(span time.Duration) time.Duration {
	return time.Duration(n.random.Int64N(int64(span)))
}

func (n *network) run(span time.Duration) {
	end := n.now.Add(span)
	for {
		next, scheduled := task{at: end}, len(n.agenda) > 0 && !n.agenda[0].at.After(end)
		if scheduled {
			next = n.agenda[0]
		}
		for _, b := range n.bridges {
			if at, ok := b.Deadline(); ok && at.Add(b.lag).Before(next.at) {
				next, scheduled = task{at.Add(b.lag), func() { b.Advance(n.now); b.flush() }}, false
			}
		}
		if scheduled {
			n.agenda = n.agenda[1:]
		}
		if n.now = next.at; next.run == nil {
			return
		}
		next.run()
		n.check()
	}
}

func (n *network) transmit(from station, on *hub, data []byte) {
	m := new(wire.Message)
	if data = slices.Clone(data); m.Parse(data) != nil || m.Family != n.family {
		return
	}
	n.after(latency, func() {
		for _, s := range on.stations {
			if on.joins(from, s) && n.random.Float64() >= n.loss {
				s.hear(on, m, data)
			}
		}
	})
}

func (n *network) say(from station, on *hub, m *wire.Message) {
	m.Family = n.family
	data, err := m.Append(nil)
	if err != nil {
		n.t.Fatalf("%v", err)
	}
	n.transmit(from, on, data)
}

// bridge is an engine with the kernel's part: it passes on what the engine does not relay.
type bridge struct {
	*rig
	net     *network
	hubs    []*hub // by PortID, less one
	up      bool
	unicast bool
	// lag is how late the timers run, while frames go on arriving.
	lag time.Duration
	// generalQueries counts those that it has sent.
	generalQueries int
}

// addBridge adds a bridge that is still down. It has the address of its name, if numbered.
func (n *network) addBridge(name string, numbered bool, config Config, hubs ...*hub) *bridge {
	b := &bridge{rig: newRig(n.t, config, n.random.Uint64()), net: n, hubs: hubs}
	iface := Interface{MAC: macOf(name)}
	if numbered {
		iface.Addresses = []netip.Prefix{netip.PrefixFrom(n.address(name), 24)}
	}
	b.SetInterface(n.now, 0, iface)
	b.observe = func(a *Actions) {
		for _, frame := range a.Frames {
			if isNeighborProbe(frame.Data) {
				b.answerProbe(frame)
				continue
			}
			var m wire.Message
			if m.Parse(frame.Data) == nil && m.Family == n.family && m.Type == wire.Query && !m.Group.IsValid() {
				b.generalQueries++
			}
			n.transmit(b, b.hubs[frame.Port-1], frame.Data)
		}
	}
	for _, s := range hubs {
		s.stations = append(s.stations, b)
	}
	n.bridges = append(n.bridges, b)
	return b
}

// answerProbe replies for the deaf hosts behind a port. The others are found by queries.
func (b *bridge) answerProbe(probe Frame) {
	n, mac := b.net, wire.MAC(probe.Data)
	for _, h := range n.hosts {
		if h.deaf && h.mac == mac && b.leadsTo(b.hubs[probe.Port-1], h) {
			n.after(2*latency, func() {
				b.Receive(n.now, Frame{Port: probe.Port, Data: neighborReply(n.family, mac)})
				b.flush()
			})
		}
	}
}

func (b *bridge) leadsTo(s *hub, h *simulatedHost) bool {
	return s == h.hub || slices.ContainsFunc(s.stations, func(other station) bool {
		next, ok := other.(*bridge)
		return ok && next != b && slices.ContainsFunc(next.hubs, func(on *hub) bool { return on != s && next.leadsTo(on, h) })
	})
}

func (b *bridge) start() {
	b.up = true
	for i := range b.hubs {
		b.SetPort(b.net.now, Port{ID: PortID(i + 1), Unicast: b.unicast, VLANs: []PortVLAN{{}}})
	}
	b.flush()
}

func (b *bridge) halt() {
	b.up, b.clock = false, b.net.now
	b.expectEmptyWithoutPorts()
}

func (b *bridge) portOn(s *hub) PortID { return PortID(slices.Index(b.hubs, s) + 1) }

func (b *bridge) hear(on *hub, m *wire.Message, data []byte) {
	if !b.up {
		return
	}
	if m.Type == wire.Query && (!m.Group.IsValid() || m.DestinationMAC[0]&1 == 0) {
		for _, s := range b.hubs {
			if s != on {
				b.net.transmit(b, s, data)
			}
		}
	}
	b.Receive(b.net.now, Frame{Port: b.portOn(on), Data: data})
	b.flush()
}

func (b *bridge) queries() bool {
	for q := range b.Queriers() {
		if q.Self && q.Family == b.net.family {
			return true
		}
	}
	return false
}

// delivers reports whether a stream that enters the bridge gets to a host.
func (b *bridge) delivers(in *hub, h *simulatedHost, group, source netip.Addr) bool {
	for _, s := range b.hubs {
		if s == in || !b.forwards(b.portOn(s), group, source) {
			continue
		}
		if s == h.hub {
			macs := b.entries[entryKey{b.portOn(s), 0, group}].Unicast
			return len(macs) == 0 || slices.Contains(macs, h.mac)
		}
		for _, other := range s.stations {
			if next, ok := other.(*bridge); ok && next != b && next.up && next.delivers(s, h, group, source) {
				return true
			}
		}
	}
	return false
}

// denial names a stream that a host wants and does not get from some bridge.
func (n *network) denial(sources []netip.Addr) string {
	for _, h := range n.hosts {
		for _, g := range h.groups {
			if n.now.Sub(g.changed) < 10*latency || g.wanted.empty() {
				continue
			}
			for _, source := range sources {
				for i, b := range n.bridges {
					if b.up && g.wanted.passes(source) && !b.delivers(nil, h, g.group, source) {
						return fmt.Sprintf("at %v, %s does not get (%s) from bridge %d", n.now.Sub(epoch), nameOfMAC(h.mac), n.names(source, g.group), i)
					}
				}
			}
		}
	}
	return ""
}

// simulatedRouter is a querier that asks about every leave, and keeps no state.
type simulatedRouter struct {
	net  *network
	hub  *hub
	name string
	dead bool
}

func (n *network) addRouter(name string, on *hub) *simulatedRouter {
	r := &simulatedRouter{net: n, hub: on, name: name}
	on.stations = append(on.stations, r)
	r.queryAll()
	return r
}

func (r *simulatedRouter) query(group netip.Addr, sources []netip.Addr, response time.Duration) {
	if !r.dead {
		r.net.say(r, r.hub, &wire.Message{
			Type: wire.Query, Source: r.net.address(r.name), SourceMAC: macOf(r.name),
			Group: group, Sources: sources, MaxResponse: response,
		})
	}
}

func (r *simulatedRouter) queryAll() {
	r.query(netip.Addr{}, nil, 10*time.Second)
	r.net.after(125*time.Second, r.queryAll)
}

func (r *simulatedRouter) hear(_ *hub, m *wire.Message, _ []byte) {
	if m.Type == wire.Leave {
		r.query(m.Group, nil, time.Second)
	}
	for _, record := range m.Records {
		switch record.Type {
		case wire.ChangeToInclude:
			r.query(record.Group, nil, time.Second)
		case wire.BlockOldSources:
			r.query(record.Group, record.Sources, time.Second)
		}
	}
}
