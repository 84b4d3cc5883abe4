package test

import (
	"net/netip"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

func TestFastLeaveStopsAStreamWithoutAsking(t *testing.T) {
	scenario(t, func(n *network) {
		fast, usual := n.host("lan1"), n.host("lan2")
		d := n.start(`last_member_query_interval = "25s"`, tomlPort("lan1", "fast_leave = true"))
		n.awaitPruning()

		// Older hosts are otherwise always asked first.
		for _, h := range n.hosts {
			h.Send(olderReport(n.flow.Group))
		}
		n.await(n.flow, fast, usual)
		for _, h := range n.hosts {
			h.Send(olderLeaveOf(n.flow.Group))
			n.barrier(h)
		}
		n.expect(n.flow, usual)
		n.awaitFrame(usual, "a specific query", n.queryAbout(n.flow.Group))
		n.expectNever(fast, "a specific query", n.queryAbout(n.flow.Group))
		d.expectInShowPorts("lan1", "fast_leave")
		d.expectCounted("lan1", "policy_fast_leave", 1)
	})
}

func TestAStickyMembershipLastsUntilALeaveOrTheLinkGoesDown(t *testing.T) {
	scenario(t, func(n *network) {
		sticky, usual := n.host("lan1"), n.host("lan2")
		d := n.start("query_interval = 1", `query_response_interval = "200ms"`, `last_member_query_interval = "200ms"`,
			tomlPort("lan1", "sticky = true"))
		n.awaitPruning()

		// These listeners never answer a query.
		older, newer, unplugged := n.flow, n.flowTo(2), n.flowTo(3)
		sticky.Send(olderReport(older.Group))
		sticky.Send(joinOfAll(newer, unplugged))
		n.await(newer, sticky)
		stream := n.source.Stream(newer, labtest.Rate(100))
		usual.Send(lastWords(older.Group))
		n.await(older, sticky, usual)
		n.await(older, sticky)
		n.keep(time.Second, older, sticky)
		if got := sticky.Tap().Delivery(stream); !got.Complete() {
			n.t.Errorf("the sticky port received %v", got)
		}
		d.expectInShowPorts("lan1", "sticky")
		d.expectCounted("lan1", "policy_sticky_kept", 3)

		sticky.Send(olderLeaveOf(older.Group))
		sticky.Send(wire.Message{Type: wire.Report, Records: []wire.Record{{Type: wire.ChangeToInclude, Group: newer.Group}}})
		n.await(older)
		n.await(newer)
		n.expect(unplugged, sticky)

		n.SetUp("lan1", false)
		n.SetUp("lan1", true)
		sticky.Join(n.flowTo(4).Group)
		n.await(n.flowTo(4), sticky)
		n.awaitPruning()
		n.await(unplugged)
	})
}

func TestUnregisteredGroupsFloodUntilTheyHaveAMember(t *testing.T) {
	scenario(t, func(n *network) {
		tv, other, router := n.host("lan1"), n.host("lan2"), n.querier("wan")
		d := n.start(`unregistered = "flood"`)

		listener := tv.Join(n.flow.Group)
		n.await(n.flow, tv, router)
		n.expect(n.flowTo(2), tv, other, router)
		listener.Leave()
		n.await(n.flow, tv, other, router)
		d.expectInShowPorts("lan1", "unregistered flood")
	})
}

func TestTheFloodKeyReplacesTheDefaultList(t *testing.T) {
	scenario(t, func(n *network) {
		tv, other, router := n.host("lan1"), n.host("lan2"), n.querier("wan")
		ssdp := lab.Flow{Group: netip.MustParseAddr([...]string{"239.255.255.250", "ff05::c"}[n.family])}
		always := lab.Flow{Group: netip.MustParseAddr([...]string{"224.0.0.251", "ff02::1"}[n.family])}
		d := n.start(tomlList("flood", blockOf256(n.flow)))
		n.awaitPruning(router)

		tv.Send(olderReport(n.flow.Group))
		n.barrier(tv)
		n.expect(n.flow, tv, other, router)
		n.expect(n.flowTo(2), tv, other, router)
		n.expect(ssdp, router)
		d.expectInShowPorts("lan1", "flood "+blockOf256(n.flow).String())

		d.reloadWith(n.config("flood = []"))
		n.awaitPruning(router)
		n.expect(n.flow, tv, router)
		n.expect(n.flowTo(2), router)
		n.expect(always, tv, other, router)
	})
}

func TestStaticGroupsAreForwardedAndReportedUpstream(t *testing.T) {
	inEachReportMode(t, func(n *network, reports string) {
		display, camera, router := n.host("lan1"), n.host("lan2"), n.host("wan")
		querier := router.Querier(wire.Message{Family: n.family})
		listed, unlisted := n.fromSource(n.flowTo(2), 1), n.fromSource(n.flowTo(2), 2)
		d := n.start(reports, `last_member_query_interval = "100ms"`,
			tomlStatic(n.flow.Group, "lan*"), tomlStatic(listed.Group, "lan2", listed.Source))
		n.awaitPruning(router)

		n.expect(n.flow, display, camera, router)
		n.expect(listed, camera, router)
		n.expect(unlisted, router)
		n.awaitFrame(router, "a report before any query", reportOf(n.flow.Group))
		router.Tap().Reset()
		querier.Repeat()
		n.awaitFrame(router, "an answer for the group", recordOf(wire.ModeIsExclude, n.flow.Group))
		n.awaitFrame(router, "an answer for the source", recordOf(wire.ModeIsInclude, listed.Group, listed.Source))

		// A listener widens a static group while it stays, and takes nothing with it.
		stream := n.source.Stream(listed, labtest.Rate(100))
		listener := camera.Join(listed.Group)
		n.await(unlisted, camera, router)
		router.Tap().Reset()
		listener.Leave()
		n.await(unlisted, router)
		n.awaitFrame(router, "a claim to the source", func(f lab.Frame) bool {
			return f.SourceMAC == n.Self().MAC && f.Mentions(listed.Group)
		})
		if got := camera.Tap().Delivery(stream); !got.Complete() {
			n.t.Errorf("the static port received %v", got)
		}
		d.expectInShowPorts("lan2", "static "+n.flow.Group.String(), listed.Group.String())
		d.expectCounted("wan", "tx_report", 2)
	})
}

func TestFloodedReportsReachEveryPort(t *testing.T) {
	scenario(t, func(n *network) {
		tv, other, router := n.host("lan1"), n.host("lan2"), n.querier("wan")
		d := n.start(`reports = "flood"`)
		n.awaitPruning(router)

		tv.Join(n.flow.Group)
		n.await(n.flow, tv, router)
		n.awaitFrame(router, "the report", reportOf(n.flow.Group))
		n.awaitFrame(other, "the report", reportOf(n.flow.Group))
		d.expectInShowPorts("lan2", "reports flood")
		d.expectCounted("lan2", "tx_relayed", 1)
	})
}
