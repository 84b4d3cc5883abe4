package test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// A vlanSite filters VLANs. Its source is in VLAN 1, as is the bridge device.
type vlanSite struct {
	site
	protocol uint16
}

func newVLANSite(t *testing.T, protocol uint16) vlanSite {
	s := vlanSite{newSite(t, labtest.VLANFiltering), protocol}
	s.SetVLANProtocol(protocol)
	s.Set(lab.VLANFiltering, 1)
	return s
}

func (s vlanSite) access(port string, vlan uint16) *lab.Host {
	h := s.host(port)
	s.Access(port, vlan)
	return h
}

// trunk adds a tagged port, and returns its host's interfaces in VLANs 10 and 20.
func (s vlanSite) trunk(port string) (in10, in20 *lab.Host) {
	h := s.Host(port)
	s.Trunk(port, 10, 20)
	return s.watch(h.VLANOf(s.protocol, 10)), s.watch(h.VLANOf(s.protocol, 20))
}

// boxIn puts the bridge device into a VLAN, and returns the box's interface there.
func (s vlanSite) boxIn(vlan uint16) *lab.Host {
	s.AddVLAN(s.Name, vlan, lab.Tagged)
	h := s.Self().VLANOf(s.protocol, vlan)
	// With a second address the bridge device would be promiscuous, and get everything.
	h.MAC = s.Self().MAC
	s.Lab.Check(s.Netlink.LinkSetHardwareAddr(s.Link(h.Interface), h.MAC[:]), "set the MAC address of %s", h)
	return s.watch(h)
}

// vlanState lists the memberships and the multicast options of all VLANs.
func (s vlanSite) vlanState() []string {
	return strings.Split(s.tool("bridge", "-details", "vlan", "show")+s.tool("bridge", "vlan", "global", "show"), "\n")
}

func TestEachVLANHasItsOwnMembersRoutersAndQuerier(t *testing.T) {
	t.Parallel()
	for name, protocol := range map[string]uint16{"802.1Q": lab.Dot1Q, "802.1ad": lab.Dot1AD} {
		t.Run(name, func(t *testing.T) {
			s := newVLANSite(t, protocol)
			tv10, tv20 := s.access("lan1", 10), s.access("lan2", 20)
			source10, source20 := s.trunk("feed")
			trunk10, trunk20 := s.trunk("trunk")
			router10, wan20 := s.trunk("wan")
			s.query(router10)
			// The box is in VLAN 10 but not in VLAN 20.
			box10 := s.boxIn(10)
			s.joinQuietly(tv20, 1)
			memberships := s.tool("bridge", "vlan", "show")
			s.start(briskAnswers)

			s.await(source10, unjoined, router10)
			s.await(source20, unjoined)
			s.expect(source20, 1, tv20)
			s.expect(source10, 1, router10)
			s.hears(tv10, generalQueries.from(router10.MAC))
			for _, h := range []*lab.Host{tv20, trunk20} {
				if query := s.hears(h, generalQueries.from(s.Self().MAC)); query[0].VLAN != 0 || query[1].VLAN != 0 {
					t.Errorf("%s got a query with a tag too many", h)
				}
				s.heardNo(h, generalQueries.from(router10.MAC))
			}

			s.join(tv10, 2)
			s.join(trunk20, 2)
			leaving := s.join(trunk10, 3)
			s.join(trunk20, 3)
			s.join(box10, 4)
			s.await(source10, 2, tv10, router10)
			s.await(source20, 2, trunk20)
			s.await(source10, 3, trunk10, router10)
			s.await(source10, 4, box10, router10)
			s.expect(tv20, 2, trunk20)
			s.hears(router10, reportsFor(2).from(tv10.MAC))
			s.hears(router10, reportsFor(3).from(trunk10.MAC))
			s.hears(router10, reportsFor(4).from(box10.MAC))
			s.heardNo(router10, reportsFor(2).from(trunk20.MAC))
			s.heardNo(wan20, reportsFor(2).from(tv10.MAC))

			// Source filters hold per VLAN, also where the frame leaves untagged.
			for _, family := range siteFamilies {
				group, wanted := labtest.Group(family, 5), labtest.Source(family, 1)
				tv10.JoinInclude(group, wanted)
				trunk10.JoinInclude(group, wanted)
				trunk20.Join(group)
				s.eventually(func() error {
					return s.delivers(source10, lab.Flow{Group: group, Source: wanted}, tv10, trunk10, router10)
				})
				leaving[family].Leave()
			}
			s.await(source20, 5, trunk20)
			s.await(source10, 5, router10)
			s.await(source10, 3, router10)
			s.expect(source20, 3, trunk20)

			if now := s.tool("bridge", "vlan", "show"); now != memberships {
				t.Errorf("the VLANs were\n%s\nand are now\n%s", memberships, now)
			}
		})
	}
}

func TestAFrameCountsOnlyInAVLANThatItsPortIsIn(t *testing.T) {
	s := newVLANSite(t, lab.Dot1Q)
	tv, neighbour := s.access("lan1", 10), s.access("lan2", 20)
	bare := s.host("trunk")
	s.Trunk("trunk", 30)
	router10, router20 := s.trunk("wan")
	s.query(router10)
	s.query(router20)
	s.start(briskAnswers)
	s.await(router10, unjoined)
	s.await(router20, unjoined)

	for _, family := range siteFamilies {
		report := func(group uint16) []byte { return tv.ControlFrame(olderReport(labtest.Group(family, group))) }
		bare.Send(olderReport(labtest.Group(family, 1))) // its port has no PVID
		tv.Inject(lab.Tag(report(1), lab.Dot1Q, 20))
		tv.Inject(lab.Tag(tv.ControlFrame(wire.Message{Type: wire.Query, Family: family, MaxResponse: time.Second}), lab.Dot1Q, 20))
		tv.Inject(lab.Tag(report(2), lab.Dot1Q, 0)) // a priority tag
		tv.Inject(lab.Tag(report(3), lab.Dot1Q, 10))
	}
	s.await(router10, 3, tv)
	s.expect(router10, 2, tv)
	s.hears(router10, reportsFor(2))
	s.expect(router10, 1)
	s.expect(router20, 1)
	for _, h := range []*lab.Host{router10, router20, neighbour} {
		s.heardNo(h, reportsFor(1))
	}
	s.heardNo(neighbour, controlFrames.from(tv.MAC))

	// Had the report or the query been learned, it would show once the port is in that VLAN.
	added := time.Now()
	s.AddVLAN("lan1", 20, lab.Tagged)
	s.hears(tv, solicitations.since(added))
	s.await(router20, 1)
}

func TestVLANsChangeAtRunTime(t *testing.T) {
	s := newVLANSite(t, lab.Dot1Q)
	tv, idle, feed := s.host("lan1"), s.host("lan2"), s.Host("feed")
	source10 := feed.VLAN(10)
	s.joinQuietly(tv, 1)
	s.start(briskAnswers)
	s.await(s.source, 1, tv)

	create := func() {
		s.AddVLAN("feed", 10, lab.Tagged)
		s.Access("lan1", 10)
		s.Access("lan2", 10)
	}
	s.greeted(tv, create)
	s.await(source10, 1, tv)
	s.expect(s.source, 1)

	// The kernel forgets a VLAN's options and querier with its last member.
	s.RemoveVLAN("feed", 10)
	for _, port := range []string{"lan1", "lan2"} {
		s.RemoveVLAN(port, 10)
		s.AddVLAN(port, 1, lab.PVID|lab.Untagged)
	}
	s.greeted(tv, create)
	s.await(source10, 1, tv)

	// The box joins the VLAN, and a port's PVID moves while it stays in both VLANs.
	box := s.boxIn(10)
	s.join(box, 1)
	s.AddVLAN("lan2", 1, lab.PVID|lab.Untagged)
	s.join(idle, 2)
	s.await(s.source, 2, idle)
	s.await(s.source, unjoined)
	s.await(source10, 1, tv, box)
	s.await(source10, 2)
}

func TestTaggedTrafficFlowsWithoutVLANFiltering(t *testing.T) {
	s := newSite(t)
	tv, idle, router := s.host("lan1"), s.host("lan2"), s.query(s.host("wan"))
	s.start(briskAnswers)
	s.await(s.source, unjoined, router)

	s.join(idle, 2)
	for _, family := range siteFamilies {
		tv.Inject(lab.Tag(tv.ControlFrame(olderReport(labtest.Group(family, 1))), lab.Dot1Q, 10))
		tv.Inject(lab.Tag(tv.ControlFrame(wire.Message{Type: wire.Query, Family: family, MaxResponse: time.Second}), lab.Dot1Q, 10))
	}
	s.await(s.source, 2, idle, router)
	for _, kind := range []frameKind{reportsFor(1), generalQueries.from(tv.MAC)} {
		for _, frame := range s.hears(idle, kind) {
			if frame.VLAN != 10 {
				t.Errorf("the %s arrived in VLAN %d", kind.name, frame.VLAN)
			}
		}
	}
	for _, family := range siteFamilies {
		for _, group := range []uint16{1, 2, unjoined} {
			s.network.expect(lab.Flow{Group: labtest.Group(family, group), VLAN: 10}, tv, idle, router)
		}
	}
	s.expect(s.source, 1, router)
}

func TestVLANFilteringIsToggledAtRunTime(t *testing.T) {
	s := vlanSite{newSite(t, labtest.VLANFiltering), lab.Dot1Q}
	tv, router := s.host("lan1"), s.query(s.host("wan"))
	s.host("lan2")
	s.joinQuietly(tv, 1)
	before, vlansBefore := s.kernelState(), s.vlanState()
	d := s.start(briskAnswers)
	s.await(s.source, 1, tv, router)

	for i, filtering := range []uint64{1, 0} {
		group := uint16(2 + i)
		toggled := time.Now()
		s.Set(lab.VLANFiltering, filtering)
		s.eventually(func() error {
			if strings.Count(d.Output(), "msg=snooping ") < 2+i {
				return errors.New("snoopd has not begun afresh")
			}
			return nil
		})
		s.hears(tv, solicitations.since(toggled))
		s.join(tv, group)
		s.await(s.source, group, tv, router)
		s.expect(s.source, 1, tv, router)
	}
	d.stop()
	if diff := cmp.Diff(before, s.kernelState()) + cmp.Diff(vlansBefore, s.vlanState()); diff != "" {
		t.Errorf("the bridge was not restored (-before +after):\n%s", diff)
	}
	s.expectNoPermanentEntries()
}

func (s site) expectNoPermanentEntries() {
	s.t.Helper()
	for _, entry := range s.kernelMDB() {
		if entry.State == "permanent" {
			s.t.Errorf("%+v was left behind", entry)
		}
	}
}

func TestPoliciesAndSettingsHoldPerVLAN(t *testing.T) {
	s := newVLANSite(t, lab.Dot1Q)
	source10, source20 := s.access("feed1", 10), s.access("feed2", 20)
	tv10, tv20 := s.trunk("lan1")
	idle10, idle20 := s.trunk("lan2")
	rogue10, router20 := s.trunk("wan")
	config := []string{
		briskAnswers, `flood = []`,
		`[[bridge.vlan]]`, `id = 10`, `query_interval = "50s"`,
		fmt.Sprintf(`flood = ["%v", "%v"]`, labtest.Group(wire.IPv4, 9), labtest.Group(wire.IPv6, 9)),
		`[[bridge.port]]`, `name = "wan"`, `vlan = [10]`, `router = "never"`,
		`[[bridge.port]]`, `name = "lan1"`, `vlan = [10]`,
		fmt.Sprintf(`deny = ["%v", "%v"]`, labtest.Group(wire.IPv4, 1), labtest.Group(wire.IPv6, 1)),
		`[[bridge.port]]`, `name = "lan2"`, `vlan = [20]`, `max_groups = 2`,
	}
	for _, family := range siteFamilies {
		config = append(config, `[[bridge.static]]`, fmt.Sprintf(`group = "%v"`, labtest.Group(family, 2)), `ports = ["lan1"]`, `vlan = 20`)
	}
	// Its neighbour discovery groups would count towards the limit.
	idle20.DisableIPv6(idle20.Interface)
	s.start(config...)
	s.query(rogue10)
	s.query(router20)
	s.await(source10, unjoined)
	s.await(source20, unjoined, router20)

	s.hears(tv20, generalQueries.from(router20.MAC))
	s.heardNo(tv10, generalQueries.from(rogue10.MAC))
	for _, query := range s.hears(tv10, generalQueries) {
		if query.QueryInterval != 50*time.Second {
			t.Errorf("the query in VLAN 10 gives an interval of %v", query.QueryInterval)
		}
	}
	s.expect(source10, 9, tv10, idle10, rogue10)
	s.expect(source20, 9, router20)
	s.expect(source10, 2)
	s.expect(source20, 2, tv20, router20)
	s.hears(router20, reportsFor(2))

	s.report(tv10, 1)
	s.report(tv20, 1)
	s.await(source20, 1, tv20, router20)
	s.expect(source10, 1)

	for _, h := range []*lab.Host{idle20, idle10} {
		for group := uint16(3); group <= 5; group++ {
			s.report(h, group)
		}
	}
	s.await(source10, 5, idle10)
	s.expect(source20, 3, idle20, router20)
	s.expect(source20, 5, router20)
}

func TestAVLANFilteringBridgeIsRestored(t *testing.T) {
	t.Parallel()
	for _, snooping := range []uint64{0, 1} {
		t.Run(fmt.Sprint("mcast_snooping=", snooping), func(t *testing.T) {
			s := newVLANSite(t, lab.Dot1Q)
			source10, source20 := s.access("feed1", 10), s.access("feed2", 20)
			tv10, tv20 := s.trunk("lan1")
			router10, wan20 := s.trunk("wan")
			s.Set(lab.Snooping, snooping)
			s.tool("bridge", "vlan", "global", "set", "dev", s.Name, "vid", "20", "mcast_snooping", "0")
			s.joinQuietly(tv10, 1)
			s.joinQuietly(tv20, 1)
			s.addQdiscs()
			before, vlansBefore := s.kernelState(), s.vlanState()
			streams10, streams20 := s.streams(source10, 1), s.streams(source20, 1)
			d := s.start(briskAnswers)
			s.query(router10)
			pruning := func() {
				s.await(source10, unjoined, router10)
				s.await(source20, unjoined)
			}
			pruning()

			d.kill()
			s.eventually(func() error {
				s.report(tv20, 2)
				return s.reaches(source20, 2, tv20)
			})
			pruning()
			s.expect(source10, 2, router10)
			d.start()
			s.hears(tv20, generalQueries.since(d.started))
			pruning()

			d.stop()
			s.expect(source20, unjoined, tv20, wan20)
			s.expect(source10, unjoined, tv10, router10)
			s.expectAll(tv10, streams10)
			s.expectAll(tv20, streams20)
			if snooping == 1 {
				before.Routers["wan"] = 3 // the temporary router mode that protects the router
			}
			if diff := cmp.Diff(before, s.kernelState()) + cmp.Diff(vlansBefore, s.vlanState()); diff != "" {
				t.Errorf("the bridge was not restored (-before +after):\n%s", diff)
			}
			s.expectNoPermanentEntries()
		})
	}
}

// A tunnel key cannot name the device of the flood list's entry.
func TestAVLANTunnelThatSnoopdCannotSendIntoIsARouterPortOnWhichNothingIsHidden(t *testing.T) {
	s := newVLANSite(t, lab.Dot1Q)
	source, tv, router := s.access("feed", 10), s.access("lan1", 10), s.query(s.access("wan", 10))
	remote := s.watch(s.vxlan("vx0", "external"))
	s.Trunk("vx0", 10)
	s.SetPort("vx0", lab.VLANTunnel, 1)
	s.tool("bridge", "vlan", "add", "dev", "vx0", "vid", "10", "tunnel_info", "id", "100")
	s.tool("bridge", "fdb", "append", "00:00:00:00:00:00", "dev", "vx0", "src_vni", "100", "vni", "100", "dst", "192.0.2.2", "via", "underlay", "self")
	// The port is snooped on in another VLAN.
	s.batchIn(s.Namespace, "bridge", "vlan add dev vx0 vid 20", "vlan add dev vx0 vid 20 tunnel_info id 200", "fdb append 00:00:00:00:00:00 dev vx0 src_vni 200 dst 192.0.2.2 self")
	s.start(briskAnswers)
	s.await(source, unjoined, remote, router)

	s.join(tv, 1)
	s.await(remote, 1, tv, router)
	s.expect(remote, unjoined, router)
	s.report(remote, 2)
	s.hears(router, reportsFor(2).from(remote.MAC))

	// The kernel hears this query, and would drop the members that do not answer it in time.
	s.report(tv, 3)
	s.await(source, 3, tv, remote, router)
	for _, family := range siteFamilies {
		remote.Send(wire.Message{Type: wire.Query, Version: wire.IGMPv2, Group: labtest.Group(family, 3), MaxResponse: labtest.Scale(500 * time.Millisecond)})
	}
	labtest.Consistently(t, labtest.Scale(2500*time.Millisecond), func() error { return s.reaches(source, 3, tv, remote, router) })
}
