package test

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/wire"
)

// Debian's FRR has no pim6d, so the tests with it are for IPv4.

// awaitFRRStops waits until the router no longer sends a flow to the bridge.
func (g *gateway) awaitFRRStops(flow lab.Flow) {
	g.n.t.Helper()
	g.n.eventually(func() error {
		before := g.n.Link(g.Name).Attrs().Statistics.RxPackets
		const packets = 20
		g.headend.Burst(flow, packets)
		if g.n.Link(g.Name).Attrs().Statistics.RxPackets-before >= packets {
			return fmt.Errorf("FRR still routes %v", flow.Group)
		}
		return nil
	})
}

func (n *network) awaitElected(d *daemon, querier netip.Addr) {
	n.t.Helper()
	n.eventually(func() error {
		rows := show[view.Querier](d, "queriers")
		for _, row := range rows {
			if row.Elected && !row.Self && *row.Address == querier {
				return nil
			}
		}
		return fmt.Errorf("%v is not the querier: %+v", querier, rows)
	})
}

func TestFRRLearnsJoinsAndItsStreamsReachJustTheJoinedPorts(t *testing.T) {
	n := routedNetwork(t)
	tv, older, picky := n.host("lan1"), n.host("lan2"), n.host("lan3")
	older.ForceVersion(n.family, wire.IGMPv2)
	router := n.gateway(n.Host("wan"))
	news, sport, film := router.channel(n.flow.Group), router.channel(n.flowTo(2).Group), router.channel(labtest.SSMGroup(n.family, 1))
	d := n.start()
	n.awaitPruning()
	stays := n.joinedEarlier(tv, news.Group)

	router.startFRR()
	router.awaitRouted(news, tv)
	n.await(n.flowTo(9), router.Host)
	n.awaitElected(d, router.IPv4)
	stream := router.headend.Stream(news, 50)

	leavers := []*lab.Listener{older.Join(news.Group), older.Join(sport.Group), picky.JoinInclude(film.Group, film.Source)}
	router.awaitRouted(news, tv, older)
	router.awaitRouted(sport, older)
	router.awaitRouted(film, picky)
	for _, listener := range leavers {
		listener.Leave()
	}
	router.awaitRouted(news, tv)
	// FRR has then also given up on the first group, unless it heard the TV.
	router.awaitFRRStops(sport)
	router.awaitFRRStops(film)
	n.expectComplete(stream, stays)
	n.Lab.Check(n.delivers(router.headend, news, tv), "send after the leaves")
}

// FRR is slow to start under emulation, so one serves both parts.
func TestFRRThatWasThereFirstIsNotCutOffAndActsOnProxyReports(t *testing.T) {
	withAndWithoutAddress(t, func(n *network) {
		tv, older, picky := n.host("lan1"), n.host("lan2"), n.host("lan3")
		older.ForceVersion(n.family, wire.IGMPv2)
		router := n.gateway(n.Host("wan"))
		router.startFRR()
		router.expectNotCutOff().stop()
		router.expectToActOnProxyReports(tv, older, picky)
	})
}

// expectNotCutOff starts snoopd between FRR's periodic messages. No host has
// joined anything, so none of them reveals an address on FRR's subnet.
func (g *gateway) expectNotCutOff() *daemon {
	n := g.n
	n.addQdiscs()
	stream := n.source.Stream(n.flowTo(9), 50)
	d := n.start()
	n.awaitPruning(g.Host)
	n.keep(time.Second, n.flowTo(9), g.Host)
	stream.Stop()
	if delivery := g.Tap().Delivery(stream); !delivery.Complete() {
		n.t.Errorf("FRR received %v", delivery)
	}
	for _, f := range g.Tap().Sent(func(f lab.Frame) bool { return f.Time.After(d.started) }) {
		if f.Type == wire.Hello || f.Type == wire.Query && !f.Group.IsValid() {
			n.t.Errorf("FRR gave itself away with a %v, so this proves nothing", f.Type)
		}
	}
	return d
}

func (g *gateway) expectToActOnProxyReports(tv, older, picky *lab.Host) {
	n := g.n
	news, film, static := g.channel(n.flow.Group), g.channel(labtest.SSMGroup(n.family, 1)), g.channel(n.flowTo(2).Group)
	first := n.joinedEarlier(tv, news.Group)
	g.awaitRouted(news, n.hosts...)

	stream := g.headend.Stream(news, 50)
	d := n.start(`reports = "proxy"`, "[[bridge.static]]", fmt.Sprintf(`group = "%v"`, static.Group), `ports = ["lan3"]`)
	n.awaitPruning(g.Host)
	n.awaitElected(d, g.IPv4)
	g.awaitRouted(static, picky)
	g.Tap().Reset()

	second, selective := older.Join(news.Group), picky.JoinInclude(film.Group, film.Source)
	g.awaitRouted(news, tv, older)
	g.awaitRouted(film, picky)
	second.Leave()
	g.awaitRouted(news, tv)
	n.expectComplete(stream, first)
	for _, f := range g.Tap().Frames(givesUp(news.Group)) {
		n.t.Errorf("FRR heard a leave though a listener remains: %+v", f.Message)
	}

	first.Leave()
	selective.Leave()
	g.awaitFRRStops(news)
	g.awaitFRRStops(film)
	g.awaitRouted(static, picky)
	for _, f := range g.Tap().Frames(func(f lab.Frame) bool { return reportOf(news.Group)(f) || reportOf(film.Group)(f) }) {
		if f.SourceMAC != wire.MAC(n.Link(n.Name).Attrs().HardwareAddr) {
			n.t.Errorf("FRR heard a host's own report: %+v", f.Message)
		}
	}
}

// Of two PIM routers the lower address is the querier, and the higher one does the routing.
func TestAPIMRouterThatIsNotTheQuerierIsNotCutOffBetweenItsHellos(t *testing.T) {
	scenario(t, func(n *network) {
		querier, router, guarded := n.querier("wan1"), n.host("wan2"), n.host("lan1")
		allPIMRouters := netip.MustParseAddr([...]string{"224.0.0.13", "ff02::d"}[n.family])
		pim := n.joinedEarlier(router, allPIMRouters)
		n.joinedEarlier(guarded, allPIMRouters)

		n.addQdiscs()
		stream := n.source.Stream(n.flow, 50)
		n.start("[[bridge.port]]", `name = "lan1"`, `router = "never"`)
		n.awaitPruning(querier, router)
		n.keep(time.Second, n.flow, querier, router)
		if delivery := router.Tap().Delivery(stream); !delivery.Complete() {
			n.t.Errorf("the router received %v", delivery)
		}

		pim.Leave()
		router.Send(wire.Message{Type: wire.Hello, Family: n.family}) // goodbye
		n.awaitPruning(querier)
	})
}
