package test

import (
	"fmt"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

func TestProxyUnregisteredSSMFastLeaveAndStickyHoldPerVLAN(t *testing.T) {
	const shared, specific = 1, 2
	s := newVLANSite(t, lab.Dot1Q)
	source10, source20 := s.access("feed1", 10), s.access("feed2", 20)
	tv10, tv20 := s.trunk("lan1")
	radio10, radio20 := s.trunk("lan2")
	router10, router20 := s.trunk("wan")
	s.start(briskAnswers,
		`[[bridge.vlan]]`, `id = 10`, `reports = "proxy"`, `unregistered = "flood"`,
		fmt.Sprintf(`ssm_range = ["%v", "%v"]`, labtest.Group(wire.IPv4, specific), labtest.Group(wire.IPv6, specific)),
		`[[bridge.port]]`, `name = "lan1"`, `vlan = [10]`, `fast_leave = true`,
		`[[bridge.port]]`, `name = "lan2"`, `vlan = [10]`, `sticky = true`)
	s.query(router10)
	s.query(router20)
	s.await(source20, unjoined, router20)
	s.expect(source10, unjoined, tv10, radio10, router10)

	s.report(tv10, specific)
	s.report(tv20, specific)
	s.report(tv10, shared)
	s.report(tv20, shared)
	for _, family := range siteFamilies {
		radio10.Send(lastWords(labtest.Group(family, shared)))
		radio20.Send(lastWords(labtest.Group(family, shared)))
	}
	s.hears(router20, reportsFor(shared).from(tv20.MAC))
	s.hears(router10, reportsFor(shared))
	s.heardNo(router10, reportsFor(shared).from(tv10.MAC))

	start := time.Now()
	questions := frameKind{"specific query", func(f lab.Frame) bool {
		return f.Type == wire.Query && f.Group == labtest.Group(f.Family, shared)
	}}.since(start)
	for _, family := range siteFamilies {
		for _, h := range []*lab.Host{tv10, tv20} {
			h.Send(wire.Message{Type: wire.Leave, Group: labtest.Group(family, shared)})
		}
	}
	s.hears(tv20, questions)
	s.await(source10, shared, radio10, router10)
	s.heardNo(tv10, questions)

	// Both radios are dead, and only the sticky one keeps the stream.
	for _, family := range siteFamilies {
		for _, h := range []*lab.Host{router10, router20} {
			h.Send(wire.Message{Type: wire.Query, Group: labtest.Group(family, shared), MaxResponse: time.Second})
		}
	}
	s.hears(radio10, questions)
	s.await(source20, shared, router20)
	labtest.Consistently(t, time.Second, func() error { return s.reaches(source10, shared, radio10, router10) })

	// An any-source join in the SSM range leaves the group unregistered.
	s.expect(source10, specific, tv10, radio10, router10)
	s.expect(source20, specific, tv20, router20)
}

func TestQuerierDefencesLimitsAndMRDHoldPerVLAN(t *testing.T) {
	s := newVLANSite(t, lab.Dot1Q)
	source10, source20 := s.access("feed1", 10), s.access("feed2", 20)
	tv10, tv20 := s.trunk("lan1")
	s.start(briskAnswers,
		`[[bridge.vlan]]`, `id = 10`, `querier = "always"`, `querier_ipv4 = "10.0.9.9"`, `querier_ipv6 = "fe80::9"`,
		`igmp_version = 2`, `mld_version = 1`, `require_router_alert = true`, `max_groups = 2`, `mrd.advertise = "always"`)
	s.await(source10, unjoined)
	s.await(source20, unjoined)

	in10, in20 := s.hears(tv10, generalQueries), s.hears(tv20, generalQueries)
	for family, address := range [...]string{"10.0.9.9", "fe80::9"} {
		if q := in10[family]; q.Version != wire.IGMPv2 || q.Source.String() != address {
			t.Errorf("VLAN 10 had the query %+v", q.Message)
		}
		if q := in20[family]; q.Version != wire.IGMPv3 || q.Source.String() == address {
			t.Errorf("VLAN 20 had the query %+v", q.Message)
		}
	}
	advertisements := frameKind{"Advertisement", func(f lab.Frame) bool { return f.Type == wire.Advertisement }}
	s.hears(tv10, advertisements)
	s.heardNo(tv20, advertisements)

	// The second group, in both families, fills VLAN 10.
	const unalerted, accepted, excess = 1, 2, 3
	for _, h := range []*lab.Host{tv10, tv20} {
		for _, family := range siteFamilies {
			h.Send(wire.Message{Type: wire.Report, Version: wire.IGMPv2, Group: labtest.Group(family, unalerted), NoRouterAlert: true})
		}
		s.report(h, accepted)
		s.report(h, excess)
	}
	s.await(source20, excess, tv20)
	s.expect(source20, unalerted, tv20)
	s.expect(source10, accepted, tv10)
	s.expect(source10, unalerted)
	s.expect(source10, excess)
}
