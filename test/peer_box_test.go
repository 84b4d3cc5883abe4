package test

import (
	"fmt"
	"syscall"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// These tests run a multicast router on the same box as snoopd.

func TestWithIGMPProxyOneTVsLeaveDoesNotFreezeAnother(t *testing.T) {
	t.Parallel()
	for _, first := range []string{"igmpproxy", "snoopd"} {
		t.Run(first+"_first", func(t *testing.T) {
			n := routedNetwork(t)
			zapper, viewer := n.host("lan1"), n.host("lan2")
			n.host("lan3")
			box := n.gateway(n.Self())
			box.Tap()
			if first == "snoopd" {
				n.start()
				n.awaitPruning()
				box.startIGMPProxy()
			} else {
				box.startIGMPProxy()
				n.awaitFrame(zapper, "igmpproxy's query", n.is(wire.Query))
				n.start()
			}
			n.awaitPruning(box.Host)
			n.awaitFrame(zapper, "an Advertisement", n.is(wire.Advertisement))

			news, sport := box.channel(n.flow.Group), box.channel(n.flowTo(2).Group)
			stays := n.joinedEarlier(viewer, news.Group)
			box.awaitRouted(news, viewer)
			leaves := n.joinedEarlier(zapper, news.Group)
			box.awaitRouted(news, zapper, viewer)
			stream := box.headend.Stream(news, 50)

			viewer.Tap().Reset()
			leaves.Leave()
			zapper.Join(sport.Group)
			box.awaitRouted(sport, zapper)
			box.awaitRouted(news, viewer)
			// igmpproxy drops the route unless its own query is answered.
			asked := n.awaitFrame(viewer, "igmpproxy's specific query", func(f lab.Frame) bool {
				return f.Type == wire.Query && f.Group == news.Group && f.Source == box.IPv4
			})
			n.awaitFrame(box.Host, "the answer", func(f lab.Frame) bool {
				return reportOf(news.Group)(f) && f.Source == viewer.IPv4 && f.Time.After(asked.Time)
			})
			n.expectComplete(stream, stays)

			left := givesUp(news.Group)
			if len(box.headend.Tap().Frames(left)) > 0 {
				t.Error("igmpproxy left the group upstream while a TV was watching")
			}
			stays.Leave()
			box.awaitRouted(news)
			n.awaitFrame(box.headend, "igmpproxy's leave", left)
		})
	}
}

func TestFRROnTheBoxRoutesToJustTheJoinedPort(t *testing.T) {
	n := routedNetwork(t)
	tv, zapper := n.host("lan1"), n.host("lan2")
	box := n.gateway(n.Self())
	box.startFRR()
	news := box.channel(n.flow.Group)
	stays := n.joinedEarlier(tv, news.Group)
	box.awaitRouted(news, tv, zapper)

	n.addQdiscs()
	stream := box.headend.Stream(news, 50)
	d := n.start()
	n.awaitPruning(box.Host)
	n.awaitFrame(tv, "an Advertisement", n.is(wire.Advertisement))
	leaves := zapper.Join(news.Group)
	box.awaitRouted(news, tv, zapper)
	leaves.Leave()
	box.awaitRouted(news, tv)
	n.keep(3*time.Second, n.flowTo(9), box.Host) // past FRR's last member query time
	n.expectComplete(stream, stays)
	n.awaitElected(d, box.IPv4)
}

func TestASilentRouterOnTheBoxGetsUnregisteredGroupsWhileItRoutes(t *testing.T) {
	scenario(t, func(n *network) {
		idle := n.host("lan1")
		box := n.gateway(n.watch(n.Self()))
		router := box.startSMCRoute(n.flow.Group, "")
		n.await(n.flow, idle, box.Host, box.headend)

		n.addQdiscs()
		stream := n.source.Stream(n.flow, 50)
		n.start()
		n.await(n.flow, box.Host, box.headend)
		stream.Stop()
		if delivery := box.headend.Tap().Delivery(stream); !delivery.Complete() {
			n.t.Errorf("the router forwarded %v", delivery)
		}

		router.Kill()
		n.awaitPruning()
		box.startSMCRoute(n.flow.Group, "")
		n.await(n.flow, box.Host, box.headend)
	}, labtest.MulticastRouting)
}

func TestAdvertisingFollowsTheRoutingOnTheBox(t *testing.T) {
	scenario(t, func(n *network) {
		lan := n.host("lan1")
		box := n.gateway(n.Self())
		d := n.start("[bridge.mrd]", `advertisement_interval = "4s"`)
		expectSilence := func() {
			n.t.Helper()
			lan.Send(wire.Message{Type: wire.Solicitation, Family: n.family})
			labtest.Consistently(n.t, 4500*time.Millisecond, func() error {
				if heard := lan.Tap().Frames(n.is(wire.Advertisement)); len(heard) > 0 {
					return fmt.Errorf("a box that does not route sent %+v", heard[0].Message)
				}
				return nil
			})
		}
		expectSilence()

		router := box.startSMCRoute(n.flow.Group, "")
		heard := n.awaitFrame(lan, "an Advertisement", n.is(wire.Advertisement))
		if heard.Source != box.ControlAddress(n.family) || heard.AdvertisementInterval != 4*time.Second {
			n.t.Errorf("the Advertisement is %+v", heard.Message)
		}
		router.Signal(syscall.SIGTERM)
		n.awaitFrame(lan, "a Termination", n.is(wire.Termination))
		lan.Tap().Reset()
		expectSilence()

		box.startSMCRoute(n.flow.Group, "")
		n.awaitFrame(lan, "an Advertisement", n.is(wire.Advertisement))
		d.stop()
		n.awaitFrame(lan, "a Termination", n.is(wire.Termination))
	}, labtest.MulticastRouting)
}

func TestRoutingOnAVLANInterfaceCountsInThatVLANAlone(t *testing.T) {
	scenario(t, func(n *network) {
		n.Set(lab.VLANFiltering, 1)
		inside, outside := n.Host("lan1"), n.Host("lan2")
		inside.Tap()
		outside.Tap()
		n.Access("lan1", 10)
		n.AddVLAN(n.Name, 10, lab.Tagged)
		n.watch(n.Self())
		box := n.gateway(n.Self().VLAN(10))
		// With a MAC address of its own, the interface would make the bridge promiscuous.
		n.Lab.Check(n.Netlink.LinkSetHardwareAddr(n.Link(box.Interface), n.Self().MAC[:]), "set the MAC address")
		n.start()
		n.eventually(func() error { return n.delivers(inside, n.flow) })

		box.startSMCRoute(n.flow.Group, "")
		n.eventually(func() error { return n.delivers(inside, n.flow, n.Self(), box.headend) })
		heard := n.awaitFrame(inside, "an Advertisement", n.is(wire.Advertisement))
		if heard.Source != box.ControlAddress(n.family) {
			n.t.Errorf("the Advertisement is from %v, not from the VLAN interface", heard.Source)
		}
		n.awaitPruning()
		if heard := outside.Tap().Frames(n.is(wire.Advertisement)); len(heard) > 0 {
			n.t.Errorf("the other VLAN got %+v", heard[0].Message)
		}
	}, labtest.MulticastRouting, labtest.VLANFiltering)
}

func TestOtherSwitchesFindARouterOnTheBoxByItsAdvertisements(t *testing.T) {
	t.Parallel()
	for name, snoop := range map[string]func(*network){
		"Linux":  func(other *network) { other.kernelQueries() },
		"snoopd": func(other *network) { other.start() },
	} {
		t.Run(name, func(t *testing.T) {
			scenario(t, func(n *network) {
				other := networkOn(n.t, n.family, n.Lab.Switch())
				other.Self()
				other.Connect("uplink", n.Bridge, "lan1")
				// The box hears whatever comes up the link, and sends no query that would give it away.
				n.Set(lab.BridgeRouter, 2)
				box := n.gateway(other.watch(n.Self()))
				snoop(other)
				n.start(`querier = "off"`)
				other.awaitPruning()

				box.startSMCRoute(n.flow.Group, "")
				other.await(n.flow, box.Host, box.headend)
			}, labtest.MulticastRouting)
		})
	}
}
