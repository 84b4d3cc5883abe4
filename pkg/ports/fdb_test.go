package ports_test

import (
	"slices"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/wire"
)

// learning is a bridge with two ports, whose untagged frames are in vlan.
type learning struct {
	*watched
	fdb                *ports.FDB
	bridge, lan1, lan2 int
	vlan               uint16
}

func withAndWithoutVLANs(t *testing.T, test func(*testing.T, learning)) {
	run := func(t *testing.T, sw *lab.Bridge, vlan uint16) {
		for _, port := range []string{"lan1", "lan2"} {
			if addPort(t, sw, port); vlan != 0 {
				sw.Set(lab.VLANFiltering, 1)
				sw.AddVLAN(port, vlan, lab.PVID|lab.Untagged)
			}
		}
		test(t, learning{watch(t, sw), open(t, sw.Namespace, ports.OpenFDB), sw.Index("br0"), sw.Index("lan1"), sw.Index("lan2"), vlan})
	}
	t.Run("plain", func(t *testing.T) { run(t, quietSwitch(t), 0) })
	t.Run("VLANs", func(t *testing.T) { run(t, quietSwitch(t, labtest.VLANFiltering), 10) })
}

func (l learning) expectMoves(to ...int) {
	l.t.Helper()
	var want []ports.Event
	for _, port := range to {
		want = append(want, ports.Event{Move: &ports.Move{Bridge: l.bridge, Port: port, VLAN: l.vlan, MAC: senderMAC}})
	}
	expect(l.t, "events", l.sync(), want)
}

// authorized lists the ports on which mac is authorized.
func (l learning) authorized(mac wire.MAC) []int {
	return slices.DeleteFunc([]int{l.lan1, l.lan2}, func(port int) bool {
		ok, err := l.fdb.Authorized(l.bridge, port, l.vlan, mac)
		must(l.t, err)
		return !ok
	})
}

func TestAnyFrameOnAnotherPortIsAMove(t *testing.T) {
	withAndWithoutVLANs(t, func(t *testing.T, l learning) {
		for _, port := range []string{"lan1-far", "lan1-far", "lan2-far", "lan1-far"} {
			must(t, listen(t, l.Namespace, port).Send(ipv4Frame(unix.IPPROTO_UDP, 0, 0, 0), ports.Tag{}, 0))
			l.Lab.Settle()
		}
		l.expectMoves(l.lan1, l.lan2, l.lan1)
	})
}

func TestRefreshLearnsAsAFrameWould(t *testing.T) {
	withAndWithoutVLANs(t, func(t *testing.T, l learning) {
		expect(t, "ports of an unknown host", l.authorized(senderMAC), nil)
		for _, port := range []int{l.lan1, l.lan1, l.lan2} {
			must(t, l.fdb.Refresh(l.bridge, port, l.vlan, senderMAC))
			expect(t, "ports", l.authorized(senderMAC), []int{port})
		}
		l.expectMoves(l.lan1, l.lan2)

		// Taking a port down flushes only dynamic entries.
		l.SetUp("lan2", false)
		expect(t, "ports after a flush", l.authorized(senderMAC), nil)
	})
}

func TestRefreshLeavesStaticLocalAndImpossibleAddressesAlone(t *testing.T) {
	withAndWithoutVLANs(t, func(t *testing.T, l learning) {
		must(t, l.Netlink.NeighAdd(&netlink.Neigh{
			LinkIndex: l.lan1, Family: unix.AF_BRIDGE, State: unix.NUD_NOARP, Flags: unix.NTF_MASTER, HardwareAddr: senderMAC[:], Vlan: int(l.vlan),
		}))
		local := wire.MAC(l.Link("lan1").Attrs().HardwareAddr)
		for mac, want := range map[wire.MAC][]int{senderMAC: {l.lan1}, local: nil, groupMAC: nil, {}: nil} {
			must(t, l.fdb.Refresh(l.bridge, l.lan2, l.vlan, mac))
			expect(t, "ports", l.authorized(mac), want)
		}
		l.expectMoves()
		if _, err := l.fdb.Authorized(9999, l.lan1, l.vlan, senderMAC); err == nil {
			t.Error("a missing bridge is no error")
		}
	})
}

func BenchmarkFrameToMove(b *testing.B) {
	sw := quietSwitch(b)
	var senders []*ports.Socket
	for _, port := range []string{"lan1", "lan2"} {
		addPort(b, sw, port)
		senders = append(senders, listen(b, sw.Namespace, port+"-far"))
	}
	w := open(b, sw.Namespace, ports.Watch)
	frame := ipv4Frame(unix.IPPROTO_UDP, 0, 0, 0)
	b.ReportAllocs()
	for i := 0; b.Loop(); i++ {
		must(b, senders[i%2].Send(frame, ports.Tag{}, 0))
		for moved := false; !moved; {
			events, err := w.Next()
			must(b, err)
			moved = slices.ContainsFunc(events, func(e ports.Event) bool { return e.Move != nil })
		}
	}
}
