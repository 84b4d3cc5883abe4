package mdb

import (
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestSettingsAreWrittenAndRestored(t *testing.T) {
	b := newBridge(t)
	before := b.settings()
	want := Settings{Querier: true, HashMax: 70000, IGMPVersion: 2, MLDVersion: 1, MembershipInterval: 270 * time.Second, QuerierInterval: time.Minute}
	must(t, b.ChangeSettings(br0, before, want))
	equal(t, b.settings(), want)
	b.shows("ip", "link show br0", "mcast_snooping 0", "mcast_querier 1", "mcast_hash_max 70000", "mcast_igmp_version 2",
		"mcast_mld_version 1", "mcast_membership_interval 27000", "mcast_querier_interval 6000")
	must(t, b.ChangeSettings(br0, want, before))
	equal(t, b.settings(), before)
}

func TestOnlyDifferencesAreWritten(t *testing.T) {
	b := newBridge(t)
	want := b.settings()
	want.QuerierInterval = 2 * tick
	must(t, b.ChangeSettings(br0, Settings{}, Settings{QuerierInterval: tick + time.Nanosecond}))
	equal(t, b.settings(), want)
}

func TestTableGrowsBeforeSnoopingStarts(t *testing.T) {
	b := newBridge(t)
	b.change(func(s *Settings) { s.Snooping, s.HashMax = false, 1 })
	from := b.settings()
	to := from
	to.Snooping, to.HashMax = true, 5000

	var steps []Settings
	must(t, b.Conn.change(from, to, func(from, to Settings) {
		steps = append(steps, to)
		info, data := b.out.linkRequest(br0)
		b.out.settings(&linkAttrs, from, to)
		b.out.end(info, data)
	}))
	from.HashMax = to.HashMax
	equal(t, steps, []Settings{from, to})
}

func TestBadSettingsChangeNothing(t *testing.T) {
	b := newBridge(t)
	from := b.settings()
	for _, spoil := range []func(*Settings){
		func(s *Settings) { s.IGMPVersion = 256 + 2 },
		func(s *Settings) { s.MLDVersion = 3 },
		func(s *Settings) { s.HashMax = -1 },
		func(s *Settings) { s.MembershipInterval = -time.Second },
		func(s *Settings) { s.QuerierInterval = -time.Second },
	} {
		to := from
		to.Snooping = false
		spoil(&to)
		wantError(t, b.ChangeSettings(br0, from, to), unix.EINVAL)
		equal(t, b.settings(), from)
	}
}

func TestQueriersTellsWhomTheKernelHeard(t *testing.T) {
	b := newBridge(t)
	equal(t, b.queriers(), nil)
	b.elect(p1, ipv4.query())
	b.elect(br0, ipv6.query())
	equal(t, b.queriers(), []Querier{{Address: ipv4.querier, Port: p1}, {Address: ipv6.querier, Port: br0}})
	for _, q := range b.queriers() {
		justStarted(t, q.Expires, b.settings().QuerierInterval)
	}
	b.change(func(s *Settings) { s.Snooping = false })
	equal(t, b.queriers(), nil)
}

func TestKernelWithoutVLANsHasNoVLANSettings(t *testing.T) {
	b := newBridge(t)
	vlans, err := b.VLANSettings(br0)
	must(t, err)
	_, hasDefault := vlans[1]
	equal(t, hasDefault, b.hasVLANs())
}
