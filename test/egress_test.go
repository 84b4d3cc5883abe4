package test

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"syscall"
	"testing"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// A cell is a port with mcast_to_unicast, and a hub that stands in for the air.
type cell struct {
	*lab.Bridge
	n *network
	// monitor sees every frame that leaves the port.
	monitor *lab.Host
}

func (n *network) cell() *cell {
	const port = "wlan"
	hub := n.Hub(port)
	n.SetPort(port, lab.MulticastToUnicast, 1)
	c := &cell{hub, n, hub.Host("monitor")}
	c.monitor.Tap()
	return c
}

// sends reports an error unless each packet of a flow leaves the port once for each of the MACs.
func (c *cell) sends(from *lab.Host, flow lab.Flow, to ...wire.MAC) error {
	const packets = 3
	got, want := map[wire.MAC]int{}, map[wire.MAC]int{}
	for _, mac := range to {
		want[mac] = packets
	}
	stream := from.Burst(flow, packets)
	for _, packet := range c.monitor.Tap().Packets(flow.Group) {
		if packet.Stream == stream.ID {
			got[packet.DestinationMAC]++
		}
	}
	if !maps.Equal(got, want) {
		return fmt.Errorf("the frames of %+v went to %v, want %v", flow, got, want)
	}
	return nil
}

func (c *cell) awaitCopies(flow lab.Flow, to ...wire.MAC) {
	c.n.t.Helper()
	c.n.eventually(func() error { return c.sends(c.n.source, flow, to...) })
}

func (c *cell) awaitMulticast(flow lab.Flow) {
	c.n.t.Helper()
	c.awaitCopies(flow, wire.MulticastMAC(flow.Group))
}

func (c *cell) expectMulticast(flow lab.Flow) {
	c.n.t.Helper()
	if err := c.sends(c.n.source, flow, wire.MulticastMAC(flow.Group)); err != nil {
		c.n.t.Fatal(err)
	}
}

func TestEachListenerGetsOneUnicastCopyInPlaceOfTheMulticast(t *testing.T) {
	scenario(t, func(n *network) {
		wifi, wired := n.cell(), n.host("lan1")
		phone, tablet := wifi.Host("phone"), wifi.Host("tablet")
		stays, leaves := n.joinedEarlier(phone, n.flow.Group), n.joinedEarlier(tablet, n.flow.Group)
		wired.Join(n.flow.Group)
		n.addQdiscs()
		stream := n.source.Stream(n.flow, 100)
		n.start()

		wifi.awaitCopies(n.flow, phone.MAC, tablet.MAC)
		if delivery := leaves.Delivery(stream); !delivery.Complete() {
			n.t.Errorf("across the change to unicast, the tablet received %v", delivery)
		}
		n.Lab.Check(wifi.sends(n.Self(), n.flow, phone.MAC, tablet.MAC), "send from the box")

		leaves.Leave()
		wifi.awaitCopies(n.flow, phone.MAC)
		n.SetPort("wlan", lab.MulticastToUnicast, 0)
		wifi.awaitMulticast(n.flow)
		n.SetPort("wlan", lab.MulticastToUnicast, 1)
		wifi.awaitCopies(n.flow, phone.MAC)

		n.expectComplete(stream, stays)
		n.expect(n.flow, wired)
		for _, packet := range wired.Tap().Packets(n.flow.Group) {
			if packet.DestinationMAC != wire.MulticastMAC(n.flow.Group) {
				n.t.Fatalf("the wired port got a frame for %v", packet.DestinationMAC)
			}
		}
	})
}

func TestPastTheBoundOnListenersTheStreamStaysMulticast(t *testing.T) {
	scenario(t, func(n *network) {
		wifi := n.cell()
		n.start()
		wifi.awaitCopies(n.flow)

		var macs []wire.MAC
		report := func(i int, kind wire.RecordType) wire.MAC {
			mac := wire.MAC{2, 0, 0, 1, 0, byte(i)}
			wifi.monitor.Send(wire.Message{
				Type: wire.Report, Version: wire.IGMPv3, SourceMAC: mac, Records: []wire.Record{{Type: kind, Group: n.flow.Group}},
			})
			return mac
		}
		for i := range bpf.MaxUnicast {
			macs = append(macs, report(i, wire.ChangeToExclude))
		}
		wifi.awaitCopies(n.flow, macs...)
		last := report(bpf.MaxUnicast, wire.ChangeToExclude)
		wifi.awaitMulticast(n.flow)

		// The others must answer the query that the leave draws.
		wifi.monitor.Tap().Watch(func(f lab.Frame) {
			if f.Type == wire.Query && f.Group == n.flow.Group {
				for i := 1; i <= bpf.MaxUnicast; i++ {
					report(i, wire.ModeIsExclude)
				}
			}
		})
		report(0, wire.ChangeToInclude)
		wifi.awaitCopies(n.flow, append(macs[1:], last)...)
	})
}

func TestAStreamStaysMulticastWhereSomeoneUnknownMayWantIt(t *testing.T) {
	scenario(t, func(n *network) {
		wifi := n.cell()
		phone, older := wifi.Host("phone"), wifi.Host("older")
		older.ForceVersion(n.family, wire.IGMPv2)
		flooded, static, mixed := n.flowTo(2), n.flowTo(3), n.flowTo(4)
		for _, flow := range []lab.Flow{n.flow, flooded, static, mixed} {
			phone.Join(flow.Group)
		}
		older.Join(mixed.Group)
		n.start(
			fmt.Sprintf(`flood = ["%v"]`, flooded.Group),
			"[[bridge.static]]", fmt.Sprintf(`group = "%v"`, static.Group), `ports = ["wlan"]`,
		)
		wifi.awaitCopies(n.flow, phone.MAC)
		wifi.expectMulticast(flooded)
		wifi.expectMulticast(static)
		wifi.expectMulticast(mixed)

		hello := wire.Message{Type: wire.Hello, Family: n.family, Holdtime: wire.Forever}
		older.Send(hello)
		wifi.awaitMulticast(n.flow)
		hello.Holdtime = 0
		older.Send(hello)
		wifi.awaitCopies(n.flow, phone.MAC)
	})
}

func TestUnicastCopiesWaitUntilEveryListenerHasHadTimeToAnswer(t *testing.T) {
	scenario(t, func(n *network) {
		n.Set(lab.ForwardDelay, 0) // even without STP, its timer would move a listening port on
		wifi := n.cell()
		d := n.start()
		wifi.awaitCopies(n.flow)
		n.SetPort("wlan", lab.State, lab.Listening)
		d.awaitPortState("wlan", "listening")
		early, late := wifi.Host("early"), wifi.Host("late")
		unheard := n.joinedEarlier(early, n.flow.Group)

		n.SetPort("wlan", lab.State, lab.Forwarding)
		late.Join(n.flow.Group)
		stream := n.source.Stream(n.flow, 100)
		wifi.awaitCopies(n.flow, early.MAC, late.MAC)
		stream.Stop()
		if delivery := unheard.Delivery(stream); delivery.Received == 0 || delivery.Gaps()+delivery.Duplicates > 0 {
			n.t.Errorf("the listener that joined unheard received %v", delivery)
		}
	})
}

// While the kernel snoops for itself, it keeps an entry for each listener's MAC beside snoopd's.
func TestTheKernelsOwnUnicastCopiesAreNotAddedToSnoopds(t *testing.T) {
	scenario(t, func(n *network) {
		n.Set(lab.Snooping, 1)
		wifi := n.cell()
		phone, tablet := wifi.Host("phone"), wifi.Host("tablet")
		first := n.joinedEarlier(phone, n.flow.Group)
		d := n.start()
		wifi.awaitCopies(n.flowTo(2))
		wifi.awaitCopies(n.flow, phone.MAC)

		d.Signal(syscall.SIGSTOP)
		wifi.awaitMulticast(n.flow)
		second := n.joinedEarlier(tablet, n.flow.Group)
		d.Signal(syscall.SIGCONT)
		wifi.awaitCopies(n.flow, phone.MAC, tablet.MAC)

		first.Leave()
		second.Leave()
		wifi.awaitCopies(n.flow)
	})
}

func TestARouterOfOneFamilyGetsNoUnregisteredGroupsOfTheOther(t *testing.T) {
	scenario(t, func(n *network) {
		other := 1 - n.family
		router, tv := n.host("wan"), n.host("lan1")
		early, late, watched := n.flowTo(2), n.flowTo(3), n.flowTo(4)
		listener := router.Join(early.Group)
		tv.Join(watched.Group)
		n.start(fmt.Sprintf(`flood = ["%v"]`, n.flowTo(5).Group))
		n.awaitPruning()
		stream := n.source.Stream(early, 200)

		routed := lab.Flow{Group: labtest.Group(other, 1)}
		hello := wire.Message{Type: wire.Hello, Family: other, Holdtime: wire.Forever}
		router.Send(hello)
		n.await(routed, router)
		n.await(n.flow)
		n.expect(watched, tv)
		n.expect(n.flowTo(5), router, tv)

		member := router.Join(late.Group)
		n.await(late, router)
		member.Leave()
		n.await(late)

		router.Send(wire.Message{Type: wire.Hello, Family: n.family, Holdtime: wire.Forever})
		n.await(n.flow, router)
		n.expect(routed, router)
		hello.Holdtime = 0
		router.Send(hello)
		n.await(routed)
		n.expect(n.flow, router)
		n.expectComplete(stream, listener)
	})
}

// awaitSources waits until, of some sources, exactly the wanted ones reach a host.
func (n *network) awaitSources(at *lab.Host, sources, wanted []netip.Addr) {
	n.t.Helper()
	n.eventually(func() error {
		at.Tap().Reset()
		for _, source := range sources {
			n.source.Inject(n.source.DataFrame(lab.Flow{Group: n.flow.Group, Source: source}, 0, 0))
		}
		n.Lab.Settle()
		var got []netip.Addr
		for _, packet := range at.Tap().Packets(n.flow.Group) {
			got = append(got, packet.Source)
		}
		if slices.SortFunc(got, netip.Addr.Compare); !slices.Equal(got, wanted) {
			return fmt.Errorf("%s got the sources %v, want %v", at, got, wanted)
		}
		return nil
	})
}

func TestLongSourceListsFilterExactlyInBothModes(t *testing.T) {
	scenario(t, func(n *network) {
		// An EXCLUDE list must fit one report, and Linux lets a socket list only 64 IPv6 sources.
		const perSocket, excluded = 50, 64
		var sources []netip.Addr
		for i := range uint16(4 * perSocket) {
			sources = append(sources, labtest.Source(n.family, i+1))
		}
		includer, excluder, everything := n.host("lan1"), n.host("lan2"), n.host("lan3")
		n.start()
		n.awaitPruning()

		var sockets []*lab.Listener
		for part := range slices.Chunk(sources[:3*perSocket], perSocket) {
			sockets = append(sockets, includer.JoinInclude(n.flow.Group, part...))
		}
		blocker := excluder.JoinExclude(n.flow.Group, sources[:excluded]...)
		everything.Join(n.flow.Group)
		n.awaitSources(includer, sources, sources[:3*perSocket])
		n.awaitSources(excluder, sources, sources[excluded:])
		n.awaitSources(everything, sources, sources)

		sockets[0].DropSource(sources[0])
		sockets[0].AddSource(sources[3*perSocket])
		blocker.Unblock(sources[0])
		blocker.Block(sources[excluded])
		n.awaitSources(includer, sources, sources[1:3*perSocket+1])
		n.awaitSources(excluder, sources, slices.Concat(sources[:1], sources[excluded+1:]))
		n.awaitSources(everything, sources, sources)
	})
}
