package test

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// mvrSettings register the groups 1 and 2 of VLAN 100, in both families.
func mvrSettings() string {
	groups := tomlList("mvr_groups", labtest.Group(wire.IPv4, 1), labtest.Group(wire.IPv4, 2), labtest.Group(wire.IPv6, 1), labtest.Group(wire.IPv6, 2))
	return briskAnswers + "\nmvr_source_vlan = 100\n" + groups
}

func TestOneVLANCarriesTheStreamsOfOthers(t *testing.T) {
	s := newVLANSite(t, lab.Dot1Q)
	tv, idle := s.access("lan1", 10), s.access("lan2", 10)
	trunk10, trunk20 := s.trunk("trunk")
	uplink := s.Host("wan")
	s.Trunk("wan", 100)
	headend := s.query(s.watch(uplink.VLAN(100)))
	watching := s.join(tv, 1)
	s.join(tv, 3)
	d := s.start(mvrSettings())

	s.hears(headend, reportsFor(1).from(s.Self().MAC))
	s.join(trunk10, 1)
	s.join(trunk20, 1)
	s.await(headend, 1, tv, trunk10, trunk20)
	s.expect(headend, 2)
	s.expect(headend, 3)
	s.await(idle, 1, tv, trunk10)
	if out := d.run("explain", labtest.Group(wire.IPv6, 1).String(), "--vlan", "20"); !strings.Contains(out, "copied from VLAN 100") {
		t.Errorf("explain does not name the source VLAN:\n%s", out)
	}

	asked := time.Now()
	for _, family := range siteFamilies {
		group, wanted := labtest.Group(family, 2), labtest.Source(family, 1)
		only := tv.JoinInclude(group, wanted)
		s.eventually(func() error { return s.delivers(headend, lab.Flow{Group: group, Source: wanted}, tv) })
		s.must(s.delivers(headend, lab.Flow{Group: group}))
		only.Leave()
		s.awaitFrame(headend, "the leave", recordOf(wire.BlockOldSources, group, wanted))
		headend.Send(wire.Message{Type: wire.Query, Family: family, Group: labtest.Group(family, 1), MaxResponse: 100 * time.Millisecond})
	}
	s.hears(headend, frameKind{"answer", func(f lab.Frame) bool { return recordOf(wire.ModeIsExclude, labtest.Group(f.Family, 1))(f) }}.since(asked))
	s.heardNo(headend, reportsFor(3))
	s.heardNo(headend, controlFrames.from(tv.MAC))
	s.heardNo(tv, controlFrames.from(headend.MAC))

	streams := s.streams(headend, 1)
	d.kill()
	s.expect(headend, 1, tv, trunk10, trunk20)
	d.start()
	for _, family := range siteFamilies {
		watching[family].Leave()
	}
	s.await(headend, 1, trunk10, trunk20)
	s.expectAll(trunk20, streams)

	d.reloadWith(s.config(mvrSettings(), "mvr_receiver_vlans = [10]"))
	s.await(headend, 1, trunk10)
	s.RemoveVLAN("wan", 100)
	s.await(headend, 1)
	if out := d.try("doctor", "--json"); !strings.Contains(out.stdout, "mvr_no_source") {
		t.Errorf("doctor does not miss the source VLAN: %+v", out)
	}
}

func TestIGMPProxyOnOneVLANServesTheOthers(t *testing.T) {
	s := newVLANSite(t, lab.Dot1Q)
	labtest.Need(t, labtest.MulticastRouting)
	tv := s.access("lan1", 10)
	s.access("lan2", 10)
	s.AddVLAN(s.Name, 100, lab.Tagged)
	// igmpproxy tells its interfaces apart by their networks, and the lab has only one.
	s.Self().RemoveAddress(netip.PrefixFrom(s.Self().IPv4, 16))
	lan := s.Self().VLAN(100)
	lan.Tap()
	box := s.gateway(lan)
	s.start(mvrSettings())
	box.startIGMPProxy()

	news := box.channel(labtest.Group(wire.IPv4, 1))
	watching := tv.Join(news.Group)
	box.awaitRouted(news, tv)
	watching.Leave()
	box.awaitRouted(news)
}
