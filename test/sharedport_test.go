package test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/wire"
)

func TestOneListenersLeaveCostsAnotherOnItsPortNothing(t *testing.T) {
	scenario(t, func(n *network) {
		hub, router := n.Hub("lan1"), n.host("wan")
		router.Querier(wire.Message{Family: n.family})
		n.host("lan2")
		versions := labtest.Versions(n.family)
		var leavers, stayers []*lab.Host
		for i, version := range versions {
			leavers, stayers = append(leavers, hub.Host(fmt.Sprint("leaver", i))), append(stayers, hub.Host(fmt.Sprint("stayer", i)))
			leavers[i].ForceVersion(n.family, version)
			stayers[i].ForceVersion(n.family, version)
		}
		d := n.start()
		n.awaitPruning(router)
		n.awaitTracking(d, "lan1")

		// Each mix of versions has a group of its own.
		type mix struct {
			name             string
			leaving, staying *lab.Listener
			stream           *lab.Stream
		}
		var mixes []mix
		for i, leaver := range leavers {
			for j, stayer := range stayers {
				flow := n.flowTo(uint16(len(mixes) + 1))
				m := mix{name: versions[i].Name(n.family) + " left, " + versions[j].Name(n.family)}
				// An older host sends a leave only if it was the last to report.
				m.staying, m.leaving = n.joinedEarlier(stayer, flow.Group), n.joinedEarlier(leaver, flow.Group)
				n.await(flow, stayer, router)
				m.stream = n.source.Stream(flow, 50)
				mixes = append(mixes, m)
			}
		}
		for _, m := range mixes {
			m.leaving.Leave()
		}
		// A last group, which nobody keeps, shows when the queries after a leave are over.
		marker := n.flowTo(100)
		leavers[0].Send(olderReport(marker.Group))
		n.await(marker, stayers[0], router)
		leavers[0].Send(wire.Message{Type: wire.Leave, Version: wire.IGMPv2, Group: marker.Group})
		n.watch(stayers[0])
		n.await(marker, router)
		n.keep(time.Second/2, marker, router)

		for _, m := range mixes {
			m.stream.Stop()
			if delivery := m.staying.Delivery(m.stream); !delivery.Complete() {
				n.t.Errorf("%s stayed and received %v", m.name, delivery)
			}
		}
	})
}

func TestTheStreamStopsAtOnceWhenTheLastTrackedListenerLeaves(t *testing.T) {
	scenario(t, func(n *network) {
		hub, router := n.Hub("lan1"), n.querier("wan")
		first, second := n.watch(hub.Host("first")), n.watch(hub.Host("second"))
		d := n.start()
		n.awaitPruning(router)
		n.awaitTracking(d, "lan1")
		awaitListeners := func(hosts ...*lab.Host) {
			n.t.Helper()
			var want []string
			for _, h := range hosts {
				want = append(want, fmt.Sprint("lan1 ", h.ControlAddress(n.family), " ", h.MAC))
			}
			n.eventually(func() error {
				var got []string
				for _, row := range show[view.Host](d, "hosts", "--group", n.flow.Group.String()) {
					got = append(got, fmt.Sprint(row.Port, " ", row.Address, " ", row.MAC))
				}
				if !slices.Equal(got, want) {
					return fmt.Errorf("show hosts lists %q, want %q", got, want)
				}
				return nil
			})
		}

		early, last := first.Join(n.flow.Group), second.Join(n.flow.Group)
		awaitListeners(first, second)
		viewers := n.play(n.flow, second)
		early.Leave()
		awaitListeners(second)
		n.keep(3*time.Second, n.flow, first, second, router)
		viewers.expectNoLoss()

		n.awaitTracking(d, "lan1")
		undisturbed(func() {
			last.Leave()
			// Waiting for the answer to a query would take 2 s.
			n.within(time.Second/2, n.flow, router)
		})
		awaitListeners()
	})
}
