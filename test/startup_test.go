package test

import (
	"fmt"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

func TestPruningBeginsSoonAndEarlierListenersLoseNothing(t *testing.T) {
	soloScenario(t, func(n *network) {
		older, newer, idle := n.host("lan1"), n.host("lan2"), n.host("lan3")
		older.ForceVersion(n.family, wire.IGMPv2)
		listeners := []*lab.Listener{n.joinedEarlier(older, n.flow.Group), n.joinedEarlier(newer, n.flow.Group)}
		n.expect(n.flow, older, newer, idle)

		n.addQdiscs()
		stream := n.source.Stream(n.flow, labtest.Rate(500))
		n.start()
		serving := time.Now() // the time that it takes to load is the benchmark's business
		n.await(n.flow, older, newer)
		n.keep(2*time.Second, n.flow, older, newer)
		n.expectComplete(stream, listeners...)

		flooded := idle.Tap().Packets(n.flow.Group)
		took := flooded[len(flooded)-1].Time.Sub(serving)
		n.t.Logf("pruning began after %v", took)
		if limit := labtest.Scale(3500 * time.Millisecond); took > limit {
			n.t.Errorf("that is more than %v", limit)
		}
	})
}

func TestTheConfigurationFileSetsTheQueries(t *testing.T) {
	scenario(t, func(n *network) {
		tv := n.host("lan1")
		d := n.start(`querier = "always"`, `query_interval = "7s"`, `query_response_interval = "3s"`, "robustness_variable = 3")
		d.awaitLog(n.Name)
		n.awaitFrame(tv, "a query with the configured values", func(f lab.Frame) bool {
			return n.is(wire.Query)(f) && f.QueryInterval == 7*time.Second && f.MaxResponse == 3*time.Second && f.Robustness == 3
		})
	})
}

func TestABridgeThatFloodedFloodsAgainAfterAStop(t *testing.T) {
	scenario(t, func(n *network) {
		idle := n.host("lan1")
		d := n.start()
		n.awaitPruning()
		d.stop()
		n.expect(n.flow, idle)
	})
}

func TestASocketOnTheBoxThatJoinedEarlierKeepsItsStream(t *testing.T) {
	t.Parallel()
	for _, withQuerier := range []bool{false, true} {
		t.Run(fmt.Sprint("querier=", withQuerier), func(t *testing.T) {
			scenario(t, func(n *network) {
				n.host("lan1")
				var routers []*lab.Host
				if withQuerier {
					routers = append(routers, n.querier("wan"))
				}
				listener := n.joinedEarlier(n.Self(), n.flow.Group)

				n.addQdiscs()
				stream := n.source.Stream(n.flow, labtest.Rate(200))
				n.start()
				n.awaitPruning(routers...)
				n.keep(3*time.Second, n.flow, append(routers, n.Self())...)
				n.expectComplete(stream, listener)
			})
		})
	}
}
