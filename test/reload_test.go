package test

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/wire"
)

// A liveNetwork has streams running to three kinds of listener, on lan1 to lan3, and an idle host on lan4.
type liveNetwork struct {
	*network
	d         *daemon
	idle      *lab.Host
	streams   []*lab.Stream
	listeners []*lab.Listener
}

// goLive starts the daemon and the streams. It judges flows by the idle host and the routers alone.
func (n *network) goLive(routers []*lab.Host, lines ...string) *liveNetwork {
	n.t.Helper()
	newer, older, specific := n.Host("lan1"), n.Host("lan2"), n.Host("lan3")
	older.ForceVersion(n.family, wire.IGMPv2)
	live := &liveNetwork{network: n, idle: n.host("lan4")}
	filtered := n.fromSource(n.flowTo(0x13), 1)
	flows := []lab.Flow{n.flowTo(0x11), n.flowTo(0x12), filtered}
	live.listeners = []*lab.Listener{newer.Join(flows[0].Group), older.Join(flows[1].Group), specific.JoinInclude(filtered.Group, filtered.Source)}
	live.d = n.start(lines...)
	n.awaitPruning(routers...)
	for i, h := range []*lab.Host{newer, older, specific} {
		n.await(flows[i], append([]*lab.Host{h}, routers...)...)
		live.streams = append(live.streams, n.source.Stream(flows[i], labtest.Rate(100)))
	}
	return live
}

// expectNoLoss asserts that every listener has received all of its stream so far.
func (l *liveNetwork) expectNoLoss() {
	l.t.Helper()
	for i, stream := range l.streams {
		if got := l.listeners[i].Delivery(stream); !got.Complete() {
			l.t.Fatalf("the listener on lan%d received %v", i+1, got)
		}
	}
}

// reload replaces all settings, so it also takes back those of the step before.
func (l *liveNetwork) reload(lines ...string) {
	l.t.Helper()
	l.expectNoLoss()
	l.t.Logf("reloading with %q", lines)
	l.idle.Tap().Reset()
	l.d.reloadWith(l.config(lines...))
}

// finish waits for any round of learning to end, and judges the streams.
func (l *liveNetwork) finish(routers ...*lab.Host) {
	l.t.Helper()
	l.awaitPruning(routers...)
	l.keep(500*time.Millisecond, l.flowTo(0xffff), routers...)
	l.expectNoLoss()
}

func TestReloadingPortKeysLosesNothing(t *testing.T) {
	scenario(t, func(n *network) {
		router := n.querier("wan")
		live := n.goLive([]*lab.Host{router})
		idle, flow := live.idle, n.flow

		live.reload(tomlPort("lan*", `router = "always"`))
		n.await(flow, idle, router)
		live.reload(tomlPort("lan*", `router = "never"`))
		n.await(flow, router)
		idle.Send(n.routerClaims()[2])
		n.barrier(idle)
		n.expect(flow, router)

		live.reload(tomlStatic(flow.Group, "lan4"), tomlStatic(n.flowTo(0x11).Group, "lan1"), tomlStatic(n.flowTo(0x13).Group, "lan3"))
		n.expect(flow, idle, router)
		live.reload(tomlPort("lan*", "sticky = true", "fast_leave = true", "max_message_rate = 100"))
		n.expect(flow, router)
		n.awaitFrame(router, "the leave of the static group", leaveOfGroup(flow.Group))
		idle.Send(olderReport(flow.Group))
		n.await(flow, idle, router)
		idle.Send(olderLeaveOf(flow.Group))
		n.barrier(idle)
		n.expect(flow, router)

		// A limit below what there is takes nothing away.
		for _, limit := range []string{tomlPort("lan*", "max_groups = 1"), "max_groups = 1", "max_groups_per_vlan = 1"} {
			live.reload(limit)
			live.d.expectInShowPorts("lan1", "refusing joins")
		}
		n.joinedEarlier(idle, flow.Group)
		n.expect(flow, router)
		live.reload()
		n.await(flow, idle, router)

		live.reload(tomlPort("wan", `router = "never"`))
		n.awaitPruning()
		live.reload()
		live.finish(router)
	})
}

func TestReloadingBridgeKeysLosesNothing(t *testing.T) {
	scenario(t, func(n *network) {
		router := n.querier("wan")
		live := n.goLive([]*lab.Host{router})
		idle, flow := live.idle, n.flow

		live.reload(`unregistered = "flood"`)
		n.expect(flow, idle, router)
		n.expect(n.flowTo(0x11), router)
		live.reload(tomlList("flood", blockOf256(flow)))
		n.awaitPruning(router)
		n.expect(n.flowTo(0x11), idle, router)
		live.reload(tomlList("ssm_range", flow.Group), "require_router_alert = true", "require_local_source = true", "ignore_igmpv1 = true")
		n.awaitPruning(router)
		idle.Send(olderReport(flow.Group))
		n.barrier(idle)
		n.expect(flow, router)

		// Whoever speaks for the hosts now, the router has to hear of them, and of no leave.
		for _, mode := range []string{"proxy", "forward", "flood"} {
			router.Tap().Reset()
			live.reload(fmt.Sprintf("reports = %q", mode))
			n.awaitFrame(router, "a report in mode "+mode, func(f lab.Frame) bool {
				return reportOf(n.flowTo(0x11).Group)(f) && (f.SourceMAC == n.Self().MAC) == (mode == "proxy")
			})
			n.expectNever(router, "a leave", leaveOfGroup(n.flowTo(0x11).Group))
		}
		live.reload(alwaysAdvertising, "advertisement_interval = 30", "fast_termination = true")
		n.awaitFrame(idle, "an Advertisement", func(f lab.Frame) bool { return f.AdvertisementInterval == 30*time.Second })
		live.finish(router)
	})
}

func TestReloadingQuerierKeysLosesNothing(t *testing.T) {
	scenario(t, func(n *network) {
		response := tomlScaled("query_response_interval", 700*time.Millisecond)
		live := n.goLive(nil, response)
		awaitQuery := func(what string, match func(lab.Frame) bool) {
			n.t.Helper()
			n.awaitFrame(live.idle, "a query "+what, func(f lab.Frame) bool { return n.queryAbout(netip.Addr{})(f) && match(f) })
		}

		live.reload(`querier = "off"`)
		n.await(n.flow, live.idle)
		live.reload(response, `querier = "always"`, fmt.Sprintf("%s = %q", n.querierAddressKey(), n.lowestAddress()))
		awaitQuery("from the new address", func(f lab.Frame) bool { return f.Source == n.lowestAddress() })
		n.awaitPruning()

		often := tomlScaled("query_interval", time.Second)
		live.reload(response, often, "robustness_variable = 3")
		awaitQuery("with the new variables", func(f lab.Frame) bool { return f.Robustness == 3 && f.QueryInterval == labtest.Scale(time.Second) })
		key, value := n.fixedVersion(wire.IGMPv2)
		live.reload(response, often, fmt.Sprintf("%s = %d", key, value))
		awaitQuery("of the older version", func(f lab.Frame) bool { return f.Version == wire.IGMPv2 })
		n.keep(labtest.Scale(time.Second), n.flow)

		// What was learned under the short timers must last until the slower queries have been answered.
		live.reload()
		n.keep(labtest.Scale(4*time.Second), n.flow)
		live.finish()
	})
}

func TestAReloadStopsWhatIsNewlyDeniedAndStartsWhatIsNewlyAllowed(t *testing.T) {
	inEachReportMode(t, func(n *network, reports string) {
		tv, router := n.host("lan1"), n.querier("wan")
		stays, stops, starts := n.flow, n.flowTo(2), n.flowTo(3)
		d := n.start(reports, tomlPort("lan1", tomlList("deny", starts.Group)))
		listener := tv.Join(stays.Group)
		tv.Join(stops.Group)
		n.joinedEarlier(tv, starts.Group)
		n.awaitPruning(router)
		n.await(stays, tv, router)
		n.await(stops, tv, router)
		stream := n.source.Stream(stays, labtest.Rate(200))
		n.expect(starts, router)

		d.reloadWith(n.config(reports, tomlPort("lan1", tomlList("allow", stays.Group, starts.Group))))
		n.expect(stops, router)
		n.await(starts, tv, router)
		n.awaitFrame(router, "the join that is allowed now", reportOf(starts.Group))
		n.expect(stops, router)
		n.expectComplete(stream, listener)
	})
}

func TestAReloadAddsAndRemovesBridges(t *testing.T) {
	scenario(t, func(n *network) {
		second := &network{Bridge: n.Namespace.Bridge("br1"), t: n.t, family: n.family, flow: n.flow}
		second.source = second.Host("source2")
		tv, other := second.host("tv"), second.host("other")
		listener := second.joinedEarlier(tv, n.flow.Group)
		second.addQdiscs()
		stream := second.source.Stream(n.flow, labtest.Rate(100))
		untouched := second.MulticastSettings()
		const relayToAll = `reports = "flood"`
		live := n.goLive(nil, relayToAll)
		second.expect(n.flow, tv, other)

		// The hand-back of br1 begins with a Termination and ends with the removal
		// of its state file. A report on br0 has to be relayed in between.
		var removing, servedMeanwhile atomic.Bool
		report := n.source.ControlFrame(olderReport(n.flowTo(2).Group))
		other.Tap().Watch(func(f lab.Frame) {
			if n.is(wire.Termination)(f) {
				_ = n.source.TryInject(report)
			}
		})
		live.idle.Tap().Watch(func(f lab.Frame) {
			if _, err := os.Stat(filepath.Join(live.d.runDir, "br1.state")); err == nil && reportOf(n.flowTo(2).Group)(f) && removing.Load() {
				servedMeanwhile.Store(true)
			}
		})

		// A starved test can miss that moment, so it gets several chances.
		for round := 0; round < 2 || round < 8 && !servedMeanwhile.Load(); round++ {
			live.d.reloadWith(n.config(relayToAll) + second.config(tomlScaled("query_response_interval", time.Second), alwaysAdvertising))
			live.d.expectInShowPorts("tv", "forwarding")
			second.await(n.flow, tv)

			removing.Store(true)
			live.d.reloadWith(n.config(relayToAll))
			removing.Store(false)
			second.expect(n.flow, tv, other)
			if got := second.MulticastSettings(); fmt.Sprint(got) != fmt.Sprint(untouched) {
				n.t.Errorf("the settings are %v, and were %v", got, untouched)
			}
			n.eventually(func() error {
				if programs := second.programsOn(second.Link("tv")); len(programs) > 0 {
					return fmt.Errorf("the programs %v are still attached", programs)
				}
				return nil
			})
		}
		second.expectComplete(stream, listener)
		live.finish()
		if !servedMeanwhile.Load() {
			n.t.Error("br0 was not served while br1 was handed back")
		}
	})
}

func TestABadFileIsRefusedAndTheRunningConfigurationStays(t *testing.T) {
	scenario(t, func(n *network) {
		live := n.goLive(nil, tomlStatic(n.flow.Group, "lan4"))
		d := live.d
		// Each begins with a valid change, which must not be applied either.
		change := n.config(`unregistered = "flood"`)
		for _, bad := range []struct {
			rest  string
			words []string
		}{
			{`reprots = "proxy"`, []string{"snoopd.toml:4", "reprots", "reports"}},
			{`query_interval = "soon"`, []string{"snoopd.toml:4", "query_interval"}},
			{"[[bridge.port", []string{"snoopd.toml:4"}},
			{strings.Repeat("#", 1<<20), []string{"snoopd.toml", "1 MiB"}},
			{"[[bridge]]\nname = \"lan1\"", []string{"lan1", "bridge"}},
		} {
			d.configure(change + bad.rest)
			refusal := d.try("reload")
			refusal.expectOneLine(n.t, append(bad.words, "the running configuration stays")...)
			n.expect(n.flow, live.idle)
			n.expect(n.flowTo(2))
		}

		d.configure(change + `querrier = "off"`)
		d.try("check", d.configFile).expectOneLine(n.t, "snoopd.toml:4", "querrier", `"querier"`)
		d.Signal(syscall.SIGHUP)
		d.awaitLog("querrier")
		n.expect(n.flow, live.idle)
		n.expect(n.flowTo(2))

		// As a Windows editor might leave it.
		windows := []byte{0xff, 0xfe}
		for _, c := range []byte(strings.ReplaceAll(n.config(`unregistered = "Flood"`), "\n", "\r\n")) {
			windows = append(windows, c, 0)
		}
		d.configure(string(windows))
		d.run("check", d.configFile)
		d.Signal(syscall.SIGHUP)
		n.await(n.flowTo(2), live.idle)
		live.expectNoLoss()
	})
}

func TestClearForgetsWhatNobodyConfirmsAndLosesNoStream(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"alone", "with a querier", "as a proxy"} {
		t.Run(name, func(t *testing.T) {
			scenario(t, func(n *network) {
				var routers []*lab.Host
				if name != "alone" {
					routers = append(routers, n.querier("wan"))
				}
				reports := `reports = "forward"`
				if name == "as a proxy" {
					reports = `reports = "proxy"`
				}
				static := n.flowTo(2)
				live := n.goLive(routers, reports, tomlPort("lan[14]", "sticky = true"), tomlStatic(static.Group, "lan4"))
				live.idle.Send(joinOfAll(n.flow))
				n.await(n.flow, append(routers, live.idle)...)

				live.d.run("clear")
				n.await(n.flow, routers...)
				live.finish(routers...)
				n.expect(static, append(routers, live.idle)...)
				if rows := show[view.Membership](live.d, "mdb", "--group", n.flow.Group.String()); len(rows) > 0 {
					n.t.Errorf("show mdb still has %+v", rows)
				}
				for _, router := range routers {
					n.expectNever(router, "a leave of a live group", leaveOfGroup(n.flowTo(0x11).Group))
				}
				live.d.try("clear", "--bridge", "br9").expectOneLine(n.t, "br9")
			})
		})
	}
}
