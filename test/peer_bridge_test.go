package test

import (
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// plainBridge returns a second network, whose bridge is left to the kernel's own snooping.
// Its addresses are higher than this one's, so it would lose an election.
func (n *network) plainBridge() *network {
	plain := networkOn(n.t, n.family, n.Lab.Switch())
	plain.Self()
	plain.Set(lab.IGMPVersion, 3)
	plain.Set(lab.MLDVersion, 2)
	plain.Set(lab.Snooping, 1)
	return plain
}

// kernelQueries makes the kernel the querier, with ten minutes between its queries.
func (n *network) kernelQueries() {
	const second = 100
	n.Set(lab.QueryResponseInterval, second)
	n.Set(lab.QueryInterval, 600*second)
	n.Set(lab.StartupQueryInterval, 600*second)
	n.Set(lab.KernelQuerier, 1)
	n.Set(lab.Snooping, 1)
}

// expectKernelQuerier asserts that the kernel has not given up the role: only a querier asks after a leave.
func (n *network) expectKernelQuerier(h *lab.Host, spare uint16) {
	n.t.Helper()
	group := labtest.Group(n.family, spare)
	h.Send(olderReport(group))
	n.Lab.Settle()
	h.Send(wire.Message{Type: wire.Leave, Version: wire.IGMPv2, Group: group})
	n.awaitFrame(h, "a specific query from the Linux bridge", func(f lab.Frame) bool {
		return f.Type == wire.Query && f.Group == group && f.SourceMAC == n.Self().MAC
	})
}

func TestALinuxBridgeThatIsTheQuerierStaysSo(t *testing.T) {
	t.Parallel()
	for name, setup := range map[string]struct {
		useAddress   uint64
		pluggedLater bool
	}{
		"from_its_address": {useAddress: 1},
		"from_no_address":  {},
		"plugged_in_later": {useAddress: 1, pluggedLater: true},
	} {
		t.Run(name, func(t *testing.T) {
			scenario(t, func(n *network) {
				plain := n.plainBridge()
				tv, far := n.host("lan1"), plain.host("lan1")
				n.host("lan2")
				plain.Set(lab.QueryUseAddress, setup.useAddress)
				plain.kernelQueries()
				// The hub shows what crosses the link.
				link := n.Hub("wan")
				wiretap := n.watch(link.Host("wiretap"))
				plain.hosts = n.hosts
				var d *daemon
				if setup.pluggedLater {
					link.SetUp("uplink", false)
					d = n.start()
					n.awaitPruning()
				}
				link.Connect("plain", plain.Bridge, "link")
				if setup.pluggedLater {
					link.SetUp("uplink", true)
				} else {
					d = n.start()
				}
				n.awaitPruning(wiretap)
				plain.expectKernelQuerier(far, 0x100)

				// Downstream of it, snoopd draws only what its hosts have joined.
				listener := tv.Join(n.flow.Group)
				plain.await(n.flow, tv, wiretap)
				plain.awaitPruning()
				listener.Leave()
				plain.await(n.flow)

				// Upstream of it, snoopd sends it everything.
				far.Join(n.flowTo(2).Group)
				n.await(n.flowTo(2), far, wiretap)

				d.run("clear")
				n.awaitPruning(wiretap)
				plain.expectKernelQuerier(far, 0x101)
				d.stop()
				d.start()
				n.awaitPruning(wiretap)
				plain.expectKernelQuerier(far, 0x102)
				plain.awaitPruning()
			})
		})
	}
}

func TestHostsBehindALinuxSnoopingBridgeAreServed(t *testing.T) {
	scenario(t, func(n *network) {
		plain := n.plainBridge()
		near := n.host("lan1")
		viewer, older, zapper := n.watch(plain.Host("viewer")), n.watch(plain.Host("older")), n.watch(plain.Host("zapper"))
		plain.Connect("uplink", n.Bridge, "lan2")
		plain.hosts = n.hosts
		older.ForceVersion(n.family, wire.IGMPv2)
		news, sport := n.flow, n.flowTo(2)
		watching, watchingOlder := n.joinedEarlier(viewer, news.Group), n.joinedEarlier(older, sport.Group)

		n.addQdiscs()
		newsStream, sportStream := n.source.Stream(news, 100), n.source.Stream(sport, 100)
		n.start()
		n.await(news, viewer)
		n.await(sport, older)
		leavers := []*lab.Listener{zapper.Join(news.Group), zapper.Join(sport.Group)}
		n.await(news, viewer, zapper)
		n.await(sport, older, zapper)
		for _, listener := range leavers {
			listener.Leave()
		}
		n.await(news, viewer)
		n.await(sport, older)
		n.keep(3*time.Second, news, viewer) // past the last member query time of both switches
		n.expectComplete(newsStream, watching)
		n.expectComplete(sportStream, watchingOlder)

		// snoopd's queries make the link a router port there, which draws the streams from that side.
		near.Join(n.flowTo(3).Group)
		plain.await(n.flowTo(3), near)
	})
}
