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

// fixedVersion returns the key and the value that fix a version.
func (n *network) fixedVersion(version wire.Version) (key string, value int) {
	if n.family == wire.IPv4 {
		return "igmp_version", int(version)
	}
	return "mld_version", int(version) - 1
}

func (n *network) querierAddressKey() string {
	return [...]string{"querier_ipv4", "querier_ipv6"}[n.family]
}

func TestQueriesHaveTheConfiguredVersionAndAddress(t *testing.T) {
	scenarioPerVersion(t, func(n *network, version wire.Version) {
		tv := n.host("lan1")
		key, value := n.fixedVersion(version)
		d := n.start(`querier = "always"`, fmt.Sprintf("%s = %d", key, value), fmt.Sprintf("%s = %q", n.querierAddressKey(), n.lowestAddress()))

		query := n.awaitFrame(tv, "a general query", n.queryAbout(netip.Addr{}))
		if query.Version != version || query.Source != n.lowestAddress() {
			n.t.Errorf("the query is %s, from %v", query.Version.Name(n.family), query.Source)
		}
		tv.Join(n.flow.Group)
		n.eventually(func() error {
			reports := tv.Tap().Sent(reportOf(n.flow.Group))
			if len(reports) == 0 || reports[0].Version != version || !n.inKernel("lan1", n.flow.Group) {
				return fmt.Errorf("the host has not joined in that version: %+v", reports)
			}
			return nil
		})
		d.expectInShowPorts("lan1", "querier always", fmt.Sprint(key, " ", value), fmt.Sprint(n.querierAddressKey(), " ", n.lowestAddress()))
		d.expectCounted("lan1", "tx_query", 1)
	})
}

func TestQueriesFollowTheConfiguredTimers(t *testing.T) {
	scenario(t, func(n *network) {
		tv := n.host("lan1")
		d := n.start("robustness_variable = 3", "query_interval = 4", `query_response_interval = "500ms"`,
			"startup_query_count = 2", "startup_query_interval = 2.2",
			"last_member_query_count = 4", `last_member_query_interval = "300ms"`)
		n.awaitPruning()

		tv.Send(olderReport(n.flow.Group))
		n.await(n.flow, tv)
		left := time.Now()
		tv.Send(olderLeaveOf(n.flow.Group))
		n.await(n.flow)
		specific := tv.Tap().Frames(n.queryAbout(n.flow.Group))
		if len(specific) != 4 || specific[0].MaxResponse != 300*time.Millisecond {
			n.t.Fatalf("want 4 specific queries with 300 ms to answer, got %+v", specific)
		}
		n.expectApart("the first and the last specific query", specific[0], specific[3], 0, 900*time.Millisecond)
		n.expectNotBefore("the last specific query", specific[3], left, 900*time.Millisecond)

		general := n.awaitSeveral(tv, 3, "general queries", func(f lab.Frame) bool {
			return n.queryAbout(netip.Addr{})(f) && f.Source != netip.MustParseAddr("223.255.255.254") // the first is repeated from there
		})
		n.expectApart("the startup queries", general[0], general[1], 0, 2200*time.Millisecond)
		n.expectNotBefore("the second query", general[1], d.started, 2200*time.Millisecond)
		n.expectApart("the periodic queries", general[1], general[2], 0, 4*time.Second)
		n.expectNotBefore("the third query", general[2], d.started, 6200*time.Millisecond)
		if q := general[2]; q.Robustness != 3 || q.QueryInterval != 4*time.Second || q.MaxResponse != 500*time.Millisecond {
			n.t.Errorf("the query carries %+v", q.Message)
		}
		d.expectInShowPorts("lan1", "robustness_variable 3", "query_interval 4", "query_response_interval 500ms", "startup_query_count 2",
			"startup_query_interval 2.2", "last_member_query_count 4", "last_member_query_interval 300ms")
		d.expectCounted("lan1", "tx_query", 7)
	})
}

func TestASilentListenerExpiresByTheConfiguredTimers(t *testing.T) {
	scenario(t, func(n *network) {
		const membershipInterval = 3*time.Second + 2*200*time.Millisecond
		tv := n.host("lan1")
		n.start("robustness_variable = 3", "query_interval = 1", `query_response_interval = "200ms"`)
		n.awaitPruning()

		joined := time.Now()
		tv.Send(lastWords(n.flow.Group))
		n.await(n.flow, tv)
		n.within(2*membershipInterval, n.flow)
		if lasted := time.Since(joined); lasted < membershipInterval {
			n.t.Errorf("the membership lasted %v, want %v", lasted, membershipInterval)
		}
	})
}

func TestFastTerminationDropsOnlyARouterThatStaysSilent(t *testing.T) {
	scenario(t, func(n *network) {
		leaving, staying := n.host("wan1"), n.host("wan2")
		d := n.start("[bridge.mrd]", "fast_termination = true")
		n.awaitPruning()
		advertisement := wire.Message{Family: n.family, AdvertisementInterval: 180 * time.Second}
		advertiser := leaving.Advertiser(advertisement)
		staying.Advertiser(advertisement)
		n.await(n.flow, leaving, staying)

		stream := n.source.Stream(n.flow, labtest.Rate(50))
		staying.Send(wire.Message{Type: wire.Termination, Family: n.family})
		advertiser.Terminate()
		n.await(n.flow, staying)
		n.keep(2*time.Second, n.flow, staying)
		if got := staying.Tap().Delivery(stream); !got.Complete() {
			n.t.Errorf("the router that answered received %v", got)
		}
		d.expectInShowPorts("wan1", "fast_termination true")
		d.expectCounted("wan1", "rx_termination", 1)
	})
}

func TestNeighborDeadIntervalOverridesWhatARouterAdvertises(t *testing.T) {
	scenario(t, func(n *network) {
		router := n.host("wan")
		d := n.start("[bridge.mrd]", "neighbor_dead_interval = 4")
		n.awaitPruning()

		advertised := time.Now()
		router.Send(wire.Message{Type: wire.Advertisement, Family: n.family, AdvertisementInterval: 180 * time.Second})
		n.await(n.flow, router)
		n.within(5*time.Second, n.flow)
		if held := time.Since(advertised); held < 4*time.Second {
			n.t.Errorf("the port was held for %v", held)
		}
		d.expectInShowPorts("wan", "neighbor_dead_interval 4")
	})
}
