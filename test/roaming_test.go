package test

import (
	"slices"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

func TestStreamsFollowAListenerToAnotherPortWithoutAReport(t *testing.T) {
	scenario(t, func(n *network) {
		before, after, router := n.host("ap1"), n.host("ap2"), n.querier("wan")
		n.host("lan1")
		n.start()
		n.awaitPruning(router)

		experimental := func(to, from wire.MAC) []byte {
			return slices.Concat(to[:], from[:], []byte{0x88, 0xb5}, make([]byte, 46))
		}
		broadcast := func(mac wire.MAC) []byte { return experimental(wire.MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}, mac) }
		var flows []lab.Flow
		for i, firstFrame := range []func(wire.MAC) []byte{
			broadcast,
			func(mac wire.MAC) []byte { return experimental(n.source.MAC, mac) },
			// The bridge never sees this one, which is about another group.
			func(mac wire.MAC) []byte {
				return after.ControlFrame(wire.Message{Type: wire.Leave, Version: wire.IGMPv2, Group: n.flowTo(99).Group, SourceMAC: mac})
			},
		} {
			number := uint16(i + 1)
			mac, flow := wire.MAC{2, 0, 0, 0, 0, byte(number)}, n.flowTo(number)
			channel := lab.Flow{Group: labtest.SSMGroup(n.family, number), Source: labtest.Source(n.family, 1)}
			for _, report := range []wire.Message{olderReport(flow.Group), recordReport(wire.AllowNewSources, channel.Group, channel.Source)} {
				report.SourceMAC = mac
				before.Send(report)
			}
			n.await(channel, before, router)
			n.expect(flow, before, router)

			n.barrier(before) // snoopd tells the FDB of the reports' sender last
			n.roam(after, firstFrame(mac), flow, channel)
			flows = append(flows, flow, channel)
		}
		for _, flow := range flows {
			n.await(flow, after, router)
		}
		n.expect(n.fromSource(flows[1], 2), router)
		n.awaitFrame(before, "a query for the group", func(f lab.Frame) bool { return f.Type == wire.Query && f.Group == flows[0].Group })

		// A listener may also lose its port first, as a Wi-Fi station with an interface of its own does.
		n.SetUp(after.Name, false)
		n.await(flows[0], router)
		n.roam(before, broadcast(wire.MAC{2, 0, 0, 0, 0, 1}), flows[:2]...)
	})
}

// roam sends a listener's first frame from its new place, and asserts that its flows follow at once.
func (n *network) roam(to *lab.Host, frame []byte, flows ...lab.Flow) {
	n.t.Helper()
	only := *n
	only.hosts = nil
	undisturbed(func() {
		to.Inject(frame)
		for _, flow := range flows {
			only.within(time.Second/2, flow, to)
		}
	})
}

func TestAForgedMoveDoesNotCutTheListenerOff(t *testing.T) {
	scenario(t, func(n *network) {
		tv, twin, router := n.host("lan1"), n.host("lan2"), n.querier("wan")
		n.start()
		n.joinedEarlier(tv, n.flow.Group)
		n.await(n.flow, tv, router)
		viewers := n.play(n.flow, tv)

		twin.Inject(slices.Concat(n.source.MAC[:], tv.MAC[:], []byte{0x88, 0xb5}, make([]byte, 46)))
		n.awaitFrame(tv, "a query for the group", func(f lab.Frame) bool { return f.Type == wire.Query && f.Group == n.flow.Group })
		n.await(n.flow, tv, router)
		viewers.expectNoLoss()
	})
}
