package test

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"syscall"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

func TestReportsReachRouterPortsAndNoHostPort(t *testing.T) {
	scenarioPerVersion(t, func(n *network, version wire.Version) {
		tv, member, idle := n.host("lan1"), n.host("lan2"), n.host("lan3")
		querier, advertiser := n.querier("wan1"), n.host("wan2")
		advertiser.Advertiser(wire.Message{Family: n.family})
		tv.ForceVersion(n.family, version)
		n.start()
		n.awaitPruning(querier, advertiser)
		member.Join(n.flow.Group)
		n.await(n.flow, member, querier, advertiser)

		fromTV := func(f lab.Frame) bool { return f.SourceMAC == tv.MAC && reportOf(n.flow.Group)(f) }
		listener := tv.Join(n.flow.Group)
		for _, router := range []*lab.Host{querier, advertiser} {
			relayed, sent := n.awaitFrame(router, "the report", fromTV), tv.Tap().Sent(fromTV)[0]
			if relayed.Version != version || !bytes.Equal(relayed.Bytes, sent.Bytes) {
				n.t.Errorf("%s got\n%x in place of\n%x", router, relayed.Bytes, sent.Bytes)
			}
		}
		listener.Leave()
		if version != wire.IGMPv1 {
			for _, router := range []*lab.Host{querier, advertiser} {
				n.awaitFrame(router, "the leave", func(f lab.Frame) bool { return fromTV(f) && isLeave(f) })
			}
		}

		n.barrier(tv)
		for _, host := range []*lab.Host{tv, member, idle} {
			if leaked := host.Tap().Frames(fromTV); leaked != nil {
				n.t.Errorf("the host port %s got %+v", host, leaked[0].Message)
			}
		}
	})
}

func isLeave(f lab.Frame) bool {
	return f.Type == wire.Leave || len(f.Records) > 0 && f.Records[0].Type == wire.ChangeToInclude
}

func TestARawSocketOnTheBoxHearsReports(t *testing.T) {
	scenarioPerVersion(t, func(n *network, version wire.Version) {
		tv, router := n.host("lan1"), n.querier("wan")
		tv.ForceVersion(n.family, version)
		// A stack that does not route takes in only what is sent to a group that it has joined.
		destination := n.flow.Group
		if version == wire.IGMPv3 {
			destination = netip.MustParseAddr([]string{"224.0.0.22", "ff02::16"}[n.family])
		}
		n.Self().Join(destination)
		var socket net.PacketConn
		n.Lab.Check(n.Do(func() (err error) {
			socket, err = net.ListenPacket([]string{"ip4:2", "ip6:58"}[n.family], "")
			return err
		}), "open a raw socket")
		defer socket.Close()
		n.start()
		n.awaitPruning(router)

		tv.Join(n.flow.Group)
		n.Lab.Check(socket.SetDeadline(time.Now().Add(labtest.Scale(labtest.Patience))), "set a deadline")
		for buffer := make([]byte, 1500); ; {
			size, from, err := socket.ReadFrom(buffer)
			n.Lab.Check(err, "wait for the report")
			sender := netip.MustParseAddr(from.String()).WithZone("")
			if sender == tv.ControlAddress(n.family) && bytes.Contains(buffer[:size], n.flow.Group.AsSlice()) {
				return
			}
		}
	})
}

func TestTheKernelLearnsNothingWhileTheLeaseIsFresh(t *testing.T) {
	scenario(t, func(n *network) {
		tv, router := n.host("lan1"), n.querier("wan")
		// snoopd ignores an any-source join in a configured SSM range, which the kernel would learn.
		ignored := labtest.SSMGroup(n.family, 1)
		d := n.start(tomlList("ssm_range", ignored))
		n.awaitPruning(router)

		tv.Send(olderReport(ignored))
		tv.Join(n.flow.Group)
		n.await(n.flow, tv, router)
		n.expect(lab.Flow{Group: ignored}, router)
		if n.inKernel("lan1", ignored) || !n.inKernel("lan1", n.flow.Group) {
			n.t.Errorf("the MDB should hold %v and not %v: %+v", n.flow.Group, ignored, n.kernelMDB())
		}
		for _, entry := range n.kernelEntries("lan1", n.flow.Group) {
			if entry.Protocol == "kernel" {
				n.t.Errorf("the kernel learned %+v by itself", entry)
			}
		}

		// Without the lease the same report does make the kernel learn.
		d.kill()
		n.eventually(func() error {
			tv.Send(olderReport(ignored))
			return n.delivers(n.source, lab.Flow{Group: ignored}, tv, router)
		})
		if entry := n.kernelEntries("lan1", ignored)[0]; entry.Protocol != "kernel" {
			n.t.Errorf("the kernel's own entry looks like %+v", entry)
		}
	})
}

func TestABadChecksumChangesNothingAndIsCounted(t *testing.T) {
	scenario(t, func(n *network) {
		tv, router := n.host("lan1"), n.querier("wan")
		d := n.start()
		n.awaitPruning(router)
		joined, other := n.flow, n.flowTo(2)
		tv.Send(olderReport(joined.Group))
		n.await(joined, tv, router)

		messages := []wire.Message{
			olderReport(other.Group),
			{Type: wire.Report, Records: []wire.Record{{Type: wire.ChangeToExclude, Group: other.Group}}},
			{Type: wire.Leave, Version: wire.IGMPv2, Group: joined.Group},
			{Type: wire.Query, Family: n.family, MaxResponse: time.Second},
			{Type: wire.Advertisement, Family: n.family, AdvertisementInterval: 20 * time.Second},
		}
		// The checksum follows the Ethernet and IP headers, Router Alert, and two bytes of the message.
		offset := []int{14 + 20 + 4 + 2, 14 + 40 + 8 + 2}[n.family]
		for _, m := range messages {
			frame := tv.ControlFrame(m)
			frame[offset] ^= 0x10
			tv.Inject(frame)
		}
		n.barrier(tv)

		if got := d.counter("drop_bad_checksum", "--port", "lan1"); got != uint64(len(messages)) {
			n.t.Errorf("counted %d bad checksums, want %d", got, len(messages))
		}
		n.expect(other, router)
		n.keep(3*time.Second, joined, tv, router) // as long as a leave may take
	})
}

func TestABurstIsRelayedWholeAndInOrder(t *testing.T) {
	scenario(t, func(n *network) {
		const burst, first = 300, 0x100
		tv, router := n.host("lan1"), n.querier("wan")
		d := n.start()
		n.awaitPruning(router)

		// The reports pile up, so that snoopd reads full batches and then a part of one.
		d.Signal(syscall.SIGSTOP)
		for i := range uint16(burst) {
			tv.Send(joinOfAll(n.flowTo(first + i)))
		}
		d.Signal(syscall.SIGCONT)
		n.eventually(func() error {
			inOrder := uint16(0)
			for _, report := range router.Tap().Frames(n.is(wire.Report)) {
				if report.Mentions(n.flowTo(first + inOrder).Group) {
					inOrder++
				}
			}
			if inOrder < burst {
				return fmt.Errorf("the router has had %d of %d reports in order", inOrder, burst)
			}
			return nil
		})
	})
}
