package mdb

import (
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func (b *testBridge) vlanSettings() map[uint16]Settings {
	b.tb.Helper()
	vlans, err := b.VLANSettings(br0)
	must(b.tb, err)
	return vlans
}

func TestVLANSettingsChangeOneVLANOfARange(t *testing.T) {
	b := newVLANBridge(t)
	b.shows("ip", "link show br0", "mcast_vlan_snooping 1")
	from := b.vlanSettings()[11]
	to := Settings{Querier: true, IGMPVersion: 3, MLDVersion: 2, MembershipInterval: time.Hour, QuerierInterval: time.Minute}
	bridgeWide := to
	bridgeWide.HashMax, bridgeWide.VLANSnooping = 9, true
	must(t, b.ChangeVLANSettings(br0, 11, from, bridgeWide))
	equal(t, b.vlanSettings(), map[uint16]Settings{1: from, 10: from, 11: to, 12: from})
	b.shows("bridge", "vlan global show dev br0 vid 11", "mcast_snooping 0", "mcast_querier 1", "mcast_igmp_version 3",
		"mcast_mld_version 2", "mcast_membership_interval 360000", "mcast_querier_interval 6000")
	wantError(t, b.ChangeVLANSettings(br0, 99, from, to), unix.ENOENT)

	b.change(func(s *Settings) { s.VLANSnooping = false })
	b.shows("ip", "link show br0", "mcast_vlan_snooping 0")
}

func TestEntriesAndRoutersStayInTheirVLAN(t *testing.T) {
	b := newVLANBridge(t)
	w := b.watch(0)
	e := Entry{Bridge: br0, Port: p1, VLAN: 11, Group: ipv6.group, Protocol: ProtocolStatic}
	must(t, b.add(e))
	must(t, b.setRouter(p2, 12, RouterTemporary))
	equal(t, b.table(), Table{[]Entry{e}, []Router{{Bridge: br0, Port: p2, VLAN: 12, IPv4: true, IPv6: true}}})
	equal(t, b.events(w), []Event{{Entry: &e}, {Router: &Router{Bridge: br0, Port: p2, VLAN: 12}}})

	from := b.vlanSettings()[12]
	to := from
	to.QuerierInterval = time.Hour
	must(t, b.ChangeVLANSettings(br0, 12, from, to))
	must(t, b.setRouter(p2, 12, RouterTemporary))
	justStarted(t, b.table().Routers[0].Expires, time.Hour)

	must(t, b.setRouter(p2, 12, RouterAuto))
	must(t, b.remove(e))
	equal(t, b.table(), Table{})
	wantError(t, b.setRouter(p3, 12, RouterPermanent), unix.ENOENT)
	wantError(t, b.setRouter(br0, 12, RouterPermanent), unix.ENOENT)
	must(t, b.setRouter(br0, 1, RouterPermanent))
	b.shows("bridge", "vlan show dev br0", "1 PVID Egress Untagged state forwarding mcast_router 2")
}

func TestQueriersArePerVLAN(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, f family) {
		b := newVLANBridge(t)
		must(t, b.JoinVLAN(br0, 11))
		b.elect(p1, tagged(11, f.query()))
		equal(t, b.queriers(), []Querier{{VLAN: 11, Address: f.querier, Port: p1}})
	})
}

func TestQuerierOfAVLANInsideARangeIsNotListed(t *testing.T) {
	b := newVLANBridge(t)
	must(t, b.JoinVLAN(br0, 11))
	b.send(br0, tagged(11, ipv4.query()))
	equal(t, b.queriers(), nil)
	must(t, b.setRouter(p1, 11, RouterPermanent))
	equal(t, b.queriers(), []Querier{{VLAN: 11, Address: ipv4.querier, Port: br0}})
}

func TestBriefMembershipLetsAQueryIntoAVLAN(t *testing.T) {
	b := newVLANBridge(t)
	e := Entry{Bridge: br0, Port: p1, VLAN: 10, Group: ipv4.group, Protocol: ProtocolStatic}
	must(t, b.add(e))
	members, settings := b.run("bridge", "vlan show"), b.vlanSettings()

	must(t, b.JoinVLAN(br0, 10))
	b.shows("bridge", "vlan show dev br0", " 10 state")
	b.elect(br0, tagged(10, ipv4.query()))
	b.elect(br0, tagged(10, ipv6.query()))
	must(t, b.LeaveVLAN(br0, 10))

	equal(t, b.queriers(), []Querier{{VLAN: 10, Address: ipv4.querier, Port: br0}, {VLAN: 10, Address: ipv6.querier, Port: br0}})
	equal(t, b.run("bridge", "vlan show"), members)
	equal(t, b.vlanSettings(), settings)
	equal(t, b.only(), e)
	must(t, b.LeaveVLAN(br0, 10))
	equal(t, b.run("bridge", "vlan show"), members)
}

func TestJoinVLANKeepsAnExistingMembership(t *testing.T) {
	b := newVLANBridge(t)
	b.run("bridge", "vlan add dev br0 vid 20-22 untagged self")
	b.run("bridge", "vlan add dev br0 vid 2-3 untagged self") // like the PVID before them
	members := b.run("bridge", "vlan show")
	for _, vlan := range []uint16{1, 2, 3, 20, 21, 22} {
		wantError(t, b.JoinVLAN(br0, vlan), unix.EEXIST)
	}
	wantError(t, b.JoinVLAN(br0, 0), unix.EINVAL)
	equal(t, b.run("bridge", "vlan show"), members)
}
