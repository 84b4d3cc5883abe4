package test

import (
	"bytes"
	"net/netip"
	"testing"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/pkg/wire"
)

// expectEverywhere asserts that a group reaches every watched host, with the MAC addresses it was sent with.
func (n *network) expectEverywhere(from *lab.Host, group netip.Addr) {
	n.t.Helper()
	for _, h := range n.hosts {
		h.Tap().Reset()
	}
	if err := n.delivers(from, lab.Flow{Group: group}, n.hosts...); err != nil {
		n.t.Errorf("from %s: %v", from, err)
	}
	for _, h := range n.hosts {
		for _, p := range h.Tap().Packets(group) {
			if p.SourceMAC != from.MAC || p.DestinationMAC != wire.MulticastMAC(group) {
				n.t.Errorf("%v from %s came to %s as %v > %v", group, from, h, p.SourceMAC, p.DestinationMAC)
			}
		}
	}
}

func TestTheFloodListReachesEveryPortIntact(t *testing.T) {
	scenario(t, func(n *network) {
		member, router := n.host("lan1"), n.querier("wan")
		n.host("lan2")
		n.start()
		n.awaitPruning(router)

		for _, text := range [...][]string{
			wire.IPv4: {"224.0.0.251", "239.255.255.250"},
			wire.IPv6: {"ff02::fb", "ff02::1:2", "ff02::1:3", "ff05::c"},
		}[n.family] {
			group := netip.MustParseAddr(text)
			n.expectEverywhere(n.source, group)
			n.expectEverywhere(n.Self(), group)
			// With a member, the kernel has an entry by which it would prune.
			member.Send(olderReport(group))
			n.barrier(member)
			n.expectEverywhere(n.source, group)
			n.expectEverywhere(n.Self(), group)
		}
		n.expect(n.flow, router)
	})
}

func TestASolicitationForASilentHostReachesEveryPortIntact(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, wire.IPv6)
	n.host("lan1")
	n.host("lan2")
	n.start()
	n.awaitPruning()

	const icmpv6Offset, neighborSolicitation = 54, 135
	silent := netip.MustParseAddr("2001:db8::12:3456")
	destination := wire.MulticastMAC(netip.MustParseAddr("ff02::1:ff12:3456"))
	for _, from := range []*lab.Host{n.source, n.Self()} {
		n.solicit(from, silent)
		for _, h := range n.hosts {
			n.awaitFrame(h, "the solicitation from "+from.Name, func(f lab.Frame) bool {
				return bytes.HasPrefix(f.Bytes, append(destination[:], from.MAC[:]...)) &&
					bytes.Contains(f.Bytes, silent.AsSlice()) && f.Bytes[icmpv6Offset] == neighborSolicitation
			})
		}
	}
}

func TestAGroupThatSharesTheMACOfAllHostsIsKeptApart(t *testing.T) {
	scenario(t, func(n *network) {
		allHosts := netip.MustParseAddr([...]string{"224.0.0.1", "ff02::1"}[n.family])
		twin := lab.Flow{Group: netip.MustParseAddr([...]string{"239.128.0.1", "ff12::1"}[n.family])}
		tv := n.host("lan1")
		n.host("lan2")
		n.start()
		n.awaitPruning()

		n.expect(twin)
		tv.Send(olderReport(twin.Group))
		n.await(twin, tv)
		n.expectEverywhere(n.source, allHosts)
		tv.Send(wire.Message{Type: wire.Leave, Version: wire.IGMPv2, Group: twin.Group})
		n.await(twin)
		n.expectEverywhere(n.source, allHosts)
	})
}
