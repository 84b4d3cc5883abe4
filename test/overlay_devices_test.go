package test

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// This file tests the kinds of VXLAN device, and those that snoopd leaves alone.

// holdsOnly reports an error unless the VXLAN device's own MDB is these lines.
func (m *vtep) holdsOnly(want ...string) error {
	if got := m.remoteEntries(); !slices.Equal(got, want) {
		return fmt.Errorf("the VXLAN device of %s holds %q, want %q", m, got, want)
	}
	return nil
}

func TestAnOverlayIsPrunedWhateverItsRemoteEndsLookLike(t *testing.T) {
	t.Parallel()
	for name, build := range map[string]func(*fabric){
		"IPv6_underlay": func(f *fabric) {
			f.carrier = wire.IPv6
			for range 4 {
				f.add()
			}
		},
		"own_port_and_VNI": func(f *fabric) {
			f.add()
			f.mesh(f.machine(usualVNI, 8472))
			f.mesh(f.machine(200, usualUDP))
			f.mesh(f.machine(300, 4790))
		},
		"remote_option": func(f *fabric) {
			b := f.machine(usualVNI, usualUDP)
			a := f.machine(usualVNI, usualUDP, "remote", b.address.String())
			b.floodTo("append", a)
			f.machines[0], f.machines[1] = a, b
			f.add()
			f.add()
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFabric(t)
			needVXLANMDB(t)
			build(f)
			a := f.machines[0]
			f.run(a)
			f.awaitPruning()
			for i, m := range f.without(a) {
				tv := m.guest("tv")
				m.join(tv, uint16(1+i))
				f.await(a.source, uint16(1+i), only(m), tv)
			}
		})
	}
}

// The kernel's entries name a remote end by its address alone.
func TestTwoRemoteEndsAtOneAddressAreBothServed(t *testing.T) {
	f, a, b, _, _ := fourMachines(t)
	second := b.Bridge.Bridge("br1")
	b.ipIn(b.Namespace, fmt.Sprintf("link add vx1 type vxlan id 200 dstport %d", usualUDP))
	second.AddPort("vx1")
	b.tool("bridge", "fdb", "append", floodingMAC, "dev", "vx1", "self", "dst", a.address.String(), "vni", fmt.Sprint(usualVNI))
	a.tool("bridge", "fdb", "append", floodingMAC, "dev", vxlanPort, "self", "dst", b.address.String(), "vni", "200")
	tv, phone := b.guest("tv"), second.Host("phone")
	a.guest("idle")
	f.run(a)
	b.join(tv, 1)
	b.join(phone, 1)
	a.await(a.source, unjoined)
	a.await(a.source, 1, tv, phone)
	labtest.Consistently(t, labtest.Scale(2*time.Second), func() error { return served(a.source, 1, tv, phone) })
}

func TestAnOverlayThatIsNotSnoopdsToPruneIsLeftAlone(t *testing.T) {
	f := newFabric(t)
	needVXLANMDB(t)
	unwilling, owned, deaf, evpn, far := f.add(), f.add(), f.add("nolearning"), f.add(), f.add()
	tv := far.guest("tv")
	for _, family := range siteFamilies {
		owned.must(addRemoteEntry(owned.Namespace, labtest.Group(family, 2), deaf.address))
	}
	theirs := owned.remoteEntries()
	evpn.tool("bridge", "fdb", "add", "02:00:00:aa:00:01", "dev", vxlanPort, "self", "dst", far.address.String(), "extern_learn", "dynamic")
	unwilling.run(`overlay = "flood"`) // first, so that it is the querier
	f.run(owned, deaf, evpn)
	far.join(tv, 1)
	far.join(tv, 2)
	for _, m := range f.without(far) {
		m.guest("idle")
		m.await(m.source, unjoined)
	}
	untouched := func() (err error) {
		for _, m := range f.without(far) {
			err = errors.Join(err, f.costs(m.source, 1, f.without(m), tv))
		}
		return errors.Join(err, f.costs(owned.source, 2, only(deaf)))
	}
	owned.eventually(untouched)
	f.hold(labtest.Scale(2*time.Second), untouched)
	owned.snoopd.stop()
	owned.must(owned.holdsOnly(theirs...), deaf.holdsOnly(), evpn.holdsOnly(), unwilling.holdsOnly())

	t.Log("a reload turns pruning on and off")
	unwilling.snoopd.reloadWith(unwilling.config(briskAnswers))
	f.await(unwilling.source, 1, only(far), tv)
	unwilling.snoopd.reloadWith(unwilling.config(briskAnswers, `overlay = "flood"`))
	f.await(unwilling.source, 1, f.without(unwilling), tv)
	unwilling.eventually(func() error { return unwilling.holdsOnly() })
}

func TestSnoopdGivesWayToAControlPlaneThatComesLater(t *testing.T) {
	f, a, b, c, d := fourMachines(t)
	tv := b.guest("tv")
	f.run(a)
	b.join(tv, 1)
	f.awaitPruning()
	f.await(a.source, 1, only(b), tv)
	group := netip.MustParseAddr("239.7.7.7")
	a.must(addRemoteEntry(a.Namespace, group, c.address))
	f.await(a.source, 1, only(b, c, d), tv)
	a.eventually(func() error {
		if left := a.remoteEntries(); len(left) != 1 {
			return fmt.Errorf("want the entry for %v alone, got %q", group, left)
		}
		return nil
	})
}
