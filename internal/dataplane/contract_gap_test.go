package dataplane_test

import (
	"bytes"
	"net/netip"
	"testing"
	"time"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/wire"
)

// inherit has a successor take a port over from the rig's programs.
func (r *rig) inherit(next *rig, port int) (attachment plan.Attachment, unbroken bool) {
	r.Helper()
	next.slowly(func(done func(error)) {
		next.Inherit(port, r.ProgramIDs(), func(a plan.Attachment, all bool) {
			attachment, unbroken = a, all
			done(nil)
		})
	})
	return attachment, unbroken
}

func (r *rig) changeOfSources(kind wire.RecordType, group netip.Addr) []byte {
	records := []wire.Record{
		{Type: wire.BlockOldSources, Group: otherGroup, Sources: []netip.Addr{source, otherSource}},
		{Type: kind, Group: group, Sources: []netip.Addr{otherSource}},
	}
	return r.frame(wire.Message{Type: wire.Report, Records: records})
}

func TestInTheGapTheRulesHoldUntilAPortJoins(t *testing.T) {
	onBoth(t, nil, func(r *rig) {
		r.own(time.Hour)
		r.attach()
		for _, port := range []int{r.a, r.b} {
			r.must(r.SetMembersOnly(port, 0, wire.IPv4, true))
			r.must(r.SetMembersOnly(port, 0, wire.IPv6, true))
		}
		r.release()
		r.lease(0)
		r.must(r.reaches(0, group))

		r.inject(r.a, 0, r.changeOfSources(wire.ModeIsInclude, group))
		r.must(r.reaches(0, group))
		r.inject(r.a, 0, r.changeOfSources(wire.AllowNewSources, group))
		r.must(r.reachesFrom(otherSource, 0, group, r.a))
		r.must(r.reachesFrom(source, 0, group))
		r.inject(r.a, 0, r.changeOfSources(wire.ChangeToExclude, group))
		r.must(r.reachesFrom(source, 0, group, r.a))
		r.must(r.reaches(0, otherGroup))
		r.inject(r.b, 0, r.report(group6))
		r.must(r.reaches(0, group6, r.b))
	})
}

func TestNothingIsHiddenOnceTheOwnerHasGone(t *testing.T) {
	onBoth(t, nil, func(r *rig) {
		r.own(time.Hour)
		r.attach()
		r.snoop(true)
		r.inject(r.a, 0, r.report(group))
		r.must(r.has(r.entry(r.a, 0, group), false))
		r.release()
		r.inject(r.a, 0, r.report(group))
		r.must(r.has(r.entry(r.a, 0, group), true))
	})
}

func TestAnOwnerThatHungGetsNoGrace(t *testing.T) {
	onBoth(t, nil, func(r *rig) {
		r.own(time.Hour)
		r.attach()
		r.must(r.SetMembersOnly(r.a, 0, wire.IPv4, true))
		r.lease(0)
		r.eventually(func() error { return r.reaches(0, group, r.a, r.b) })
		r.release()
		r.must(r.reaches(0, group, r.a, r.b))
		_, unbroken := r.inherit(r.successor(), r.a)
		r.must(unless(!unbroken, "the port passes for unbroken"))
	})
}

func testRecall(r *rig, vlan uint16) {
	r.own(time.Hour)
	r.attach()
	r.configure(r.b, bpf.PortConfig{Transparent: true})
	r.inject(r.a, vlan, r.report(otherGroup))
	r.release()
	missed := [][]byte{r.report(group), r.query(wire.IPv6), r.changeOfSources(wire.AllowNewSources, group)}
	for _, frame := range missed {
		r.inject(r.a, vlan, frame)
	}
	next, sent := r.successor(), len(r.sent(r.c))
	attachment, unbroken := r.inherit(next, r.a)
	r.must(unless(attachment == plan.Attached && unbroken, "the port is %v, and unbroken: %v", attachment, unbroken))
	heard := next.heard(r.a)
	r.must(unless(len(heard) == len(missed) && len(r.sent(r.c)) == sent, "%d frames were recalled, and %d crossed the bridge", len(heard), len(r.sent(r.c))-sent))
	for i, frame := range heard {
		r.must(unless(bytes.Equal(frame.Data, missed[i]) && frame.Tag == tagOf(vlan), "frame %d is %v", i, frame))
	}

	_, unbroken = r.inherit(next, r.b)
	r.must(unless(!unbroken, "a port that the kernel snooped on passes for unbroken"))
	r.hook(r.c, plan.RestoringHook)
	attachment, _ = r.inherit(next, r.c)
	r.must(unless(attachment == plan.Pending, "a port that lacks a program is inherited"))
}

func TestASuccessorHearsTheFramesOfTheGap(t *testing.T) {
	onBoth(t, nil, func(r *rig) { testRecall(r, 0) })
}

func TestRecalledFramesKeepTheirVLAN(t *testing.T) {
	onBoth(t, twoVLANs, func(r *rig) { testRecall(r, 20) })
}

func TestAPortWithTooManyMissedFramesIsBroken(t *testing.T) {
	t.Parallel()
	r := newLinux(t, nil).rig
	r.own(time.Hour)
	r.attach()
	r.release()
	for range 256 {
		r.inject(r.a, 0, r.report(group))
		r.inject(r.b, 0, r.report(group))
	}
	r.inject(r.b, 0, r.report(group))
	next := r.successor()
	_, atLimit := r.inherit(next, r.a)
	_, pastLimit := r.inherit(next, r.b)
	r.must(unless(atLimit && !pastLimit, "unbroken at the limit: %v, and past it: %v", atLimit, pastLimit))
}
