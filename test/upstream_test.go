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

func TestNoEarlyQueryCanSilenceAQuerierThatIgnoredTheProbe(t *testing.T) {
	scenario(t, func(n *network) {
		// Any of these may be a querier between two of its queries. The bridge has a lower address.
		fussy, member := n.host("lan1"), n.host("lan2")
		n.answerOnly(fussy, func(f lab.Frame) bool { return !f.Source.IsUnspecified() })
		d := n.start()
		n.awaitPruning()
		n.expect(n.flow, fussy)

		plugged := n.host("lan3")
		n.awaitFrame(plugged, "a query", n.is(wire.Query))
		member.Send(olderReport(n.flowTo(2).Group))
		member.Send(olderLeaveOf(n.flowTo(2).Group))
		n.awaitFrame(member, "a specific query", n.queryAbout(n.flowTo(2).Group))
		member.Inject(announcement(wire.MAC{2, 1, 0, 0, 0, 1}))
		d.run("clear")
		n.awaitPruning()
		n.expect(n.flow, fussy)

		for _, h := range n.hosts {
			n.expectNever(h, "a query that wins against it", func(f lab.Frame) bool {
				return n.is(wire.Query)(f) && !f.Source.IsUnspecified() && f.Source.Less(h.ControlAddress(n.family))
			})
		}
	})
}

func TestJoinsAndLeavesReachAnUpstreamThatNeverQueries(t *testing.T) {
	scenarioPerVersion(t, func(n *network, version wire.Version) {
		tv, upstream := n.host("lan1"), n.host("wan")
		tv.ForceVersion(n.family, version)
		d := n.start(briskQueries)
		// The join follows a query closely, as an answer would.
		n.awaitFrame(tv, "a query after the first interval", func(f lab.Frame) bool {
			return n.is(wire.Query)(f) && f.Time.Sub(d.started) > 2*briskQueryInterval
		})
		listener := n.joinedEarlier(tv, n.flow.Group)
		n.awaitFrame(upstream, "the join", reportOf(n.flow.Group))
		n.await(n.flow, tv)
		if listener.Leave(); version != wire.IGMPv1 {
			n.awaitFrame(upstream, "the leave", leaveOfGroup(n.flow.Group))
		}
	})
}

func TestAQuerierIsNotTakenForSnoopdByItsIdentification(t *testing.T) {
	scenario(t, func(n *network) {
		const firstLabel = 0x5d01
		routers := []*lab.Host{n.host("wan1"), n.host("wan2"), n.host("wan3"), n.host("wan4")}
		d := n.start(briskerQueries)
		n.awaitPruning()
		n.awaitFullQuerier(routers[0]) // whose address beats another snoopd's
		for i, router := range routers {
			router.Querier(wire.Message{Family: n.family, Label: firstLabel + uint16(i), QueryInterval: labtest.Scale(4 * time.Second)})
			n.eventually(func() error {
				rows := show[view.Querier](d, "queriers", "--port", router.Name)
				if !slices.ContainsFunc(rows, func(q view.Querier) bool { return q.Elected == (i == 0) }) {
					return fmt.Errorf("of the querier with the Identification %#x, snoopd says %+v", firstLabel+i, rows)
				}
				return nil
			})
		}
		n.await(n.flow, routers...)
	})
}
