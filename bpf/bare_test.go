package bpf

import (
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// newBareNetwork has the source's port and a bare, and b with both hooks.
func newBareNetwork(t *testing.T, config PortConfig, needs ...labtest.Feature) *network {
	sw := labtest.New(t, needs...).Switch()
	n := &network{Programs: loadIn(t, sw.Namespace), Bridge: sw, t: t, source: sw.Host("wan"), a: sw.Host("a"), b: sw.Host("b"), box: sw.Self()}
	if labtest.StayIn(t, sw.Namespace); !haveTCX() {
		t.Skip("needs a kernel with TCX")
	}
	for _, h := range []*lab.Host{n.box, n.source, n.a, n.b} {
		h.Tap()
		own := config
		if own.Disguise, own.Bare = true, h == n.source || h == n.a; h == n.box {
			own.BareMTU = 1500
		}
		n.configure(h, own)
		must(t, n.Attach(n.Index(h.Name), deviceKind(h == n.box), nil))
	}
	must(t, n.Renew(time.Hour))
	n.expectEgress("at first", n.a, false)
	return n
}

func (n *network) expectEgress(when string, h *lab.Host, want bool) {
	n.t.Helper()
	found, err := n.runs(n.Index(h.Name), egress, n.portHooks.leaving.id)
	whole, otherErr := n.Attached(n.Index(h.Name), PortDevice)
	if must(n.t, err, otherErr); found != want || !whole {
		n.t.Errorf("%s: %s has its egress hook: %v, and counts as attached: %v", when, h, found, whole)
	}
}

func TestADisguisedGroupCrossesAPruningBridgeIntact(t *testing.T) {
	labtest.BothFamilies(t, func(t *testing.T, f wire.Family) {
		n := newBareNetwork(t, PortConfig{})
		flow := lab.Flow{Group: groupOf(f, 1)}
		mac, cluster := wire.MulticastMAC(flow.Group), wire.MAC{3, 0xbf, 10, 0, 0, 1}
		n.prune(f)
		must(t, n.SetFlood(n.Index(n.Name), only(flow.Group), nil), n.Renew(-time.Hour))

		for _, from := range []*lab.Host{n.source, n.box} {
			from.Burst(flow, 1)
			from.Burst(lab.Flow{Group: flow.Group, VLAN: 7}, 1)
			from.Inject(sentTo(cluster, from.DataFrame(flow, 0, 0)))
			n.Lab.Settle()
			for _, h := range []*lab.Host{n.a, n.b} {
				var vlans []int
				for _, p := range h.Tap().Packets(flow.Group) {
					vlans = append(vlans, int(p.VLAN))
				}
				n.expect("the tags", vlans, 0, 7, 0)
				n.expectDestinations(h, flow.Group, mac, mac, cluster)
			}
		}
		for _, h := range []*lab.Host{n.box, n.a, n.b} {
			if d := h.Join(flow.Group).Delivery(n.source.Burst(flow, 3)); !d.Complete() {
				t.Errorf("a socket on %s: %v", h, d)
			}
		}
	})
}

func TestADisguisedPacketIsCheckedAsBrNetfilterWould(t *testing.T) {
	const padding = 9
	r := newRig(t)
	must(t, r.SetFlood(testBridge, only(groupOf(wire.IPv4, 1), groupOf(wire.IPv6, 1)), nil))
	for f, fields := range []map[string]int{{"version": 14, "length": 16, "checksum": 24}, {"version": 14, "length": 18}} {
		family := wire.Family(f)
		host := lab.Host{MAC: senderMAC, IPv4: sourceOf(wire.IPv4, 1), IPv6: sourceOf(wire.IPv6, 1)}
		sound := host.DataFrame(lab.Flow{Group: groupOf(family, 1)}, 0, 0)
		padded := slices.Concat(sound, make([]byte, padding))
		for _, checked := range []bool{false, true} {
			// Unlike SetPort this disguises without TCX too, which the big-endian test kernel lacks.
			must(t, r.setPort(testPort, PortConfig{Bridge: testBridge, Disguise: true, Checked: [2]bool{checked == (f == 0), checked == (f == 1)}}))
			r.onIngress("a sound packet", sound, passed)
			if got := r.run(r.portHooks.entering, padded, 0); got.verdict != next || !slices.Equal(got.frame, map[bool][]byte{false: padded, true: sound}[checked]) {
				t.Errorf("checked: %v: a padded packet becomes %x", checked, got)
			}
			for name, at := range fields {
				damaged := slices.Clone(sound)
				damaged[at] ^= 0x10
				r.onIngress("a packet with a wrong "+name, damaged, map[bool]fate{false: passed, true: dropped}[checked])
			}
		}
	}
}

func TestADisguisedGroupStaysInItsVLAN(t *testing.T) {
	labtest.BothFamilies(t, func(t *testing.T, f wire.Family) {
		n := newBareNetwork(t, PortConfig{VLANFiltering: true, PVID: 1}, labtest.VLANFiltering)
		n.Set(lab.VLANFiltering, 1)
		n.Trunk("wan", 7)
		n.Trunk("a", 7)
		flow, own := lab.Flow{Group: groupOf(f, 1), VLAN: 7}, n.box.VLAN(7)
		must(t, n.Netlink.BridgeVlanAdd(n.Link(n.Name), 7, false, false, true, false))
		n.pruneBy(f, func() { n.box.Send(briefQuery(f)) })
		must(t, n.SetFlood(n.Index(n.Name), only(flow.Group), nil))

		n.expect("from a port", n.source.Measure(flow, 1, n.a, n.b), 1, 0)
		n.expect("from the box, tagged by the sender", n.box.Measure(flow, 1, n.a, n.b), 1, 0)
		n.expect("from the box's VLAN device", own.Measure(lab.Flow{Group: flow.Group}, 1, n.a, n.b), 1, 0)
		if d := own.Join(flow.Group).Delivery(n.source.Burst(flow, 3)); !d.Complete() {
			t.Errorf("a socket on the box: %v", d)
		}
	})
}

// A stack leaves the checksum and the segmentation to the last device, which goes by the protocol.
func TestADisguisedPacketIsStillSummedAndSegmented(t *testing.T) {
	const segments, size, port = 3, 100, 4000
	labtest.BothFamilies(t, func(t *testing.T, f wire.Family) {
		n := newBareNetwork(t, PortConfig{})
		group := &net.UDPAddr{IP: groupOf(f, 1).AsSlice(), Port: port}
		n.prune(f)
		must(t, n.SetFlood(n.Index(n.Name), only(groupOf(f, 1)), nil))
		for _, name := range []string{"a", "b"} {
			n.StopOffloading(name)
		}
		listen := func(h *lab.Host) (conn *net.UDPConn) {
			must(t, h.Do(func() error {
				device, err := net.InterfaceByName(h.Interface)
				if err == nil {
					conn, err = net.ListenMulticastUDP([...]string{"udp4", "udp6"}[f], device, group)
				}
				return err
			}))
			t.Cleanup(func() { must(t, conn.Close()) })
			return conn
		}
		sender, listeners := listen(n.source), []*net.UDPConn{listen(n.a), listen(n.b), listen(n.box)}
		raw, err := sender.SyscallConn()
		must(t, err, raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_SEGMENT, size) }), err)
		_, err = sender.WriteTo(make([]byte, segments*size), group)
		must(t, err)
		for i, conn := range listeners {
			must(t, conn.SetReadDeadline(time.Now().Add(labtest.Scale(labtest.Patience))))
			for range segments {
				if got, err := conn.Read(make([]byte, 2*size)); got != size {
					t.Fatalf("listener %d read %d bytes: %v", i, got, err)
				}
			}
		}
	})
}

func TestWhatIsForTheKernelAloneLeavesByNoBarePort(t *testing.T) {
	labtest.BothFamilies(t, func(t *testing.T, f wire.Family) {
		n := newBareNetwork(t, PortConfig{})
		n.pruneBy(f, func() { n.sendMarked(n.box.ControlFrame(briefQuery(f)), MarkKernelOnly) })
		group := groupOf(f, 1)
		listener := n.box.Join(group)
		labtest.Eventually(t, labtest.Patience, func() error {
			if d := listener.Delivery(n.source.Burst(lab.Flow{Group: group}, 1)); !d.Complete() {
				return unix.EAGAIN // until the bridge has learned from the box's report
			}
			return nil
		})
		for _, h := range []*lab.Host{n.a, n.b} {
			if leaked := h.Tap().Frames(func(f lab.Frame) bool { return f.Type == wire.Query || f.Mentions(group) }); len(leaked) > 0 {
				t.Errorf("%s got %v", h, leaked)
			}
		}
	})
}

func TestAQueryForTheKernelAloneLeavesByNoPortThatWasJustAdded(t *testing.T) {
	n := newNetwork(t)
	n.configure(n.box, PortConfig{BareMTU: 1500})
	added := n.Host("added")
	added.Tap()
	n.pruneBy(wire.IPv4, func() { n.sendMarked(n.box.ControlFrame(briefQuery(wire.IPv4)), MarkKernelOnly) })
	if leaked := added.Tap().Frames(func(f lab.Frame) bool { return f.Type == wire.Query }); len(leaked) > 0 {
		t.Errorf("it got %v", leaked)
	}
}

func TestABarePortHasItsEgressHookWhileThatHasWork(t *testing.T) {
	n := newBareNetwork(t, PortConfig{})
	index, group := n.Index("a"), groupOf(wire.IPv4, 1)
	key, bare := Key{Port: index, Group: group}, PortConfig{Bridge: n.Index(n.Name), Disguise: true, Bare: true}
	with := func(change func(*PortConfig)) func(bool) error {
		return func(on bool) error {
			config := bare
			if on {
				change(&config)
			}
			return n.Programs.SetPort(index, config)
		}
	}
	for name, set := range map[string]func(on bool) error{
		"a rule": func(on bool) error {
			if !on {
				return n.DeleteRule(key)
			}
			return n.SetRule(key, Rule{Sources: []netip.Addr{sourceOf(wire.IPv4, 1)}})
		},
		"members only":   func(on bool) error { return n.SetMembersOnly(index, 0, wire.IPv6, on) },
		"counting":       n.SetCounting,
		"a shut MAC":     func(on bool) error { return n.SetShutMACs(index, map[bool][]MACKey{true: {{MAC: broadcast}}}[on]) },
		"true MACs":      with(func(c *PortConfig) { c.TrueMACs = true }),
		"a closure":      with(func(c *PortConfig) { c.Closure = ClosedToAll }),
		"unicast copies": with(func(c *PortConfig) { c.MulticastToUnicast = true }),
		"not bare":       with(func(c *PortConfig) { c.Bare = false }),
	} {
		must(t, set(true))
		n.expectEgress("with "+name, n.a, true)
		must(t, n.ReviewEgress(index, 0))
		n.expectEgress("after a review with "+name, n.a, true)
		must(t, set(false), n.ReviewEgress(index, time.Hour))
		n.expectEgress("just after "+name, n.a, true)
		must(t, n.ReviewEgress(index, 0))
		n.expectEgress("a while after "+name, n.a, false)
	}
	must(t, n.PrepareEgress(index))
	n.expectEgress("when prepared", n.a, true)

	must(t, n.Detach(index), n.SetCounting(true))
	if left, err := n.listAll(index, egress); len(left) > 0 || err != nil {
		t.Errorf("a detached port has the programs %v: %v", left, err)
	}
}

func TestWorkBetweenTwoReviewsKeepsTheEgressHook(t *testing.T) {
	n := newBareNetwork(t, PortConfig{})
	index := n.Index("a")
	key := Key{Port: index, Group: groupOf(wire.IPv4, 1)}
	idleForHours := func() {
		must(t, n.ReviewEgress(index, time.Hour))
		n.update(index, func(s *port) { s.spareSince = s.spareSince.Add(-2 * time.Hour) })
	}
	must(t, n.PrepareEgress(index))
	idleForHours()
	must(t, n.SetRule(key, Rule{Include: true}), n.DeleteRule(key), n.ReviewEgress(index, time.Hour))
	n.expectEgress("after a brief rule", n.a, true)
	idleForHours()
	must(t, n.ReviewEgress(index, time.Hour))
	n.expectEgress("after none", n.a, false)
}

func TestAnotherEgressFilterMeetsNoDisguise(t *testing.T) {
	n := newBareNetwork(t, PortConfig{})
	index, flow := n.Index("a"), lab.Flow{Group: groupOf(wire.IPv4, 1)}
	n.DoubtFilters(index)
	must(t, n.ReviewEgress(index, 0), n.SetFlood(n.Index(n.Name), only(flow.Group), nil), ensureQdisc(index), n.Netlink.FilterAdd(&netlink.U32{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: index, Parent: netlink.HANDLE_MIN_EGRESS, Priority: 1, Protocol: unix.ETH_P_IP},
		Actions:     []netlink.Action{netlink.NewMirredAction(n.Index("b"))},
	}))
	must(t, n.ReviewEgress(index, 0))
	n.expectEgress("before the news of the filter", n.a, false)
	n.DoubtFilters(index)
	must(t, n.ReviewEgress(index, 0))
	n.expect("what the filter leaves of the group", n.source.Measure(flow, 1, n.a, n.b), 0, 2)
}

func TestASuccessorThatLendsCoversABarePortBeforeItAttaches(t *testing.T) {
	n := newBareNetwork(t, PortConfig{})
	next, index := loadIn(t, n.Namespace), n.Index("a")
	for _, bare := range []bool{true, false} {
		must(t, next.SetPort(index, PortConfig{Disguise: bare, Bare: bare}), next.TakeOver(index))
		if found, err := next.runs(index, egress, next.portHooks.leaving.id); found == bare || err != nil {
			t.Errorf("bare: %v: the port has the successor's egress hook: %v, %v", bare, found, err)
		}
	}
}

func TestTheBridgeDeviceUnmasksBeforeAPortDisguises(t *testing.T) {
	n := newBareNetwork(t, PortConfig{})
	bridge := n.Index(n.Name)
	must(t, n.Detach(bridge), n.Programs.SetPort(bridge, PortConfig{Bridge: bridge, Disguise: true}), n.Attach(n.Index("a"), PortDevice, nil))
	if found, err := n.listAll(bridge, ingress); !slices.Equal(found, []uint32{n.bridgeHooks.leaving.id}) {
		t.Errorf("the bridge device has the programs %v: %v", found, err)
	}
}
