package test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// startProxy repeats its reports within 100 ms.
func (n *network) startProxy(lines ...string) *daemon {
	n.t.Helper()
	return n.start(slices.Concat([]string{`reports = "proxy"`, `unsolicited_report_interval = "100ms"`}, lines)...)
}

// sendAsCrowd sends a message of alternating versions from each of 100 hosts behind a port.
func (n *network) sendAsCrowd(h *lab.Host, older, newer wire.Message) {
	for i := range byte(100) {
		message := [...]wire.Message{older, newer}[i%2]
		message.SourceMAC = wire.MAC{2, 1, 0, 0, h.MAC[5], i}
		address := h.ControlAddress(n.family).AsSlice()
		address[len(address)-2] = 1 + i
		message.Source, _ = netip.AddrFromSlice(address)
		h.Send(message)
	}
}

func TestTheProxySpeaksOnceFor200Hosts(t *testing.T) {
	t.Parallel()
	for name, version := range map[string]wire.Version{"older querier": wire.IGMPv2, "newer querier": wire.IGMPv3} {
		t.Run(name, func(t *testing.T) {
			scenario(t, func(n *network) {
				first, second, last, router := n.host("lan1"), n.host("lan2"), n.host("lan3"), n.host("wan")
				router.Querier(wire.Message{Family: n.family, Version: version})
				d := n.startProxy(`last_member_query_interval = "200ms"`)
				n.awaitPruning(router)
				group := n.flow.Group

				for _, h := range []*lab.Host{first, second} {
					n.sendAsCrowd(h, olderReport(group), joinOfAll(n.flow))
				}
				listener := last.Join(group)
				n.await(n.flow, first, second, last, router)
				for _, h := range []*lab.Host{first, second} {
					n.sendAsCrowd(h, olderLeaveOf(group), wire.Message{Type: wire.Report, Records: []wire.Record{{Type: wire.ChangeToInclude, Group: group}}})
				}
				n.await(n.flow, last, router)
				reports := n.awaitSeveral(router, 2, "reports", reportOf(group))
				if len(reports) != 2 {
					n.t.Errorf("the router received %d reports, want one and its repetition", len(reports))
				}
				for _, report := range reports {
					if report.Version != version || report.Source != n.Self().ControlAddress(n.family) {
						n.t.Errorf("the router received %+v", report.Message)
					}
				}
				n.expectNever(router, "a leave before the last", leaveOfGroup(group))

				listener.Leave()
				if leave := n.awaitFrame(router, "the last leave", leaveOfGroup(group)); leave.Version != version || leave.SourceMAC != n.Self().MAC {
					n.t.Errorf("the router received %+v", leave.Message)
				}
				n.expectNever(first, "a report", reportOf(group))
				d.expectInShowPorts("wan", "reports proxy", "unsolicited_report_interval 100ms")
				d.expectCounted("lan1", "policy_proxied", 200)
				d.expectCounted("wan", "tx_report", 3)
			})
		})
	}
}

func TestTheProxyReportsChangesOfTheMergedState(t *testing.T) {
	scenario(t, func(n *network) {
		one, two, three, router := n.host("lan1"), n.host("lan2"), n.host("lan3"), n.host("wan")
		n.startProxy("robustness_variable = 3", tomlPort("wan", `router = "always"`))
		n.awaitPruning(router)
		group, a, b, c := n.flow.Group, labtest.Source(n.family, 1), labtest.Source(n.family, 2), labtest.Source(n.family, 3)
		expectThrice := func(kind wire.RecordType, sources ...netip.Addr) {
			n.t.Helper()
			match := recordOf(kind, group, sources...)
			reports := n.awaitSeveral(router, 3, fmt.Sprint("reports of ", kind, sources), match)
			n.expectApart("the repetitions", reports[0], reports[2], 0, 200*time.Millisecond)
			n.keep(200*time.Millisecond, n.flowTo(2), router)
			if got := len(router.Tap().Frames(match)); got != 3 {
				n.t.Errorf("%v %v was reported %d times", kind, sources, got)
			}
		}

		first := one.JoinInclude(group, a)
		expectThrice(wire.AllowNewSources, a)
		two.Send(wire.Message{Type: wire.Report, Records: []wire.Record{{Type: wire.AllowNewSources, Group: group, Sources: []netip.Addr{a, b}}}})
		expectThrice(wire.AllowNewSources, b)
		three.Send(wire.Message{Type: wire.Report, Records: []wire.Record{{Type: wire.ChangeToExclude, Group: group, Sources: []netip.Addr{b, c}}}})
		expectThrice(wire.ChangeToExclude, c)
		three.Send(wire.Message{Type: wire.Report, Records: []wire.Record{{Type: wire.ChangeToInclude, Group: group}}})
		expectThrice(wire.ChangeToInclude, a, b)
		two.Send(wire.Message{Type: wire.Report, Records: []wire.Record{{Type: wire.BlockOldSources, Group: group, Sources: []netip.Addr{a, b}}}})
		expectThrice(wire.BlockOldSources, b)
		first.Leave()
		expectThrice(wire.BlockOldSources, a)
	})
}

func TestTheProxyAnswersQueriesInTheQueriersVersion(t *testing.T) {
	scenario(t, func(n *network) {
		tv, router := n.host("lan1"), n.querier("wan")
		n.startProxy()
		group, a, b := n.flow.Group, labtest.Source(n.family, 1), labtest.Source(n.family, 2)
		tv.JoinExclude(group, b)
		n.awaitPruning(router)
		n.await(n.fromSource(n.flow, 2), router)
		ask := func(query wire.Message, match func(lab.Frame) bool) (delay time.Duration) {
			n.t.Helper()
			query.Type, query.Family, query.Suppress, query.MaxResponse = wire.Query, n.family, true, 400*time.Millisecond
			router.Tap().Reset()
			router.Send(query)
			answer := n.awaitFrame(router, fmt.Sprintf("an answer to %+v", query), match)
			n.expectNever(router, "a host's own report", func(f lab.Frame) bool { return f.SourceMAC == tv.MAC && f.Type == wire.Report })
			sent := router.Tap().Sent(n.is(wire.Query))[0]
			n.expectApart("the query and its answer", sent, answer, 0, sent.MaxResponse)
			return answer.Time.Sub(sent.Time)
		}

		var delays []time.Duration
		for range 3 {
			delays = append(delays,
				ask(wire.Message{}, recordOf(wire.ModeIsExclude, group, b)),
				ask(wire.Message{Group: group}, recordOf(wire.ModeIsExclude, group, b)),
				ask(wire.Message{Group: group, Sources: []netip.Addr{a, b}}, recordOf(wire.ModeIsInclude, group, a)))
		}
		if slices.Max(delays)-slices.Min(delays) < 30*time.Millisecond {
			n.t.Errorf("the delays are not random: %v", delays)
		}

		for _, version := range slices.Backward(labtest.Versions(n.family)) {
			ask(wire.Message{Version: version}, func(f lab.Frame) bool { return reportOf(group)(f) && f.Version == version })
		}
	})
}

func TestTheProxySplitsItsReportsAtTheMTU(t *testing.T) {
	scenario(t, func(n *network) {
		const mtu, groups = 1280, 400
		tv, router := n.host("lan1"), n.host("wan")
		n.Lab.Check(n.Netlink.LinkSetMTU(n.Link("wan"), mtu), "set the MTU")
		querier := router.Querier(wire.Message{Family: n.family})
		n.startProxy()
		n.awaitPruning(router)

		var flows []lab.Flow
		for i := range uint16(groups) {
			flows = append(flows, n.flowTo(1+i))
		}
		awaitAll := func(kind wire.RecordType) (reports []lab.Frame) {
			n.t.Helper()
			n.eventually(func() error {
				reports = router.Tap().Frames(n.is(wire.Report))
				for _, flow := range flows {
					if !slices.ContainsFunc(reports, recordOf(kind, flow.Group)) {
						return fmt.Errorf("no %v for %v in %d reports", kind, flow.Group, len(reports))
					}
				}
				return nil
			})
			return reports
		}
		for part := range slices.Chunk(flows, 70) {
			tv.Send(joinOfAll(part...))
		}
		awaitAll(wire.ChangeToExclude)
		querier.Repeat()
		longest := 0
		for _, report := range awaitAll(wire.ModeIsExclude) {
			longest = max(longest, len(report.Bytes)-14)
		}
		if longest > mtu || longest+wire.RecordSize(n.family, 0) <= mtu {
			n.t.Errorf("the longest report has %d bytes, and the MTU is %d", longest, mtu)
		}
	})
}

func TestTheProxyOnABridgeWithoutAddressesBorrowsAListeners(t *testing.T) {
	t.Parallel()
	labtest.BothFamilies(t, func(t *testing.T, family wire.Family) {
		n := networkOn(t, family, labtest.New(t).Switch())
		n.DisableIPv6(n.Name)
		tv, router := n.host("lan1"), n.querier("wan")
		n.startProxy()
		n.awaitPruning(router)

		tv.Join(n.flow.Group)
		report := n.awaitFrame(router, "a report", reportOf(n.flow.Group))
		listeners := []netip.Addr{tv.ControlAddress(family), n.source.ControlAddress(family)}
		if !slices.Contains(listeners, report.Source) || report.SourceMAC == tv.MAC {
			t.Errorf("the router received %+v", report.Message)
		}
	})
}
