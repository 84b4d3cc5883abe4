package test

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// blockOf256 returns the prefix that a flow's group shares with 255 others.
func blockOf256(flow lab.Flow) netip.Prefix {
	return netip.PrefixFrom(flow.Group, flow.Group.BitLen()-8).Masked()
}

func TestADeniedJoinIsNeitherLearnedNorPassedUpstream(t *testing.T) {
	inEachReportMode(t, func(n *network, reports string) {
		guest, free, router := n.host("lan1"), n.host("lan2"), n.querier("wan")
		first, denied, unlisted, last := n.flow, n.flowTo(2), n.flowTo(0x101), n.flowTo(3)
		d := n.start(reports, tomlPort("lan1", tomlList("allow", blockOf256(first)), tomlList("deny", denied.Group)))
		n.awaitPruning(router)

		guest.Send(olderReport(denied.Group))
		guest.Send(joinOfAll(unlisted))
		guest.Send(joinOfAll(first, denied, unlisted, last))
		for _, flow := range []lab.Flow{first, last} {
			n.await(flow, guest, router)
			n.awaitFrame(router, "the allowed record", recordOf(wire.ChangeToExclude, flow.Group))
		}
		for _, flow := range []lab.Flow{denied, unlisted} {
			n.expect(flow, router)
			n.expectNever(router, "a denied join", reportOf(flow.Group))
			n.expectNever(free, "a denied join", reportOf(flow.Group))
		}
		d.expectInShowPorts("lan1", "allow "+blockOf256(first).String(), "deny "+denied.Group.String())
		d.expectCounted("lan1", "drop_denied", 4)

		free.Join(denied.Group)
		n.await(denied, free, router)
	})
}

func TestMaxGroupsRefusesFurtherJoinsAndKeepsTheOthers(t *testing.T) {
	scenario(t, func(n *network) {
		limited, other, router := n.host("lan1"), n.host("lan2"), n.querier("wan")
		d := n.start("max_groups = 3", tomlPort("lan1", "max_groups = 2"))
		n.awaitPruning(router)
		kept, pastPort, pastBridge := n.flow, n.flowTo(3), n.flowTo(5)

		listener, leaving := limited.Join(kept.Group), limited.Join(n.flowTo(2).Group)
		n.await(kept, limited, router)
		n.await(n.flowTo(2), limited, router)
		stream := n.source.Stream(kept, labtest.Rate(100))
		refused := func(h *lab.Host, flow lab.Flow) {
			n.t.Helper()
			h.Send(joinOfAll(flow))
			n.eventually(func() error {
				if d.counter("drop_max_groups", "--port", h.Name) == 0 {
					return fmt.Errorf("no refusal is counted on %s", h)
				}
				return nil
			})
			n.expect(flow, router)
			n.expectNever(router, "a refused join", reportOf(flow.Group))
		}
		refused(limited, pastPort)
		d.expectInShowPorts("lan1", "refusing joins", "max_groups 2", "max_groups 3")

		other.Join(n.flowTo(4).Group)
		n.await(n.flowTo(4), other, router)
		refused(other, pastBridge)
		d.expectInShowPorts("lan2", "refusing joins")

		leaving.Leave()
		n.eventually(func() error {
			limited.Send(joinOfAll(pastPort))
			return n.delivers(n.source, pastPort, limited, router)
		})
		n.expectComplete(stream, listener)
	})
}

func TestMaxMessageRateHoldsANoisyPortAlone(t *testing.T) {
	scenario(t, func(n *network) {
		const rate, noise = 20, 400
		noisy, tv, router := n.host("lan1"), n.host("lan2"), n.querier("wan")
		d := n.start(tomlPort("lan1", fmt.Sprint("max_message_rate = ", rate)))
		n.awaitPruning(router)

		began := time.Now()
		for i := range uint16(noise / 2) {
			noisy.Send(joinOfAll(n.flowTo(0x100 + i)))
			damaged := noisy.ControlFrame(joinOfAll(n.flowTo(2)))
			damaged[len(damaged)-1]++
			noisy.Inject(damaged)
			tv.Send(joinOfAll(n.flowTo(0x200 + i)))
		}
		n.awaitSeveral(router, noise/2, "reports of the other port", func(f lab.Frame) bool {
			return f.SourceMAC == tv.MAC && len(f.Records) == 1 && blockOf256(n.flowTo(0x200)).Contains(f.Records[0].Group)
		})
		n.await(n.flowTo(0x200+noise/2-1), tv, router)
		n.await(n.flowTo(0x100), noisy, router)

		// The bucket refills, and a join that passes has waited behind all the noise.
		labtest.Eventually(n.t, labtest.Patience, func() error {
			noisy.Send(olderReport(n.flow.Group))
			return n.delivers(n.source, n.flow, noisy, router)
		})
		allowed := rate + int(rate*time.Since(began).Seconds())
		passed := len(router.Tap().Frames(func(f lab.Frame) bool { return f.SourceMAC == noisy.MAC && f.Time.After(began) }))
		// A damaged frame is counted as such only if it was parsed.
		if parsed := passed + int(d.counter("drop_bad_checksum", "--port", "lan1")); parsed > allowed {
			n.t.Errorf("%d frames were parsed, and the rate allows %d", parsed, allowed)
		}
		d.expectCounted("lan1", "drop_rate_limit", max(1, noise-allowed))
		d.expectInShowPorts("lan1", "max_message_rate 20")
	})
}

func TestMaxMessageRateAlsoHoldsQueriesThatCrossTheBridge(t *testing.T) {
	scenario(t, func(n *network) {
		const rate, noise = 5, 200
		noisy, tv := n.host("lan1"), n.host("lan2")
		d := n.start(tomlPort("lan1", fmt.Sprint("max_message_rate = ", rate)))
		n.awaitPruning()

		began := time.Now()
		for range noise {
			noisy.Send(wire.Message{Type: wire.Query, Family: n.family, MaxResponse: 7 * time.Second})
		}
		n.Lab.Settle()
		allowed := rate + 1 + int(rate*time.Since(began).Seconds())
		passed := len(tv.Tap().Frames(func(f lab.Frame) bool { return f.Type == wire.Query && f.MaxResponse == 7*time.Second }))
		if passed < rate || passed > allowed {
			n.t.Errorf("%d queries crossed the bridge, want %d to %d", passed, rate, allowed)
		}
		d.awaitLog("exceeds its max_message_rate")
	})
}

func TestTheDefencesOfRFC2236AreOptions(t *testing.T) {
	scenario(t, func(n *network) {
		tv, router := n.host("lan1"), n.querier("wan")
		d := n.start()
		n.awaitPruning(router)

		irregular := map[string]wire.Message{
			"drop_no_router_alert": {Version: wire.IGMPv2, NoRouterAlert: true},
			"drop_off_link":        {Version: wire.IGMPv2, Source: labtest.Source(n.family, 1)},
		}
		if n.family == wire.IPv4 {
			irregular["drop_igmpv1"] = wire.Message{Version: wire.IGMPv1}
		}
		group := uint16(0)
		join := func(report wire.Message) lab.Flow {
			group++
			report.Type, report.Group = wire.Report, n.flowTo(group).Group
			tv.Send(report)
			n.barrier(tv)
			return n.flowTo(group)
		}
		for _, report := range irregular {
			n.expect(join(report), tv, router)
		}

		d.reloadWith(n.config("ignore_igmpv1 = true", "require_router_alert = true", "require_local_source = true",
			"[bridge.mrd]", `local_networks = ["192.0.2.0/24"]`))
		for counter, report := range irregular {
			flow := join(report)
			n.expect(flow, router)
			n.expectNever(router, "a refused report", reportOf(flow.Group))
			d.expectCounted("lan1", counter, 1)
		}
		if n.family == wire.IPv4 {
			n.expect(join(wire.Message{Version: wire.IGMPv2, Source: netip.MustParseAddr("192.0.2.7")}), tv, router)
		}
		d.expectInShowPorts("lan1", "ignore_igmpv1 true", "require_router_alert true", "require_local_source true", "local_networks 192.0.2.0/24")
	})
}

func TestTheSSMRangeCanBeMoved(t *testing.T) {
	scenario(t, func(n *network) {
		tv, router := n.host("lan1"), n.querier("wan")
		d := n.start(tomlList("ssm_range", blockOf256(n.flow)))
		n.awaitPruning(router)

		ordinary, specific := lab.Flow{Group: labtest.SSMGroup(n.family, 1)}, n.fromSource(n.flowTo(2), 1)
		tv.Send(joinOfAll(n.flow, ordinary))
		tv.JoinInclude(specific.Group, specific.Source)
		n.await(ordinary, tv, router)
		n.await(specific, tv, router)
		n.expect(n.flow, router)
		d.expectInShowPorts("lan1", "ssm_range "+blockOf256(n.flow).String())
		d.expectCounted("lan1", "drop_any_source_in_ssm", 1)
	})
}
