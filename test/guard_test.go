package test

import (
	"strings"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/wire"
)

// routerClaims returns each message that makes a router port, from an address that wins elections.
func (n *network) routerClaims() []wire.Message {
	source := n.lowestAddress()
	return []wire.Message{
		{Type: wire.Query, Family: n.family, Source: source, MaxResponse: time.Second, QueryInterval: 125 * time.Second, Robustness: 2},
		{Type: wire.Advertisement, Family: n.family, Source: source, AdvertisementInterval: 20 * time.Second},
		{Type: wire.Hello, Family: n.family, Source: source, Holdtime: 105 * time.Second},
	}
}

func (n *network) kernelListsRouter(port string) bool {
	n.t.Helper()
	return strings.Contains(n.tool("bridge", "-json", "-details", "mdb", "show", "dev", n.Name), `{"port":"`+port+`"`)
}

func TestAGuardedPortNeverBecomesARouterPort(t *testing.T) {
	scenario(t, func(n *network) {
		rogue, tv, box := n.host("lan1"), n.host("lan2"), n.Self()
		unguarded := []*lab.Host{n.host("wan1"), n.host("wan2"), n.host("wan3")}
		box.Tap()
		d := n.start(`querier = "always"`, tomlPort("lan*", `router = "never"`))
		listener := tv.Join(n.flow.Group)
		n.awaitPruning()
		n.await(n.flow, tv)

		// The stream would show even a router port that the kernel made and snoopd then removed.
		stream := n.source.Stream(n.flow, labtest.Rate(200))
		claims := n.routerClaims()
		specific := claims[0]
		specific.Group = n.flow.Group
		for _, message := range append(n.routerClaims(), specific) {
			rogue.Send(message)
			n.expect(n.flow, tv)
		}
		n.barrier(rogue)
		n.expectComplete(stream, listener)
		if got := rogue.Tap().Delivery(stream); got.Received > 0 || n.kernelListsRouter("lan1") {
			n.t.Errorf("the guarded port became a router port, and received %v", got)
		}
		for _, h := range append(unguarded, tv, box) {
			n.expectNever(h, "a guarded message", func(f lab.Frame) bool { return f.Source == n.lowestAddress() })
		}
		for _, querier := range show[view.Querier](d, "queriers") {
			if !querier.Self || !querier.Elected {
				n.t.Errorf("the election was disturbed: %+v", querier)
			}
		}
		if routers := show[view.Router](d, "routers"); len(routers) > 0 {
			n.t.Errorf("show routers lists %+v", routers)
		}
		d.expectInShowPorts("lan1", "router never")
		d.expectCounted("lan1", "drop_router_guard", len(claims)+1)

		for i, claim := range claims {
			unguarded[i].Send(claim)
		}
		n.awaitPruning(unguarded...)
		rogue.Join(n.flow.Group)
		n.await(n.flow, append(unguarded, tv, rogue)...)
	})
}

func TestAStaticRouterPortGetsEveryStreamAndReport(t *testing.T) {
	scenario(t, func(n *network) {
		tv, silent, other := n.host("lan1"), n.host("wan"), n.host("lan2")
		d := n.start(tomlPort("wan", `router = "always"`))
		n.awaitPruning(silent)

		tv.Join(n.flow.Group)
		n.await(n.flow, tv, silent)
		n.awaitFrame(silent, "the report", reportOf(n.flow.Group))
		n.expectNever(other, "the report", reportOf(n.flow.Group))
		if !n.kernelListsRouter("wan") {
			n.t.Error("the kernel does not list the router port")
		}
		d.expectInShowPorts("wan", "router always")
		d.expectCounted("wan", "tx_relayed", 1)
	})
}
