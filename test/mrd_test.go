package test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/wire"
)

// neighborDeadInterval is three times an interval of 4 s and its jitter (RFC 4286 section 3.1.5).
const neighborDeadInterval = 12300 * time.Millisecond

func (n *network) advertiseEvery4s(h *lab.Host) *lab.Router {
	return h.Advertiser(wire.Message{Family: n.family, AdvertisementInterval: 4 * time.Second})
}

func TestAnMRDRouterHoldsItsPortForTheNeighborDeadInterval(t *testing.T) {
	scenario(t, func(n *network) {
		router := n.host("wan")
		n.host("lan1")
		n.start()
		n.awaitPruning()
		advertiser := n.advertiseEvery4s(router)
		n.await(n.flow, router)
		advertiser.Stop()
		sent := router.Tap().Sent(n.is(wire.Advertisement))
		last := sent[len(sent)-1].Time

		// Each bound is read on the side where a slow test cannot break it. The slack is half an advertisement interval.
		var held time.Duration
		n.eventually(func() error {
			before := time.Since(last)
			err := n.delivers(n.source, n.flow)
			if err != nil {
				held = before
			}
			return err
		})
		gone := time.Since(last)
		n.t.Logf("the port was held after %v and gone after %v", held, gone)
		if gone < neighborDeadInterval || held > neighborDeadInterval+labtest.Scale(2*time.Second) {
			n.t.Errorf("it should go after %v", neighborDeadInterval)
		}
	})
}

func TestASecondMRDRouterKeepsThePort(t *testing.T) {
	scenario(t, func(n *network) {
		hub := n.Hub("wan")
		first, second := n.watch(hub.Host("first")), n.watch(hub.Host("second"))
		n.host("lan1")
		d := n.start()
		n.awaitPruning()
		leaving := n.advertiseEvery4s(first)
		n.advertiseEvery4s(second)
		n.awaitNeighbors(d, first, second)
		n.await(n.flow, first, second)

		stream := n.source.Stream(n.flow, labtest.Rate(50))
		leaving.Stop()
		n.keep(neighborDeadInterval, n.flow, first, second)
		n.awaitNeighbors(d, second)
		n.expect(n.flow, first, second)
		if delivery := second.Tap().Delivery(stream); !delivery.Complete() {
			n.t.Errorf("the second router received %v", delivery)
		}
	})
}

// awaitNeighbors waits until `show routers` lists exactly these MRD routers, oldest host first.
func (n *network) awaitNeighbors(d *daemon, routers ...*lab.Host) {
	n.t.Helper()
	var want []netip.Addr
	for _, router := range routers {
		want = append(want, router.ControlAddress(n.family))
	}
	n.eventually(func() error {
		var got []netip.Addr
		for _, row := range show[view.Router](d, "routers") {
			if row.Evidence == "mrd" {
				got = append(got, *row.Address)
			}
		}
		if slices.SortFunc(got, netip.Addr.Compare); !slices.Equal(got, want) {
			return fmt.Errorf("the MRD routers are %v, want %v", got, want)
		}
		return nil
	})
}

func TestAnMRDRouterThatWasThereFirstIsSolicited(t *testing.T) {
	scenario(t, func(n *network) {
		router := n.host("wan")
		n.host("lan1")
		router.Advertiser(wire.Message{Family: n.family, AdvertisementInterval: 180 * time.Second})
		n.addQdiscs()
		stream := n.source.Stream(n.flow, labtest.Rate(200))
		n.start()
		n.awaitPruning(router)
		if delivery := router.Tap().Delivery(stream); !delivery.Complete() {
			n.t.Errorf("the router received %v", delivery)
		}
	})
}

func TestATerminationDrawsASolicitationAndKeepsThePort(t *testing.T) {
	scenario(t, func(n *network) {
		router := n.host("wan")
		n.host("lan1")
		advertiser := router.Advertiser(wire.Message{Family: n.family, AdvertisementInterval: 180 * time.Second})
		n.start()
		n.awaitPruning(router)
		// The Solicitations of the start come at most 1 s apart, and must not pass for the answer.
		n.eventually(func() error {
			heard := router.Tap().Frames(n.is(wire.Solicitation))
			if len(heard) == 0 || time.Since(heard[len(heard)-1].Time) < labtest.Scale(2*time.Second) {
				return fmt.Errorf("no pause after %d Solicitations", len(heard))
			}
			return nil
		})
		router.Tap().Reset()

		advertiser.Terminate()
		n.awaitFrame(router, "a Solicitation", n.is(wire.Solicitation))
		n.keep(4*time.Second, n.flow, router) // past the last Solicitation, which goes unanswered
	})
}

func TestAnOffLinkAdvertisementIsIgnored(t *testing.T) {
	scenario(t, func(n *network) {
		router := n.host("wan")
		d := n.start()
		n.awaitPruning()

		advertisement := wire.Message{Type: wire.Advertisement, Family: n.family, AdvertisementInterval: 20 * time.Second}
		offLink := advertisement
		offLink.Source = labtest.Source(n.family, 1)
		router.Send(offLink)
		n.barrier(router)
		n.expect(n.flow)
		n.awaitNeighbors(d)

		router.Send(advertisement)
		n.await(n.flow, router)
	})
}
