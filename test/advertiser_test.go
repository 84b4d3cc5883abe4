package test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/pkg/wire"
)

const alwaysAdvertising = "[bridge.mrd]\nadvertise = \"always\""

func TestTheAdvertiserFollowsItsVariables(t *testing.T) {
	scenario(t, func(n *network) {
		for i := range 6 {
			n.host(fmt.Sprint("lan", i))
		}
		d := n.start("query_interval = 60", "robustness_variable = 3", alwaysAdvertising, "advertisement_interval = 4", "advertisement_jitter = 1",
			"max_initial_advertisements = 4", `max_initial_advertisement_interval = "200ms"`)

		var periods []time.Duration
		for _, h := range n.hosts {
			heard := n.awaitSeveral(h, 5, "Advertisements", n.is(wire.Advertisement))
			n.expectApart("the initial Advertisements", heard[0], heard[3], 0, 600*time.Millisecond)
			n.expectApart("the periodic Advertisements", heard[3], heard[4], 3*time.Second, 5*time.Second)
			periods = append(periods, heard[4].Time.Sub(heard[3].Time))
			if a := heard[0]; a.AdvertisementInterval != 4*time.Second || a.QueryInterval != time.Minute || a.Robustness != 3 ||
				a.Source != n.Self().ControlAddress(n.family) || a.HopLimit != 1 || a.NoRouterAlert ||
				a.Destination.String() != [...]string{"224.0.0.106", "ff02::6a"}[n.family] {
				n.t.Errorf("%s received %+v", h, a.Message)
			}
		}
		if slices.Max(periods)-slices.Min(periods) < 50*time.Millisecond {
			n.t.Errorf("the periods have no jitter: %v", periods)
		}
		d.expectInShowPorts("lan1", "advertise always", "advertisement_interval 4", "advertisement_jitter 1",
			"max_initial_advertisements 4", "max_initial_advertisement_interval 200ms")
		d.expectCounted("lan1", "tx_mrd", 5)
	})
}

func TestTheAdvertiserAnswersSolicitationsAndSaysGoodbye(t *testing.T) {
	scenario(t, func(n *network) {
		asking, other := n.host("lan1"), n.host("lan2")
		advertising := n.config(alwaysAdvertising, "advertisement_interval = 180", "max_initial_advertisements = 1", "max_initial_advertisement_interval = 0.1")
		d := newDaemon(n.t, n.Namespace, advertising)
		d.start()
		expectEverywhere := func(kind wire.Type) {
			n.t.Helper()
			for _, h := range n.hosts {
				n.awaitFrame(h, kind.String(), n.is(kind))
				h.Tap().Reset()
			}
		}
		expectEverywhere(wire.Advertisement)

		asking.Send(wire.Message{Type: wire.Solicitation, Family: n.family})
		answer := n.awaitFrame(asking, "an answer", n.is(wire.Advertisement))
		n.expectApart("the Solicitation and its answer", asking.Tap().Sent(n.is(wire.Solicitation))[0], answer, 0, 2*time.Second)
		n.expectNever(other, "the answer", n.is(wire.Advertisement))
		d.expectCounted("lan1", "rx_solicitation", 1)

		d.reloadWith(n.config("[bridge.mrd]", `advertise = "off"`))
		expectEverywhere(wire.Termination)
		d.reloadWith(advertising)
		expectEverywhere(wire.Advertisement)
		d.stop()
		expectEverywhere(wire.Termination)
	})
}

func TestTheAdvertiserKeepsToItsMessageRate(t *testing.T) {
	scenario(t, func(n *network) {
		h := n.host("lan1")
		d := n.start(alwaysAdvertising, "max_message_rate = 2", "max_initial_advertisements = 20", "max_initial_advertisement_interval = 0.1")
		heard := n.awaitSeveral(h, 7, "MRD messages", func(f lab.Frame) bool { return n.is(wire.Advertisement)(f) || n.is(wire.Solicitation)(f) })
		n.expectNotBefore("the seventh message", heard[6], d.started, 3*time.Second)
		n.expectApart("the third and the seventh message", heard[2], heard[6], 0, 3*time.Second)
	})
}

func TestOtherSwitchesLearnTheRouterPortFromTheAdvertiser(t *testing.T) {
	t.Parallel()
	for name, snoop := range map[string]func(*network){
		"Linux bridge": func(n *network) { n.Set(lab.Snooping, 1) },
		"snoopd":       func(n *network) { n.start() },
	} {
		t.Run(name, func(t *testing.T) {
			scenario(t, func(n *network) {
				box := networkOn(n.t, n.family, n.Lab.Switch())
				box.Self()
				beyond := n.watch(box.source)
				n.Connect("uplink", box.Bridge, "downlink")
				// The box sends no query, which would make a router port too.
				config := func(advertise string) string {
					return box.config(`querier = "off"`, tomlPort("*", `router = "never"`), "[bridge.mrd]", fmt.Sprintf("advertise = %q", advertise))
				}
				d := newDaemon(n.t, box.Namespace, config("auto"))
				d.start()
				snoop(n)
				querier := n.host("lan1")
				// The kernel ignores an MLD query in the moment after its snooping begins, so one is not enough.
				querier.Querier(wire.Message{Family: n.family, QueryInterval: 5 * time.Second})
				n.awaitPruning(querier)

				d.reloadWith(config("always"))
				n.await(n.flow, querier, beyond)
				if !n.kernelListsRouter("uplink") {
					n.t.Error("the kernel does not list the router port")
				}
			})
		})
	}
}
