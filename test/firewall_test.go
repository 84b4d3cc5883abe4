package test

import (
	"errors"
	"fmt"
	"testing"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

func TestAReportThatTheFirewallDropsChangesNoFDBEntry(t *testing.T) {
	scenario(t, func(n *network) {
		victim, guest := n.gadget("lan1"), n.host("lan2")
		n.host("lan3")
		n.nft(n.Namespace, nftChain("bridge", "prerouting", fmt.Sprintf("iifname lan2 ether saddr != %v drop", guest.MAC)))
		n.start()
		n.awaitPruning()
		victim.Inject(announcement(victim.MAC))
		n.Lab.Settle()

		unknown := wire.MAC{2, 1, 0, 0, 0, 1}
		for _, mac := range []wire.MAC{victim.MAC, unknown} {
			report := olderReport(n.flow.Group)
			report.SourceMAC = mac
			guest.Send(report)
		}
		// snoopd turns to the FDB last, so only the second barrier shows that it has.
		n.barrier(guest)
		n.barrier(guest)
		unicast := lab.Flow{Group: labtest.Source(n.family, 1)}
		n.must(n.carries(n.source, parcel{unicast, victim.MAC}, victim), n.carries(n.source, parcel{unicast, unknown}, n.hosts...))
		n.expectNever(victim, "a report with its own MAC", func(f lab.Frame) bool { return f.Type == wire.Report && f.SourceMAC == victim.MAC })
	})
}

// floodsTo reports an error unless the flood list reaches exactly these hosts.
func (s site) floodsTo(from *lab.Host, to ...*lab.Host) error {
	return errors.Join(s.carries(from, plainParcel(listed[wire.IPv4]), to...), s.carries(from, plainParcel(listed[wire.IPv6]), to...))
}

var toListedMACs = fmt.Sprintf("ether daddr { %v, %v }", plainParcel(listed[wire.IPv4]).to, plainParcel(listed[wire.IPv6]).to)

func TestFirewallRulesSeeTheTrueAddressOfTheFloodList(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		family, hook, rule string
		reached            int // of the hosts
	}{
		"forward":        {"bridge", "forward", "oifname lan2 " + toListedMACs + " drop", 1},
		"prerouting":     {"bridge", "prerouting", toListedMACs + " drop", 0},
		"netdev_ingress": {"netdev", "ingress device source", toListedMACs + " drop", 0},
		"no_broadcast":   {"bridge", "forward", "ether daddr ff:ff:ff:ff:ff:ff drop", 2},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			tv := s.host("lan1")
			s.host("lan2")
			add := func() { s.nft(s.Namespace, nftChain(c.family, c.hook, c.rule)) }
			add()
			s.must(s.floodsTo(s.source, s.hosts[:c.reached]...))
			s.start(briskAnswers)
			s.join(tv, 1)
			s.awaitServed(s.source, 1, tv)
			s.must(s.floodsTo(s.source, s.hosts[:c.reached]...))
			s.expectNeighborDiscovery(s.source, tv)

			streams := s.streams(s.source, 1)
			s.nft(s.Namespace, "delete table "+c.family+" guard")
			labtest.Consistently(t, briskQueryInterval, func() error { return s.floodsTo(s.source, s.hosts...) })
			s.awaitServed(s.source, 1, tv)
			add()
			s.eventually(func() error { return s.floodsTo(s.source, s.hosts[:c.reached]...) })
			s.awaitServed(s.source, 1, tv)
			s.expectAll(tv, streams)
		})
	}
}

func TestPortFlagsMeanWhatTheyDidWithoutSnooping(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		flag                lab.PortSetting
		value               uint64
		fromPorts, fromSelf bool // whether the port gets multicast
	}{
		"mcast_flood_off": {lab.MulticastFlood, 0, false, true},
		"bcast_flood_off": {lab.BroadcastFlood, 0, true, true},
		"proxy_arp":       {lab.ProxyARP, 1, false, false},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			plain, flagged := s.host("lan1"), s.host("lan2")
			s.join(plain, 1)
			s.join(flagged, 1)
			reached := map[bool][]*lab.Host{false: {plain}, true: {plain, flagged}}
			asBefore := func() error {
				return errors.Join(
					s.floodsTo(s.source, reached[c.fromPorts]...), s.reaches(s.source, 1, reached[c.fromPorts]...),
					s.floodsTo(s.Self(), reached[c.fromSelf]...),
				)
			}
			s.SetPort("lan2", c.flag, c.value)
			s.must(asBefore())
			s.start(briskAnswers)
			s.await(s.source, unjoined)
			s.report(flagged, 1) // it may hear no query
			s.barrier(plain)
			s.must(asBefore())

			s.SetPort("lan2", c.flag, 1-c.value)
			s.eventually(func() error { return s.floodsTo(s.source, plain, flagged) })
			s.awaitServed(s.source, 1, plain, flagged)
			s.SetPort("lan2", c.flag, c.value)
			s.eventually(asBefore)
		})
	}
}

func TestAPortWithoutFloodingKeepsTheGroupsThatTheKernelsSnoopingGaveIt(t *testing.T) {
	s := newSite(t)
	plain, flagged := s.host("lan1"), s.host("lan2")
	s.SetPort("lan2", lab.MulticastFlood, 0)
	s.Set(lab.Snooping, 1)
	s.start(briskAnswers)
	s.join(flagged, 1)
	s.awaitServed(s.source, 1, flagged)
	s.must(s.floodsTo(s.source, plain))
}

func TestATCFilterSeesTheTrueAddressOfTheFloodList(t *testing.T) {
	s := newSite(t)
	tv, other := s.host("lan1"), s.host("lan2")
	// What it takes for broadcast reaches lan1 alone.
	s.tool("tc", "qdisc", "add", "dev", "source", "clsact")
	s.tool("tc", "filter", "add", "dev", "source", "ingress", "prio", "9", "protocol", "all", "u32",
		"match", "ether", "dst", "ff:ff:ff:ff:ff:ff", "action", "mirred", "egress", "redirect", "dev", "lan1")
	s.start(briskAnswers)
	s.await(s.source, unjoined)
	s.must(s.floodsTo(s.source, tv, other))
}
