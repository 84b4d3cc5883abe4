package test

import (
	"net"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// ipIn runs `ip` in any namespace.
func (s site) ipIn(namespace *lab.Namespace, commands ...string) {
	s.t.Helper()
	s.batchIn(namespace, "ip", commands...)
}

func (s site) batchIn(namespace *lab.Namespace, program string, commands ...string) {
	s.t.Helper()
	cmd := exec.Command(labtest.Program(s.t, program), "-batch", "-")
	cmd.Stdin = strings.NewReader(strings.Join(commands, "\n") + "\n")
	if r := execute(s.t, namespace, cmd); r.status != 0 {
		s.t.Fatalf("%s: %s", program, r.stderr)
	}
}

// vxlan adds a VXLAN port with the given options, and returns the host at 192.0.2.2, in VNI 100.
func (s site) vxlan(port, options string) *lab.Host {
	far := s.Lab.Namespace()
	s.Veth("underlay", far, "underlay")
	s.ipIn(s.Namespace, "address add 192.0.2.1/24 dev underlay", "link set underlay up", "link add "+port+" type vxlan dstport 4789 "+options)
	s.ipIn(far, "address add 192.0.2.2/24 dev underlay", "link set underlay up",
		"link add vx0 type vxlan dstport 4789 id 100 remote 192.0.2.1",
		// A VXLAN device never reports a carrier, which a Host waits for.
		"link add hub type bridge mcast_snooping 0", "link set hub up")
	hub := &lab.Bridge{Namespace: far, Name: "hub"}
	hub.DisableIPv6("hub")
	hub.AddPort("vx0")
	s.AddPort(port)
	return hub.Host("remote")
}

func TestIsolatedPortsHearNothingOfEachOther(t *testing.T) {
	s := newSite(t)
	guest, tv := s.host("lan1"), s.host("lan2")
	isolatedRouter, router := s.query(s.host("wan1")), s.query(s.host("wan2"))
	s.SetPort("lan1", lab.Isolated, 1)
	s.SetPort("wan1", lab.Isolated, 1)
	d := s.start(briskAnswers)
	s.await(s.source, unjoined, isolatedRouter, router)

	s.join(guest, 1)
	s.join(tv, 1)
	s.await(s.source, 1, guest, tv, isolatedRouter, router)
	s.expect(isolatedRouter, 1, tv, router)
	s.hears(router, reportsFor(1).from(guest.MAC))
	s.hears(isolatedRouter, reportsFor(1).from(tv.MAC))
	sent := time.Now()
	for _, family := range siteFamilies {
		isolatedRouter.Send(wire.Message{Type: wire.Query, Group: labtest.Group(family, 1), MaxResponse: time.Second})
		isolatedRouter.Send(wire.Message{Type: wire.Advertisement, Family: family, AdvertisementInterval: 20 * time.Second})
	}
	s.hears(tv, frameKind{"Advertisement", func(f lab.Frame) bool { return f.Type == wire.Advertisement }})
	s.hears(tv, frameKind{"specific query", func(f lab.Frame) bool { return f.Type == wire.Query && f.Group.IsValid() }}.since(sent))
	s.heardNo(isolatedRouter, controlFrames.from(guest.MAC).since(d.started))
	s.heardNo(guest, controlFrames.from(isolatedRouter.MAC).since(sent))

	s.SetPort("lan1", lab.Isolated, 0)
	s.hears(isolatedRouter, reportsFor(1).from(guest.MAC))
}

func TestALockedPortAdmitsOnlyAuthorisedSenders(t *testing.T) {
	s := newSite(t)
	stranger, router := s.host("lan1"), s.query(s.host("wan"))
	s.SetPort("lan1", lab.Learning, 0)
	s.SetPort("lan1", lab.Locked, 1)
	s.tool("bridge", "fdb", "flush", "dev", s.Name, "brport", "lan1", "dynamic")
	known := wire.MAC{2, 0, 0, 0, 9, 9}
	s.tool("bridge", "fdb", "add", net.HardwareAddr(known[:]).String(), "dev", "lan1", "master", "static")
	d := s.start(briskAnswers)
	s.await(s.source, unjoined, router)

	for _, family := range siteFamilies {
		stranger.Send(olderReport(labtest.Group(family, 1)))
		stranger.Send(wire.Message{Type: wire.Query, Family: family, MaxResponse: time.Second})
		stranger.Send(wire.Message{Type: wire.Advertisement, Family: family, AdvertisementInterval: 20 * time.Second})
		report := olderReport(labtest.Group(family, 2))
		report.SourceMAC = known
		stranger.Send(report)
	}
	s.await(s.source, 2, stranger, router)
	s.hears(router, reportsFor(2))
	s.expect(s.source, 1, router)
	s.heardNo(router, controlFrames.from(stranger.MAC).since(d.started))
	s.expect(stranger, unjoined) // its reports have not opened the port to it
}

func TestOnlyAHairpinPortGetsItsOwnReportsBack(t *testing.T) {
	s := newSite(t)
	plain, hairpin := s.host("wan1"), s.host("wan2")
	s.host("lan1")
	s.SetPort("wan2", lab.Hairpin, 1)
	s.query(plain)
	s.query(hairpin)
	s.start(briskAnswers)
	s.await(s.source, unjoined, plain, hairpin)

	s.report(plain, 1)
	s.report(hairpin, 2)
	s.hears(hairpin, reportsFor(1))
	s.hears(hairpin, reportsFor(2))
	s.hears(plain, reportsFor(2))
	s.heardNo(plain, reportsFor(1))
	if copies := len(hairpin.Tap().Frames(reportsFor(2).match)); copies != len(siteFamilies) {
		t.Errorf("%d frames came back for one report in each family", copies)
	}
}

// servesBothRoles asserts that a host's port works for a listener, and then for a router.
func (s site) servesBothRoles(far *lab.Host) {
	s.t.Helper()
	tv := s.host("lan1")
	s.joinQuietly(far, 1)
	s.start(briskAnswers)
	s.await(s.source, unjoined)
	s.await(s.source, 1, far)
	s.join(tv, 2)
	s.await(far, 2, tv)
	s.expect(far, unjoined)

	s.query(far)
	s.await(s.source, unjoined, far)
	s.report(tv, 3)
	s.hears(far, reportsFor(3))
}

func TestAVXLANDeviceWorksAsAPort(t *testing.T) {
	s := newSite(t)
	s.servesBothRoles(s.watch(s.vxlan("vx0", "id 100 remote 192.0.2.2")))
}

func TestABondWorksAsAPort(t *testing.T) {
	s := newSite(t, labtest.Bonding)
	far := s.Lab.Namespace()
	legs := []string{"leg1", "leg2"}
	for _, leg := range legs {
		s.Veth(leg, far, leg)
	}
	for _, namespace := range []*lab.Namespace{s.Namespace, far} {
		bond := netlink.NewLinkBond(netlink.NewLinkAttrs())
		bond.Name, bond.Mode = "bond0", netlink.BOND_MODE_BALANCE_RR
		s.Lab.Check(namespace.Netlink.LinkAdd(bond), "create a bond")
		for _, leg := range legs {
			s.Lab.Check(namespace.Netlink.LinkSetMaster(namespace.Link(leg), bond), "add %s to the bond", leg)
		}
	}
	s.AddPort("bond0")
	s.servesBothRoles(s.watch(far.Host("bond0")))
}

func TestAfterABondFailsOverTheNewSwitchHearsEveryMembership(t *testing.T) {
	t.Parallel()
	for name, queries := range map[string]bool{"querier": true, "no_querier": false} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, labtest.Bonding)
			// Without a link monitor, the first leg is active until another is named.
			s.ipIn(s.Namespace, "link add bond0 type bond mode active-backup miimon 0")
			var switches []*lab.Host
			for _, leg := range []string{"leg1", "leg2"} {
				far := s.Lab.Namespace()
				s.Veth(leg, far, "eth0")
				s.DisableIPv6(leg)
				s.ipIn(s.Namespace, "link set "+leg+" master bond0") // which brings it up
				h := far.Host("eth0")
				h.Name = leg
				switches = append(switches, s.watch(h))
			}
			s.AddPort("bond0")
			old, next, tv := switches[0], switches[1], s.host("lan1")
			var routers []*lab.Host
			if queries {
				routers = append(routers, s.query(old))
			}
			s.joinQuietly(tv, 1)
			s.joinQuietly(next, 2)
			s.start(briskAnswers).awaitPortState("bond0", "forwarding")
			s.await(s.source, unjoined, routers...)
			s.await(s.source, 1, append(routers, tv)...)
			s.heardNo(next, reportsFor(1))

			s.ipIn(s.Namespace, "link set bond0 type bond active_slave leg2")
			s.hears(next, reportsFor(1))
			if !queries { // a router port gets the group anyway
				s.awaitServed(s.source, 2, next)
			}
		})
	}
}
