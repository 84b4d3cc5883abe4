package dataplane_test

import (
	"bytes"
	"errors"
	"io/fs"
	"net/netip"
	"testing"
	"time"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/internal/undo"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/wire"
)

func TestAChangeOfSettingsWritesOnlyWhatDiffers(t *testing.T) {
	onBoth(t, nil, func(r *rig) {
		old := r.settings(0)
		want := mdb.Settings{HashMax: 4096, IGMPVersion: 2, MLDVersion: 1, MembershipInterval: 260 * time.Second, QuerierInterval: 255 * time.Second}
		r.must(unless(old == want, "a new bridge has %+v", old))
		r.snoop(true)
		want.HashMax = 8192
		r.must(r.ChangeSettings(0, old, want))
		want.Snooping = true
		r.must(unless(r.settings(0) == want, "the settings are %+v", r.settings(0)))
	})
}

func TestReportsAreHiddenOnlyUnderTheLease(t *testing.T) {
	onBoth(t, nil, func(r *rig) {
		r.attach()
		r.snoop(true)
		r.inject(r.a, 0, r.report(group))
		r.must(r.has(r.entry(r.a, 0, group), false))
		heard := r.heard(r.a)
		r.must(unless(len(heard) == 1 && bytes.Equal(heard[0].Data, r.report(group)), "the socket has %v", heard))
		r.must(unless(len(r.sent(r.b)) == 0, "the report crossed the bridge"))

		r.configure(r.b, bpf.PortConfig{Transparent: true})
		r.inject(r.b, 0, r.report(group))
		r.must(r.has(r.entry(r.b, 0, group), true))

		r.lease(0)
		r.eventually(func() error {
			r.inject(r.a, 0, r.report(group))
			return r.has(r.entry(r.a, 0, group), true)
		})
	})
}

func TestAGuardKeepsGeneralQueriesOut(t *testing.T) {
	onBoth(t, nil, func(r *rig) {
		r.attach()
		r.snoop(true)
		r.configure(r.a, bpf.PortConfig{}, 0)
		r.inject(r.a, 0, r.query(wire.IPv4))
		r.must(r.routersAre())
		r.configure(r.a, bpf.PortConfig{})
		r.inject(r.a, 0, r.query(wire.IPv4))
		r.must(r.routersAre(r.a))
		r.must(unless(len(r.sent(r.b)) == 1, "%d queries crossed the bridge, want 1", len(r.sent(r.b))))
	})
}

func TestRulesNarrowOnlyUnderTheLease(t *testing.T) {
	onBoth(t, nil, func(r *rig) {
		r.attach()
		key := bpf.Key{Port: r.a, Group: group}
		r.must(r.SetRule(key, bpf.Rule{Include: true, Sources: []netip.Addr{source}}))
		r.must(r.SetRule(bpf.Key{Port: r.b, Group: group}, bpf.Rule{Sources: []netip.Addr{source}}))
		r.must(r.reachesFrom(source, 0, group, r.a))
		r.must(r.reachesFrom(otherSource, 0, group, r.b))

		r.must(r.SetMembersOnly(r.a, 0, wire.IPv4, true))
		r.must(r.reaches(0, otherGroup, r.b))
		r.must(r.reaches(0, group6, r.a, r.b))
		r.must(r.reaches(0, netip.MustParseAddr("224.0.0.5"), r.a, r.b))
		r.must(r.DeleteRule(key))
		r.must(r.reachesFrom(source, 0, group))
		r.must(r.ClearRules(r.a, 0, wire.IPv4))
		r.must(r.reachesFrom(source, 0, group, r.a))

		r.lease(0)
		r.eventually(func() error { return r.reachesFrom(source, 0, group, r.a, r.b) })
	})
}

func TestTheFloodListPassesAPruningBridge(t *testing.T) {
	onBoth(t, nil, func(r *rig) {
		r.attach()
		r.snoop(true)
		r.prune(0, wire.IPv4)
		r.must(r.SetFlood(bpf.FloodPolicy{Groups: []netip.Prefix{netip.PrefixFrom(group, 32)}, Unregistered: true}, nil))
		r.must(r.reaches(0, otherGroup, r.a, r.b))
		r.must(r.SetRegistered(plan.VLANGroup{Group: otherGroup}, true))
		r.must(r.reaches(0, otherGroup))
		r.must(r.SetRegistered(plan.VLANGroup{Group: otherGroup}, false))

		// With true MACs it takes a router port, whose member filter spares the list.
		r.configure(r.c, bpf.PortConfig{TrueMACs: true})
		r.setRouter(r.a, 0, mdb.RouterPermanent, nil)
		r.must(r.SetMembersOnly(r.a, 0, wire.IPv4, true))
		r.must(r.reaches(0, group, r.a))
		r.setRouter(r.a, 0, mdb.RouterAuto, nil)
		r.configure(r.c, bpf.PortConfig{})

		// Only the list outlasts the lease, and it ends with the ingress program.
		r.lease(0)
		r.eventually(func() error { return r.reaches(0, otherGroup) })
		r.must(r.reaches(0, group, r.a, r.b))
		r.hook(r.c, plan.RestoringHook)
		r.must(r.reaches(0, group))
	})
}

func TestBarePortsServeLikeCoveredOnes(t *testing.T) {
	onBoth(t, nil, func(r *rig) {
		r.configure(r.box, bpf.PortConfig{Disguise: true, BareMTU: 1500})
		for _, index := range []int{r.a, r.b, r.c} {
			r.configure(index, bpf.PortConfig{Disguise: true, Bare: true})
			r.hook(index, plan.BothHooks)
		}
		r.hook(r.box, plan.BothHooks)
		r.lease(time.Hour)
		r.snoop(true)
		r.prune(0, wire.IPv4)
		r.must(unless(len(r.sent(r.a)) == 0, "the shown query left by a port"))
		r.must(r.SetFlood(bpf.FloodPolicy{Groups: []netip.Prefix{netip.PrefixFrom(otherGroup, 32)}}, nil))
		r.must(r.reaches(0, otherGroup, r.a, r.b))

		r.write(r.Add, r.entry(r.a, 0, group), nil)
		r.must(r.SetRule(bpf.Key{Port: r.a, Group: group}, bpf.Rule{Include: true, Sources: []netip.Addr{source}}))
		found := r.read(dataplane.Attachments | dataplane.Upkeep).Attachments
		r.must(unless(found[r.a] == plan.Attached && found[r.b] == plan.Attached, "the attachments are %v", found))
		r.must(r.reachesFrom(source, 0, group, r.a))
		r.must(r.reachesFrom(otherSource, 0, group))
	})
}

func TestAClosedPortStaysClosedUntilItsHooksGo(t *testing.T) {
	onBoth(t, nil, func(r *rig) {
		r.attach()
		r.lease(0)
		r.configure(r.a, bpf.PortConfig{Closure: bpf.ClosedToPorts})
		r.hook(r.a, plan.RestoringHook)
		r.must(r.reaches(0, group, r.b))
		found := r.read(dataplane.Attachments).Attachments
		r.must(unless(len(found) == 4 && found[r.a] == plan.Pending && found[r.b] == plan.Attached, "the attachments are %v", found))
		r.hook(r.a, plan.NoHooks)
		r.must(r.reaches(0, group, r.a, r.b))
	})
}

func testFrames(r *rig, vlan uint16) {
	r.attach()
	frames := [][]byte{r.report(group), r.report(otherGroup)}
	for _, frame := range frames {
		r.Queue(r.a, ports.Frame{Data: frame, Tag: tagOf(vlan)})
	}
	r.Send()
	sent := r.sent(r.a)
	r.must(unless(len(sent) == 2 && len(r.sent(r.b)) == 0 && r.Unsent(r.a) == 0, "the port has sent %v", sent))
	for i, frame := range sent {
		r.must(unless(bytes.Equal(frame.Data, frames[i]) && frame.Tag == tagOf(vlan), "frame %d is %v", i, frame))
	}
	r.inject(r.b, vlan, frames[0])
	heard := r.heard(r.b)
	r.must(unless(len(r.heard(r.a)) == 0 && len(heard) == 1 && heard[0].Tag == tagOf(vlan), "the socket has %v", heard))
}

func TestFramesKeepTheirPortAndOrder(t *testing.T) {
	onBoth(t, nil, func(r *rig) { testFrames(r, 0) })
}

func TestFramesKeepTheirVLAN(t *testing.T) {
	onBoth(t, twoVLANs, func(r *rig) { testFrames(r, 20) })
}

func TestTheFDBLearnsNothingFromHiddenFramesOrRenewals(t *testing.T) {
	onBoth(t, nil, func(r *rig) {
		r.attach()
		isOn := func(want int) {
			r.Helper()
			port, _, err := r.Locate(0, station)
			r.must(err)
			authorized, err := r.Authorized(r.a, 0, station)
			r.must(err)
			r.must(unless(port == want && authorized == (want == r.a), "the station is on port %d, and authorized on a: %v", port, authorized))
		}
		r.inject(r.a, 0, r.report(group))
		r.must(r.Renew(r.a, 0, station))
		isOn(0)
		r.inject(r.a, 0, r.query(wire.IPv4))
		r.must(r.Renew(r.b, 0, station))
		isOn(r.a)
	})
}

func TestFiles(t *testing.T) {
	onBoth(t, nil, func(r *rig) {
		r.must(unless(errors.Is(r.files.Append("one", []byte("x")), fs.ErrNotExist), "a missing file can be added to"))
		r.must(r.files.Replace("one", []byte("a")))
		r.must(r.files.Append("one", []byte("b")))
		r.must(r.files.Rename("one", "two"))
		text, err := undo.ReadFile(r.files, "two")
		r.must(unless(err == nil && string(text) == "ab", "the file has %q: %v", text, err))
		r.must(r.files.Remove("one"))
		r.must(r.files.Remove("two"))
		_, err = undo.ReadFile(r.files, "two")
		r.must(unless(errors.Is(err, fs.ErrNotExist), "reading a removed file ends in %v", err))
	})
}

// After a netlink overrun, the bridge to which a port has moved may hear of it before the one that it left.
func TestAPortThatChangedBridgeIsNoLongerTheOldOnes(t *testing.T) {
	t.Parallel()
	l := newLinux(t, nil)
	old, next := l.rig, *l.rig
	old.attach()
	other := l.sw.Bridge("br1")
	for _, name := range portNames {
		other.AddPort(name)
	}
	next.box = other.Index(other.Name)
	next.claim(l, other.Name)
	next.attach()
	key := bpf.Key{Port: next.a, Group: group}
	next.must(next.SetRule(key, bpf.Rule{Sources: []netip.Addr{source}}))
	next.eventually(func() error { return next.reaches(0, group, next.b) })

	for i, late := range []func(){
		func() { old.configure(old.b, bpf.PortConfig{Closure: bpf.ClosedToAll}) },
		func() { old.must(old.SetMembersOnly(old.b, 0, wire.IPv4, true)) },
		func() { old.must(old.SetRule(key, bpf.Rule{})) },
		func() { old.must(old.DeleteRule(key)) },
		func() { old.must(old.ClearRules(old.a, 0, wire.IPv4)) },
		func() { old.hook(old.a, plan.NoHooks) },
	} {
		late()
		if err := next.reaches(0, group, next.b); err != nil {
			t.Fatalf("after the old bridge's write %d: %v", i, err)
		}
	}
	old.setRouter(old.b, 0, mdb.RouterPermanent, nil)
	next.must(unless(other.GetPort("b", lab.PortRouter) == uint64(mdb.RouterAuto), "the old bridge has set the port's router mode"))
}
