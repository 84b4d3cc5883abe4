package bpf

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// network is a real bridge with three hosts, and the programs on every device.
type network struct {
	*Programs
	*lab.Bridge
	t                 *testing.T
	source, a, b, box *lab.Host
}

func newNetwork(t *testing.T, needs ...labtest.Feature) *network {
	sw := labtest.New(t, needs...).Switch()
	n := &network{Programs: loadIn(t, sw.Namespace), Bridge: sw, t: t, source: sw.Host("wan"), a: sw.Host("a"), b: sw.Host("b"), box: sw.Self()}
	for _, h := range []*lab.Host{n.source, n.a, n.b, n.box} {
		h.Tap()
		index := sw.Index(h.Name)
		n.configure(h, PortConfig{})
		must(t, withCaps(sw.Namespace, daemonCaps, func() error { return n.Attach(index, deviceKind(h == n.box), nil) }))
	}
	must(t, n.Renew(time.Hour))
	return n
}

func (n *network) configure(h *lab.Host, config PortConfig) {
	config.Bridge = n.Index(n.Name)
	must(n.t, n.Programs.SetPort(n.Index(h.Name), config))
}

// prune makes the bridge drop groups without members.
func (n *network) prune(f wire.Family) {
	n.pruneBy(f, func() { n.source.Send(briefQuery(f)) })
}

func briefQuery(f wire.Family) wire.Message {
	return wire.Message{Type: wire.Query, Family: f, MaxResponse: 100 * time.Millisecond}
}

// pruneBy repeats the query, as the bridge ignores MLD queries for a tick after snooping is turned on.
func (n *network) pruneBy(f wire.Family, query func()) {
	n.Set(lab.Snooping, 1)
	labtest.Eventually(n.t, labtest.Patience, func() error {
		query()
		if n.source.Measure(lab.Flow{Group: groupOf(f, 99)}, 1, n.a)[0] != 0 {
			return errors.New("the bridge still floods")
		}
		return nil
	})
}

func (n *network) expect(what string, got []int, want ...int) {
	n.t.Helper()
	if !slices.Equal(got, want) {
		n.t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// heard counts the control frames about a group that each host has received.
func (n *network) heard(group netip.Addr, hosts ...*lab.Host) (counts []int) {
	n.Lab.Settle()
	for _, h := range hosts {
		counts = append(counts, len(h.Tap().Frames(func(f lab.Frame) bool { return f.Mentions(group) })))
	}
	return counts
}

// sendMarked sends a frame through the bridge device, as the daemon does.
func (n *network) sendMarked(frame []byte, mark int) {
	index := n.Index(n.Name)
	must(n.t, n.Do(func() error {
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer func() { _ = unix.Close(fd) }()
		if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MARK, mark); err != nil {
			return err
		}
		return unix.Sendto(fd, frame, 0, &unix.SockaddrLinklayer{Ifindex: index})
	}))
}

func destinations(h *lab.Host, group netip.Addr) (macs []wire.MAC) {
	for _, p := range h.Tap().Packets(group) {
		macs = append(macs, p.DestinationMAC)
	}
	return macs
}

func (n *network) expectDestinations(h *lab.Host, group netip.Addr, want ...wire.MAC) {
	n.t.Helper()
	n.Lab.Settle()
	if got := destinations(h, group); !slices.Equal(got, want) {
		n.t.Errorf("%s got %s addressed to %v, want %v", h, group, got, want)
	}
	h.Tap().Reset()
}

func TestListedGroupCrossesAPruningBridgeIntact(t *testing.T) {
	labtest.BothFamilies(t, func(t *testing.T, f wire.Family) {
		n := newNetwork(t)
		flow := lab.Flow{Group: groupOf(f, 1)}
		mac := wire.MulticastMAC(flow.Group)
		n.prune(f)
		must(t, n.SetFlood(n.Index(n.Name), only(flow.Group), nil), n.Renew(-time.Hour))

		n.source.Burst(flow, 1)
		n.box.Burst(flow, 1)
		n.expectDestinations(n.a, flow.Group, mac, mac)
		n.expectDestinations(n.b, flow.Group, mac, mac)

		listener := n.box.Join(flow.Group)
		if d := listener.Delivery(n.source.Burst(flow, 3)); !d.Complete() {
			t.Errorf("a socket on the box: %v", d)
		}

		tagged := lab.Flow{Group: groupOf(f, 2), VLAN: 5}
		n.source.Burst(tagged, 1)
		n.expectDestinations(n.a, tagged.Group, wire.MulticastMAC(tagged.Group))

		n.source.Inject(sentTo(broadcast, n.source.DataFrame(flow, 1, 0)))
		n.expectDestinations(n.a, flow.Group, broadcast)
	})
}

func TestBridgeLearnsFromPortsOnlyWithoutTheLease(t *testing.T) {
	labtest.BothFamilies(t, func(t *testing.T, f wire.Family) {
		n := newNetwork(t)
		report := controlMessages(f)["older report"]
		flow := lab.Flow{Group: report.Group}
		n.prune(f)
		n.a.Send(report)
		n.expect("reports heard", n.heard(flow.Group, n.source, n.b), 0, 0)
		n.expect("packets under the lease", n.source.Measure(flow, 3, n.a), 0)

		must(t, n.Renew(-time.Hour))
		n.a.Send(report)
		n.expect("reports heard", n.heard(flow.Group, n.source, n.b), 1, 0)
		n.expect("packets without the lease", n.source.Measure(flow, 3, n.a), 3)
	})
}

func TestControlFramesOfTheBoxAreDiverted(t *testing.T) {
	labtest.BothFamilies(t, func(t *testing.T, f wire.Family) {
		n := newNetwork(t)
		n.prune(f)
		group := groupOf(f, 1)
		n.sendMarked(n.box.ControlFrame(controlMessages(f)["specific query"]), 0)
		n.expect("specific queries heard", n.heard(group, n.box, n.source, n.a), 1, 0, 0)

		n.box.Tap().Reset()
		listener := n.box.Join(group)
		labtest.Eventually(t, labtest.Patience, func() error {
			if n.heard(group, n.box)[0] == 0 {
				return errors.New("no report was diverted")
			}
			return nil
		})
		n.expect("reports heard on ports", n.heard(group, n.source, n.a), 0, 0)
		if d := listener.Delivery(n.source.Burst(lab.Flow{Group: group}, 3)); !d.Complete() {
			t.Errorf("the kernel did not learn of the box's join: %v", d)
		}

		n.sendMarked(n.box.ControlFrame(briefQuery(f)), 0)
		n.Lab.Settle()
		for _, h := range []*lab.Host{n.box, n.a} {
			queries := h.Tap().Frames(func(f lab.Frame) bool { return f.Type == wire.Query && f.SourceMAC == n.box.MAC })
			n.expect("general queries at "+h.Name, []int{len(queries)}, 1)
		}
	})
}

func TestKernelOnlyQueryStartsPruningUnheard(t *testing.T) {
	labtest.BothFamilies(t, func(t *testing.T, f wire.Family) {
		n := newNetwork(t)
		n.pruneBy(f, func() { n.sendMarked(n.box.ControlFrame(briefQuery(f)), MarkKernelOnly) })
		for _, h := range []*lab.Host{n.box, n.a} {
			n.expect("queries at "+h.Name, []int{len(h.Tap().Frames(func(f lab.Frame) bool { return f.Type == wire.Query }))}, 0)
		}
	})
}

func TestRawSocketHearsAReportSentToTheStack(t *testing.T) {
	n := newNetwork(t)
	report := controlMessages(wire.IPv4)["older report"]
	n.box.Join(report.Group)
	var fd int
	must(t, n.Do(func() (err error) {
		fd, err = unix.Socket(unix.AF_INET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.IPPROTO_IGMP)
		return err
	}))
	defer func() { _ = unix.Close(fd) }()

	frame := n.a.ControlFrame(report)
	n.sendMarked(frame, MarkToStack)
	labtest.Eventually(t, labtest.Patience, func() error {
		buffer := make([]byte, 100)
		size, err := unix.Read(fd, buffer)
		if err == nil && !slices.Equal(buffer[:size], frame[14:]) {
			err = fmt.Errorf("read %x", buffer[:size])
		}
		return err
	})
	n.expect("reports heard on ports", n.heard(report.Group, n.source, n.b), 0, 0)
}

func TestReportSentToTheStackDoesNotSuppressTheBox(t *testing.T) {
	labtest.BothFamilies(t, func(t *testing.T, f wire.Family) {
		n := newNetwork(t)
		report := controlMessages(f)["older report"]
		n.box.ForceVersion(f, wire.IGMPv2)
		listener := n.box.Join(report.Group)
		awaitFromBox := func(kind wire.Type) {
			labtest.Eventually(t, labtest.Patience, func() error {
				if len(n.box.Tap().Frames(func(f lab.Frame) bool { return f.Type == kind && f.SourceMAC == n.box.MAC && f.Mentions(report.Group) })) == 0 {
					return fmt.Errorf("the box sent no %s", kind)
				}
				return nil
			})
		}
		awaitFromBox(wire.Report)
		n.sendMarked(n.a.ControlFrame(report), MarkToStack)
		n.Lab.Settle()
		// Only a host that was the last to report sends a leave.
		listener.Leave()
		awaitFromBox(wire.Leave)
	})
}

func TestEachListenerButTheSenderGetsAUnicastCopy(t *testing.T) {
	labtest.BothFamilies(t, func(t *testing.T, f wire.Family) {
		n := newNetwork(t)
		flow := lab.Flow{Group: groupOf(f, 1)}
		key, multicast := Key{n.Index("a"), 0, flow.Group}, wire.MulticastMAC(flow.Group)
		send := func(rule Rule, macs []wire.MAC, want ...wire.MAC) {
			t.Helper()
			rule.Unicast = append(rule.Unicast, macs...)
			must(t, n.SetRule(key, rule))
			n.source.Burst(flow, 1)
			n.expectDestinations(n.a, flow.Group, want...)
			n.expectDestinations(n.b, flow.Group, multicast)
		}
		var many []wire.MAC
		for i := range byte(MaxUnicast + 1) {
			many = append(many, wire.MAC{2, 0xaa, 5: i})
		}
		send(Rule{}, many[:1], many[0])
		send(Rule{}, many[:MaxUnicast], many[:MaxUnicast]...)
		send(Rule{}, many, multicast)
		send(Rule{}, []wire.MAC{many[0], n.source.MAC, many[1]}, many[0], many[1])
		send(Rule{}, []wire.MAC{n.source.MAC})
		send(Rule{Sources: []netip.Addr{n.source.Address(f)}}, many[:2])
		send(Rule{}, nil, multicast)

		must(t, n.SetRule(key, Rule{Unicast: many[:1]}))
		other, frame := wire.MulticastMAC(groupOf(f, 2)), n.source.DataFrame(flow, 0, 0)
		copy(frame, other[:])
		n.source.Inject(frame)
		n.Lab.Settle()
		n.expectDestinations(n.a, flow.Group, other)
		n.expectDestinations(n.b, flow.Group, other)

		must(t, n.Renew(-time.Hour))
		send(Rule{}, many[:2], multicast)
	})
}

func TestRulesFollowTheVLANOfUntaggedFrames(t *testing.T) {
	labtest.BothFamilies(t, func(t *testing.T, f wire.Family) {
		n := newNetwork(t, labtest.VLANFiltering)
		n.Set(lab.VLANFiltering, 1)
		n.Trunk("wan", 10, 20)
		n.Trunk("b", 10, 20)
		n.Access("a", 10)
		n.AddVLAN("a", 20, lab.Untagged)
		n.configure(n.source, PortConfig{VLANFiltering: true})
		n.configure(n.b, PortConfig{VLANFiltering: true})
		n.configure(n.a, PortConfig{VLANFiltering: true, PVID: 10})
		for _, port := range []string{"a", "b"} {
			must(t, n.SetMembersOnly(n.Index(port), 20, f, true))
		}
		group := groupOf(f, 1)
		n.expect("VLAN 10", n.source.Measure(lab.Flow{Group: group, VLAN: 10}, 3, n.a, n.b), 3, 3)
		n.expect("VLAN 20", n.source.Measure(lab.Flow{Group: group, VLAN: 20}, 3, n.a, n.b), 0, 0)

		must(t, n.SetFlood(n.Index(n.Name), FloodPolicy{}, map[uint16]FloodPolicy{20: only(group)}))
		n.b.Tap().Reset()
		n.expect("VLAN 20, listed", n.source.Measure(lab.Flow{Group: group, VLAN: 20}, 1, n.a, n.b), 1, 1)
		n.expectDestinations(n.b, group, wire.MulticastMAC(group))
	})
}
