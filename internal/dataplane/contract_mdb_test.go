package dataplane_test

import (
	"errors"
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/wire"
)

func TestTheMDBRefusesWhatTheKernelDoes(t *testing.T) {
	onBoth(t, nil, func(r *rig) {
		e := r.entry(r.a, 0, group)
		r.write(r.Add, e, unix.EINVAL)
		r.snoop(true)
		r.write(r.Delete, e, unix.EINVAL)
		r.write(r.Add, e, nil)
		r.write(r.Add, e, unix.EEXIST)
		r.write(r.Add, r.entry(r.a, 0, netip.MustParseAddr("224.0.0.5")), unix.EINVAL)
		r.write(r.Add, r.entry(r.a, 0, netip.IPv6LinkLocalAllNodes()), unix.EINVAL)
		r.write(r.Add, r.entry(999, 0, group), unix.ENODEV)
		r.snoop(false)
		r.write(r.Delete, e, unix.EINVAL)
		r.snoop(true)

		// A batch carries on past a refusal.
		r.Delete(r.entry(r.b, 0, group))
		r.write(r.Add, r.entry(r.b, 0, group6), unix.EINVAL)
		r.must(r.has(r.entry(r.b, 0, group6), true))
	})
}

func TestOnlyANewerKernelReplacesAndLabels(t *testing.T) {
	onBoth(t, nil, func(r *rig) {
		r.snoop(true)
		e, labelled := r.entry(r.a, 0, group), r.entry(r.b, 0, group)
		r.write(r.Add, e, nil)
		e.Permanent, labelled.Protocol = true, dataplane.Protocol
		if !r.read(dataplane.Settings).CanReplace {
			r.write(r.Replace, e, unix.EEXIST)
			r.write(r.Add, labelled, unix.EINVAL)
			return
		}
		r.write(r.Replace, e, nil)
		found, _ := r.find(e)
		r.must(unless(found.Permanent && found.Protocol == mdb.ProtocolStatic, "the replaced entry is %+v", found))
		r.write(r.Add, labelled, nil)
		own := takeAll(&r.read(dataplane.Table).Own)
		r.must(unless(len(own) == 1 && dataplane.KeyOf(&own[0]) == dataplane.KeyOf(&labelled), "the own entries are %v", own))

		// Its deletion is announced, and its addition is not.
		r.write(r.Delete, labelled, nil)
		r.eventually(func() error {
			events := slices.DeleteFunc(slices.Clone(r.events()), func(e mdb.Event) bool { return e.Entry == nil || e.Entry.Port != r.b })
			return unless(len(events) == 1 && events[0].Deleted, "the events are %v", events)
		})
	})
}

func TestOnlyTemporaryEntriesEndByThemselves(t *testing.T) {
	onBoth(t, nil, func(r *rig) {
		r.snoop(true)
		permanent, onDisabled, expiring := r.entry(r.a, 0, group), r.entry(r.a, 0, otherGroup), r.entry(r.b, 0, group)
		permanent.Permanent = true
		r.write(r.Add, onDisabled, nil)
		r.set(0, func(s *mdb.Settings) { s.MembershipInterval = 100 * time.Millisecond })
		r.write(r.Add, permanent, nil)
		r.write(r.Add, expiring, nil)
		r.eventually(func() error { return r.has(expiring, false) })
		r.must(r.has(onDisabled, true))
		r.disable(r.a)
		r.must(r.has(onDisabled, false))
		r.write(r.Add, onDisabled, unix.EINVAL)
		r.must(r.has(permanent, true))
	})
}

func TestAFullTableTurnsSnoopingOff(t *testing.T) {
	onBoth(t, nil, func(r *rig) {
		r.set(0, func(s *mdb.Settings) { s.Snooping, s.HashMax = true, 16 })
		for next := group; r.settings(0).Snooping; next = next.Next() {
			r.must(unless(next.As4()[3] < 20, "the table takes more than its size"))
			r.Add(r.entry(r.a, 0, next))
			failures, err := r.Commit()
			r.must(err)
			r.must(unless(len(failures) == 0 == r.settings(0).Snooping, "the failures are %v", failures))
		}
	})
}

func TestASpecificQueryCutsTemporaryEntriesShort(t *testing.T) {
	onBoth(t, nil, func(r *rig) {
		r.snoop(true)
		r.write(r.Add, r.entry(r.a, 0, group), nil)
		r.write(r.Add, r.entry(r.a, 0, otherGroup), nil)
		r.inject(r.c, 0, r.frame(wire.Message{Type: wire.Query, Version: wire.IGMPv2, Group: group, MaxResponse: 100 * time.Millisecond}))
		r.eventually(func() error { return r.has(r.entry(r.a, 0, group), false) })
		r.must(r.has(r.entry(r.a, 0, otherGroup), true))
	})
}

func TestTheKernelPrunesOnlyWhileItKnowsAQuerier(t *testing.T) {
	onBoth(t, nil, func(r *rig) {
		r.attach()
		r.snoop(true)
		r.write(r.Add, r.entry(r.a, 0, group), nil)
		r.write(r.Add, r.entry(r.b, 0, group6), nil)
		r.must(r.reaches(0, group, r.a, r.b))
		r.prune(0, wire.IPv4)
		r.must(r.reaches(0, group, r.a))
		r.must(r.reaches(0, netip.MustParseAddr("224.0.0.5"), r.a, r.b))
		r.must(r.reaches(0, group6, r.a, r.b))
		r.must(unless(len(r.sent(r.a)) == 0, "the shown query left by a port"))
		queriers := r.read(dataplane.Queriers).Queriers
		r.must(unless(len(queriers) == 1 && queriers[0].Address == addressOf(wire.IPv4) && queriers[0].Port == r.box, "the queriers are %v", queriers))
		r.prune(0, wire.IPv6)
		r.must(r.reaches(0, group6, r.b))

		// The querier outlasts turning snooping off and on, and only a short-lived winner ends it.
		r.snoop(false)
		r.must(r.reaches(0, otherGroup, r.a, r.b))
		r.snoop(true)
		r.must(r.reaches(0, otherGroup))
		r.set(0, func(s *mdb.Settings) { s.QuerierInterval = 20 * time.Millisecond })
		r.must(r.ShowQuery(ports.Frame{Data: r.frame(wire.Message{Type: wire.Query, Source: netip.IPv4Unspecified(), MaxResponse: time.Second})}))
		r.eventually(func() error { return r.reaches(0, otherGroup, r.a, r.b) })
	})
}

func TestRouterModes(t *testing.T) {
	onBoth(t, nil, func(r *rig) {
		r.attach()
		r.snoop(true)
		r.prune(0, wire.IPv4)
		r.prune(0, wire.IPv6)
		r.setRouter(r.box, 0, mdb.RouterTemporary, unix.EINVAL)
		r.setRouter(r.a, 0, mdb.RouterTemporary, nil)
		r.setRouter(r.b, 0, mdb.RouterPermanent, nil)
		r.must(r.reaches(0, group, r.a, r.b))
		r.must(r.reaches(0, group6, r.a, r.b))
		topology := r.read(dataplane.Topology).Topology
		r.must(unless(topology.Port(r.a).Router == mdb.RouterAuto && topology.Port(r.b).Router == mdb.RouterPermanent, "the ports are %+v", topology.Ports))
		r.setRouter(r.b, 0, mdb.RouterAuto, nil)
		r.must(r.routersAre(r.a))

		// A repetition restarts the timer, and its end is announced.
		r.set(0, func(s *mdb.Settings) { s.QuerierInterval = 100 * time.Millisecond })
		r.setRouter(r.a, 0, mdb.RouterTemporary, nil)
		r.eventually(func() error {
			ended := func(e mdb.Event) bool { return e.Deleted && e.Router != nil && e.Router.Port == r.a }
			return unless(slices.ContainsFunc(r.events(), ended), "no event has ended the router port")
		})
		r.must(r.routersAre())
	})
}

func TestOnlyAChangeOfModeEndsTheKernelsOwnRouterPort(t *testing.T) {
	onBoth(t, nil, func(r *rig) {
		r.snoop(true)
		r.inject(r.a, 0, r.query(wire.IPv4))
		r.setRouter(r.a, 0, mdb.RouterAuto, nil)
		r.must(r.routersAre(r.a))
		r.setRouter(r.a, 0, mdb.RouterTemporary, nil)
		r.setRouter(r.a, 0, mdb.RouterAuto, nil)
		r.must(r.routersAre())
	})
}

var twoVLANs = []uint16{10, 20}

func TestAnEntryWithoutAVLANLandsInAll(t *testing.T) {
	onBoth(t, twoVLANs, func(r *rig) {
		r.snoop(true)
		r.write(r.Add, r.entry(r.a, 0, group), nil)
		r.must(r.has(r.entry(r.a, 10, group), true))
		r.must(r.has(r.entry(r.a, 20, group), true))

		// Turning per-VLAN snooping on empties the table.
		r.set(0, func(s *mdb.Settings) { s.VLANSnooping = true })
		r.must(r.has(r.entry(r.a, 10, group), false))
	})
}

func TestAVLANHearsAShownQueryOnlyWhileTheBoxIsAMember(t *testing.T) {
	onBoth(t, twoVLANs, func(r *rig) {
		r.attach()
		r.set(0, func(s *mdb.Settings) { s.Snooping, s.VLANSnooping = true, true })
		r.must(r.ShowQuery(ports.Frame{Data: r.query(wire.IPv4), Tag: tagOf(10)}))
		r.must(unless(len(r.read(dataplane.Queriers).Queriers) == 0, "the query was heard"))
		r.must(r.JoinVLAN(10))
		r.must(unless(errors.Is(r.JoinVLAN(10), unix.EEXIST), "a second join is not refused"))
		r.prune(10, wire.IPv4)
		r.must(r.LeaveVLAN(10))
		r.must(r.LeaveVLAN(10))
		r.must(unless(len(r.read(dataplane.Topology).Topology.VLANs) == 1, "the box is still a member"))
		r.must(r.reaches(10, group))
		r.must(r.reaches(20, group, r.a, r.b))

		r.write(r.Add, r.entry(r.a, 10, group), nil)
		r.setRouter(r.b, 20, mdb.RouterTemporary, nil)
		r.must(r.reaches(10, group, r.a))
		r.setRouter(r.b, 10, mdb.RouterTemporary, nil)
		r.must(r.reaches(10, group, r.a, r.b))
		r.setRouter(r.b, 30, mdb.RouterTemporary, unix.ENOENT)
	})
}

func TestWithoutPerVLANSnoopingOneQuerierPrunesAll(t *testing.T) {
	onBoth(t, twoVLANs, func(r *rig) {
		r.snoop(true)
		r.inject(r.a, 10, r.query(wire.IPv4))
		r.eventually(func() error { return r.reaches(20, group, r.a) })
		vlans := r.read(dataplane.StationVLANs).StationVLANs
		r.must(unless(slices.Contains(vlans, 10), "stations are in the VLANs %v", vlans))
	})
}

func TestEachVLANHasItsOwnSettings(t *testing.T) {
	onBoth(t, twoVLANs, func(r *rig) {
		usual := mdb.Settings{Snooping: true, IGMPVersion: 2, MLDVersion: 1, MembershipInterval: 260 * time.Second, QuerierInterval: 255 * time.Second}
		r.set(10, func(s *mdb.Settings) { s.QuerierInterval = time.Minute })
		r.must(unless(r.settings(10).QuerierInterval == time.Minute && r.settings(20) == usual, "the settings are %+v", r.read(dataplane.Settings).Settings))
		err := r.ChangeSettings(30, usual, r.settings(10))
		r.must(unless(errors.Is(err, unix.ENOENT), "changing a missing VLAN ends in %v", err))
	})
}
