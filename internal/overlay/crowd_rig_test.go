package overlay_test

import (
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/internal/undo"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// This file joins many hosts' plans, each with its engine and its segment, in a full mesh on a fake clock.

const (
	// The devices of each host.
	bridgeIndex, vxlanIndex, guestIndex = 1, 2, 3
	// latency is the underlay's, and the step of the clock.
	latency = 5 * time.Millisecond
	// channels is the number of groups in each family. A guest listens to one.
	channels = 10
)

var allHostsMACs = [...]wire.MAC{{1, 0, 0x5e, 0, 0, 1}, {0x33, 0x33, 0, 0, 0, 1}}

type crowd struct {
	tb     testing.TB
	now    time.Time
	random *rand.Rand
	config *config.Bridge
	hosts  []*host
	// sent holds what has entered the overlay in this step.
	sent []crossing
	traffic
}

// traffic is what has entered the overlay. Of each flooded frame, every other host gets a copy.
type traffic struct{ flooded, floodedBytes, hellos, unicast int }

type crossing struct {
	from *host
	data []byte
}

type host struct {
	*crowd
	number  int
	address netip.Addr
	// plan is nil until snoopd starts.
	plan     *plan.Bridge
	deadline time.Time
	// unicast is on its way to the host or its guest.
	unicast []crossing
	guest
}

// guest speaks IGMPv3 and MLDv2.
type guest struct {
	channel  int
	answerAt [2]time.Time
}

func channel(family wire.Family, n int) netip.Addr {
	if family == wire.IPv4 {
		return netip.AddrFrom4([4]byte{239, 1, 0, byte(n)})
	}
	return netip.AddrFrom16([16]byte{0xff, 0x15, 15: byte(n)})
}

func newCrowd(tb testing.TB, size int) *crowd {
	cfg, err := config.Parse("test", []byte("[[bridge]]\nname = 'br0'"))
	if err != nil {
		tb.Fatal(err)
	}
	c := &crowd{tb: tb, now: time.Unix(1e9, 0), random: rand.New(rand.NewPCG(1, 2)), config: &cfg.Bridges[0]}
	for i := range size {
		c.hosts = append(c.hosts, &host{crowd: c, number: i, address: netip.AddrFrom4([4]byte{198, 18, byte(i >> 8), byte(i)}), guest: guest{channel: i % channels}})
	}
	return c
}

func (h *host) mac(kind byte) wire.MAC {
	return wire.MAC{2, kind, 0, 0, byte(h.number >> 8), byte(h.number)}
}

// start begins a snoopd that knows nothing.
func (h *host) start() {
	remotes := make([]mdb.Remote, 0, len(h.hosts))
	for _, other := range h.hosts {
		if other != h {
			remotes = append(remotes, mdb.Remote{Address: other.address})
		}
	}
	topology := &ports.Bridge{Index: bridgeIndex, Name: "br0", MAC: h.mac(bridgeIndex), MTU: 1450, Up: true, Router: mdb.RouterAuto, Ports: []ports.Port{
		{Index: vxlanIndex, Name: "vx0", Kind: "vxlan", State: ports.Forwarding, Router: mdb.RouterAuto, Overlays: []ports.Overlay{{Remotes: remotes}}},
		{Index: guestIndex, Name: "guest", State: ports.Forwarding, Router: mdb.RouterAuto},
	}}
	h.plan = plan.New(h.now, topology, h.config, plan.Box{}, h.random)
	h.plan.Attach(h.now, &undo.State{})
	for index := bridgeIndex; index <= guestIndex; index++ {
		h.plan.SetAttachment(h.now, index, plan.Attached)
	}
	h.plan.SetOverlayOurs(h.now, vxlanIndex, true)
	h.plan.Enter(h.now, plan.Snooping)
	h.flush()
}

func (c *crowd) run(span time.Duration) {
	for end := c.now.Add(span); c.now.Before(end); {
		arriving := c.sent
		c.now, c.sent = c.now.Add(latency), nil
		for _, h := range c.hosts {
			if h.plan != nil {
				h.step(arriving)
			}
		}
	}
}

func (h *host) step(arriving []crossing) {
	busy := len(arriving)+len(h.unicast) > 0
	for _, frames := range [...][]crossing{arriving, h.unicast} {
		for _, frame := range frames {
			if frame.from != h {
				h.receive(frame)
			}
		}
	}
	h.unicast = nil
	for _, family := range plan.Families {
		if at := &h.answerAt[family]; !at.IsZero() && !at.After(h.now) {
			*at, busy = time.Time{}, true
			h.report(family, wire.ModeIsExclude)
		}
	}
	if !h.deadline.IsZero() && !h.deadline.After(h.now) {
		busy = true
		h.plan.Advance(h.now)
	}
	if busy {
		h.flush()
	}
}

// receive does what the kernel and the reconciler would.
func (h *host) receive(frame crossing) {
	to, sender := wire.MAC(frame.data), wire.MAC(frame.data[6:])
	if _, unplaced := h.plan.Unplaced(plan.PortVLAN{Port: vxlanIndex}, sender); unplaced {
		h.plan.Move(h.now, &ports.Move{Port: vxlanIndex, MAC: sender, Remote: frame.from.address})
	}
	h.plan.Receive(h.now, snoop.Frame{Port: vxlanIndex, Data: frame.data})
	if to == h.mac(guestIndex) || to == allHostsMACs[wire.IPv4] || to == allHostsMACs[wire.IPv6] {
		h.hear(frame.data)
	}
}

func (h *host) flush() {
	for _, frame := range h.plan.FlushSome(math.MaxInt).Frames {
		switch frame.Port {
		case guestIndex:
			h.hear(frame.Data)
		case vxlanIndex:
			h.send(crossing{h, slices.Clone(frame.Data)})
		}
	}
	h.deadline = h.plan.Deadline()
}

func (c *crowd) send(frame crossing) {
	if to := wire.MAC(frame.data); to[0]&1 == 0 {
		owner := c.hosts[int(to[4])<<8|int(to[5])]
		owner.unicast = append(owner.unicast, frame)
		c.unicast++
		return
	}
	c.sent, c.flooded, c.floodedBytes = append(c.sent, frame), c.flooded+1, c.floodedBytes+len(frame.data)
	var m wire.Message
	if m.Parse(frame.data) == nil && m.Type == wire.Report && m.Label != 0 {
		c.hellos++
	}
}

// hear has the guest answer a query, as in RFC 9776 section 5.2.
func (h *host) hear(frame []byte) {
	var m wire.Message
	if m.Parse(frame) != nil || m.Type != wire.Query || m.Group.IsValid() && m.Group != channel(m.Family, h.channel) {
		return
	}
	if at := h.now.Add(time.Duration(h.random.Int64N(int64(m.MaxResponse) + 1))); h.answerAt[m.Family].IsZero() || at.Before(h.answerAt[m.Family]) {
		h.answerAt[m.Family] = at
	}
}

func (h *host) report(family wire.Family, kind wire.RecordType) {
	high, low := byte(h.number>>8), byte(h.number)
	m := wire.Message{
		Type: wire.Report, Family: family, SourceMAC: h.mac(guestIndex), Source: netip.AddrFrom4([4]byte{10, 1, high, low}),
		Records: []wire.Record{{Type: kind, Group: channel(family, h.channel)}},
	}
	if family == wire.IPv6 {
		m.Source = netip.AddrFrom16([16]byte{0xfe, 0x80, 13: 1, high, low})
	}
	if family == wire.IPv6 && kind == wire.ModeIsExclude { // its solicited-node group
		m.Records = append(m.Records, wire.Record{Type: kind, Group: netip.AddrFrom16([16]byte{0xff, 2, 11: 1, 0xff, 1, high, low})})
	}
	frame, err := m.Append(nil)
	if err != nil {
		h.tb.Fatal(err)
	}
	h.plan.Receive(h.now, snoop.Frame{Port: guestIndex, Data: frame})
}

// tune has the guest leave its channel and join another, in both families.
func (h *host) tune(to int) {
	from := h.channel
	for _, family := range plan.Families {
		h.channel = from
		h.report(family, wire.ChangeToInclude)
		h.channel = to
		h.report(family, wire.ChangeToExclude)
	}
	h.flush()
}

// receivers returns the remote ends to which the kernel would send a group.
func (h *host) receivers(group netip.Addr) (addresses []netip.Addr) {
	remotes := h.plan.Remotes(plan.RemoteGroup{Port: vxlanIndex, Group: group})
	if remotes == nil {
		remotes = h.plan.Remotes(plan.RemoteGroup{Port: vxlanIndex, Group: plan.Unspecified[wire.FamilyOf(group)]})
	}
	if remotes == nil {
		remotes = h.plan.Topology().Port(vxlanIndex).Overlays[0].Remotes
	}
	for _, remote := range remotes {
		if !remote.Address.IsUnspecified() {
			addresses = append(addresses, remote.Address)
		}
	}
	return addresses
}

// verify asserts that one host queries, and that some hosts, that one among them, send each group to its listeners alone.
func (c *crowd) verify(when string) {
	c.tb.Helper()
	senders := []*host{c.hosts[1], c.hosts[len(c.hosts)/2], c.hosts[len(c.hosts)-1]}
	for _, family := range plan.Families {
		var queriers []*host
		for _, h := range c.hosts {
			for q := range h.plan.Engine.Queriers() {
				if q.Self && q.Family == family {
					queriers = append(queriers, h)
				}
			}
		}
		if len(queriers) != 1 {
			c.tb.Fatalf("%s, %d hosts query in %v", when, len(queriers), family)
		}
		for _, sender := range append(queriers, senders...) {
			for n := range channels + 1 { // nobody listens to the last
				var want []netip.Addr
				for _, h := range c.hosts {
					if h.channel == n && h != sender {
						want = append(want, h.address)
					}
				}
				if got := sender.receivers(channel(family, n)); !slices.Equal(got, want) {
					c.tb.Fatalf("%s, host %d sends %v to %d hosts, want %d:\n%.300v\n%.300v", when, sender.number, channel(family, n), len(got), len(want), got[:min(len(got), 20)], want[:min(len(want), 20)])
				}
			}
		}
	}
}
