package test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// A network is the bridge br0, with snooping off, and a source on its port "source".
type network struct {
	*lab.Bridge
	t      *testing.T
	family wire.Family
	// source sends the packets by which expect, await and keep judge.
	source *lab.Host
	// hosts are judged by them: those not named must receive nothing.
	hosts []*lab.Host
	// flow is to a group that is neither source-specific nor always flooded.
	flow lab.Flow
}

// scenario runs a test in both families, each on a network of its own, beside other tests.
func scenario(t *testing.T, test func(*network), needs ...labtest.Feature) {
	t.Parallel()
	soloScenario(t, test, needs...)
}

// soloScenario is scenario for a test that needs the processors to itself.
// These run one after the other, so keep them few and short.
func soloScenario(t *testing.T, test func(*network), needs ...labtest.Feature) {
	labtest.BothFamilies(t, func(t *testing.T, family wire.Family) { test(newNetwork(t, family, needs...)) })
}

// scenarioPerVersion runs a test once for each version of IGMP and MLD.
func scenarioPerVersion(t *testing.T, test func(*network, wire.Version), needs ...labtest.Feature) {
	t.Parallel()
	for _, family := range []wire.Family{wire.IPv4, wire.IPv6} {
		for _, version := range labtest.Versions(family) {
			t.Run(version.Name(family), func(t *testing.T) {
				t.Parallel()
				test(newNetwork(t, family, needs...), version)
			})
		}
	}
}

// newNetwork gives the bridge addresses, as most have.
func newNetwork(t *testing.T, family wire.Family, needs ...labtest.Feature) *network {
	n := networkOn(t, family, labtest.New(t, needs...).Switch())
	n.Self()
	return n
}

// networkOn builds a network around any bridge, and leaves its addresses alone.
func networkOn(t *testing.T, family wire.Family, bridge *lab.Bridge) *network {
	return &network{
		Bridge: bridge, t: t, family: family,
		source: bridge.Host("source"), flow: lab.Flow{Group: labtest.Group(family, 1)},
	}
}

// host adds a port with a host behind it, and watches it.
func (n *network) host(port string) *lab.Host { return n.watch(n.Host(port)) }

// watch taps a host, such as one behind a hub or the box itself, and adds it to those judged.
func (n *network) watch(h *lab.Host) *lab.Host {
	h.Tap()
	n.hosts = append(n.hosts, h)
	return h
}

// querier adds a port with a scripted querier behind it.
func (n *network) querier(port string) *lab.Host {
	h := n.host(port)
	h.Querier(wire.Message{Family: n.family})
	return h
}

// flowTo returns a flow to the nth group. n.flow is the first.
func (n *network) flowTo(group uint16) lab.Flow {
	return lab.Flow{Group: labtest.Group(n.family, group)}
}

// delivers sends a few packets, and reports an error unless each of the hosts
// gets each once and the other watched hosts get none.
func (n *network) delivers(from *lab.Host, flow lab.Flow, to ...*lab.Host) error {
	const packets = 3
	judged := slices.Clone(to)
	for _, h := range n.hosts {
		if !slices.Contains(to, h) && h != from {
			judged = append(judged, h)
		}
	}
	var faults []string
	for i, got := range from.Measure(flow, packets, judged...) {
		want := 0
		if i < len(to) {
			want = packets
		}
		if got != want {
			faults = append(faults, fmt.Sprintf("%s got %d of %d packets", judged[i], got, packets))
		}
	}
	if faults != nil {
		return fmt.Errorf("%+v should reach exactly %v, but %s", flow, to, strings.Join(faults, " and "))
	}
	return nil
}

// expect asserts that a flow reaches exactly these hosts now.
func (n *network) expect(flow lab.Flow, to ...*lab.Host) {
	n.t.Helper()
	if err := n.delivers(n.source, flow, to...); err != nil {
		n.t.Fatal(err)
	}
}

// await waits until a flow reaches exactly these hosts.
func (n *network) await(flow lab.Flow, to ...*lab.Host) {
	n.t.Helper()
	n.within(labtest.Patience, flow, to...)
}

// within is await with a time limit that is part of the promise under test.
func (n *network) within(limit time.Duration, flow lab.Flow, to ...*lab.Host) {
	n.t.Helper()
	labtest.Eventually(n.t, limit, func() error { return n.delivers(n.source, flow, to...) })
}

// keep asserts that a flow reaches exactly these hosts for a while.
func (n *network) keep(span time.Duration, flow lab.Flow, to ...*lab.Host) {
	n.t.Helper()
	labtest.Consistently(n.t, span, func() error { return n.delivers(n.source, flow, to...) })
}

// awaitPruning waits until a group without members reaches these routers alone.
func (n *network) awaitPruning(routers ...*lab.Host) {
	n.t.Helper()
	n.await(n.flowTo(0xffff), routers...)
}

// eventually waits until check returns nil.
func (n *network) eventually(check func() error) {
	n.t.Helper()
	labtest.Eventually(n.t, labtest.Patience, check)
}

// awaitFrame waits until a matching frame has arrived at a host, and returns the first.
func (n *network) awaitFrame(at *lab.Host, what string, match func(lab.Frame) bool) (first lab.Frame) {
	n.t.Helper()
	n.eventually(func() error {
		frames := at.Tap().Frames(match)
		if len(frames) == 0 {
			return fmt.Errorf("%s has not received %s", at, what)
		}
		first = frames[0]
		return nil
	})
	return first
}

// is matches the frames of a type in the network's family.
func (n *network) is(kind wire.Type) func(lab.Frame) bool {
	return func(f lab.Frame) bool { return f.Type == kind && f.Family == n.family }
}

// reportOf matches the reports and leaves that mention a group.
func reportOf(group netip.Addr) func(lab.Frame) bool {
	return func(f lab.Frame) bool { return (f.Type == wire.Report || f.Type == wire.Leave) && f.Mentions(group) }
}

// olderReport returns an IGMPv2 or MLDv1 report.
func olderReport(group netip.Addr) wire.Message {
	return wire.Message{Type: wire.Report, Version: wire.IGMPv2, Group: group}
}

// barrier returns once snoopd has acted on everything that a host has sent,
// by having the host report a spare group. The host must have a port to itself.
func (n *network) barrier(h *lab.Host) {
	n.t.Helper()
	for group := uint16(0xff00); group < 0xffff; group++ {
		marker := n.flowTo(group)
		if n.inKernel(h.Name, marker.Group) {
			continue
		}
		h.Send(olderReport(marker.Group))
		n.eventually(func() error {
			if !n.inKernel(h.Name, marker.Group) {
				return fmt.Errorf("the report of %v from %s has had no effect", marker.Group, h)
			}
			return nil
		})
		n.Lab.Settle()
		return
	}
	n.t.Fatal("no group is left for a barrier")
}

// joinedEarlier joins a group, and waits until the host has sent its
// unsolicited reports, so that only a query can reveal the membership.
func (n *network) joinedEarlier(h *lab.Host, group netip.Addr) *lab.Listener {
	n.t.Helper()
	for _, timer := range []string{"ipv4/conf/%s/igmpv2", "ipv4/conf/%s/igmpv3", "ipv6/conf/%s/mldv1", "ipv6/conf/%s/mldv2"} {
		h.Sysctl(fmt.Sprintf(timer, h.Interface)+"_unsolicited_report_interval", "20")
	}
	tap, listener := h.Tap(), h.Join(group)
	n.eventually(func() error {
		if sent := len(tap.Sent(reportOf(group))); sent < 2 {
			return fmt.Errorf("%s has sent %d of its 2 unsolicited reports", h, sent)
		}
		return nil
	})
	return listener
}

// expectComplete stops a stream and asserts that each listener got all of it, once.
func (n *network) expectComplete(stream *lab.Stream, listeners ...*lab.Listener) {
	n.t.Helper()
	stream.Stop()
	for i, listener := range listeners {
		if delivery := listener.Delivery(stream); !delivery.Complete() {
			n.t.Errorf("listener %d of %d received %v", i+1, len(listeners), delivery)
		}
	}
}
