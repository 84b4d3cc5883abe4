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
	for _, h := range []*lab.Host{tv10, tv20, radio10, radio20} {
		s.report(h, shared)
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

	// Neither radio answers its querier, and only the sticky one keeps the stream.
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
