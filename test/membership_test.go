package test

import (
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

func TestAJoinBringsTheStreamAndALeaveStopsIt(t *testing.T) {
	scenarioPerVersion(t, func(n *network, version wire.Version) {
		tv, router := n.host("lan1"), n.host("wan")
		n.host("lan2")
		tv.ForceVersion(n.family, version)
		query, limit := wire.Message{Family: n.family}, 3*time.Second
		if version == wire.IGMPv1 {
			// IGMPv1 has no leave, so the membership interval has to pass: 2 × 2 s + 2 × 1 s.
			query.QueryInterval, limit = labtest.Scale(2*time.Second), 7*time.Second
		}
		querier := router.Querier(query)
		n.start()
		querier.Repeat() // only a general query tells the response time
		n.awaitPruning(router)

		listener := tv.Join(n.flow.Group)
		n.await(n.flow, tv, router)
		n.expectComplete(n.source.Burst(n.flow, 20), listener)
		n.expect(n.flowTo(2), router)
		if report := tv.Tap().Sent(reportOf(n.flow.Group))[0]; report.Version != version {
			n.t.Fatalf("the host spoke %s", report.Version.Name(n.family))
		}

		listener.Leave()
		n.within(limit, n.flow, router)
	})
}

func TestJoinsAndLeavesWorkWithoutAnyRouter(t *testing.T) {
	scenario(t, func(n *network) {
		older, newer := n.host("lan1"), n.host("lan2")
		n.host("lan3")
		older.ForceVersion(n.family, wire.IGMPv2)
		d := n.start()
		defer d.expectQuietLog()
		n.awaitPruning()

		first := newer.Join(n.flow.Group)
		n.await(n.flow, newer)
		second := older.Join(n.flow.Group)
		n.await(n.flow, newer, older)
		second.Leave()
		n.within(3*time.Second, n.flow, newer)
		first.Leave()
		n.within(3*time.Second, n.flow)
	})
}

func TestIncludePassesOnlyTheListedSources(t *testing.T) {
	scenario(t, func(n *network) {
		tv, router := n.host("lan1"), n.querier("wan")
		n.host("lan2")
		n.start()
		n.awaitPruning(router)

		for _, flow := range []lab.Flow{n.flow, {Group: labtest.SSMGroup(n.family, 1)}} {
			a, b, c := n.fromSource(flow, 1), n.fromSource(flow, 2), n.fromSource(flow, 3)
			listener := tv.JoinInclude(flow.Group, a.Source, b.Source)
			n.await(a, tv, router)
			n.await(b, tv, router)
			n.expect(c, router)
			n.expectComplete(n.source.Burst(a, 20), listener)

			listener.AddSource(c.Source)
			n.await(c, tv, router)
			listener.DropSource(a.Source)
			n.within(3*time.Second, a, router)
			n.expect(b, tv, router)
			n.expect(c, tv, router)
		}
	})
}

func TestExcludeBlocksJustTheListedSources(t *testing.T) {
	scenario(t, func(n *network) {
		tv, anySource, router := n.host("lan1"), n.host("lan2"), n.querier("wan")
		n.host("lan3")
		n.start()
		n.awaitPruning(router)

		a, b, c := n.fromSource(n.flow, 1), n.fromSource(n.flow, 2), n.fromSource(n.flow, 3)
		listener := tv.JoinExclude(n.flow.Group, a.Source, b.Source)
		n.await(c, tv, router)
		n.await(a, router)
		n.await(b, router)

		anySource.Join(n.flow.Group)
		n.await(a, anySource, router)
		listener.Unblock(a.Source)
		n.await(a, tv, anySource, router)
		n.expect(b, anySource, router)
		n.expect(c, tv, anySource, router)
	})
}

// fromSource returns a flow as the nth of some remote sources sends it.
func (n *network) fromSource(flow lab.Flow, source uint16) lab.Flow {
	flow.Source = labtest.Source(n.family, source)
	return flow
}
