package test

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/wire"
)

// This file tests who gets a copy in an overlay.

func leave(listeners [2]*lab.Listener) {
	for _, listener := range listeners {
		listener.Leave()
	}
}

// olderGuest adds a host that speaks IGMPv2 and MLDv1.
func (m *vtep) olderGuest(port string) *lab.Host {
	h := m.guest(port)
	h.ForceVersion(wire.IPv4, wire.IGMPv2)
	h.ForceVersion(wire.IPv6, wire.MLDv1)
	return h
}

// awaitOneQuerier waits until the machines have settled on one stand-in in each family.
func (f *fabric) awaitOneQuerier() {
	f.t.Helper()
	labtest.Eventually(f.t, labtest.Patience, func() error {
		standIns := map[view.Family]int{}
		for _, m := range f.machines {
			for _, q := range show[view.Querier](m.snoopd, "queriers") {
				if q.Self {
					standIns[q.Family]++
				}
			}
		}
		if standIns["ipv4"] != 1 || standIns["ipv6"] != 1 {
			return fmt.Errorf("the stand-in queriers number %v", standIns)
		}
		return nil
	})
}

func TestAStreamCostsOneCopyForEachRemoteEndThatListens(t *testing.T) {
	f, a, b, c, d := fourMachines(t)
	tv := map[*vtep]*lab.Host{a: a.guest("tv"), b: b.guest("tv"), c: c.guest("tv"), d: d.guest("tv")}
	b.joinQuietly(tv[b], 9)
	for _, m := range f.machines {
		m.run(tomlScaled("query_interval", 2*time.Second))
	}
	f.awaitOneQuerier()
	f.awaitPruning()
	f.await(a.source, 9, only(b), tv[b])

	t.Log("from every machine to every other, one of them being the querier")
	for i, m := range f.machines {
		m.join(tv[m], uint16(10+i))
		for _, sender := range f.without(m) {
			f.await(sender.source, uint16(10+i), only(m), tv[m])
		}
		f.await(m.source, uint16(10+i), nil, tv[m])
	}

	t.Log("a second listener costs a copy only at another remote end")
	phone := b.guest("phone")
	first, second := b.join(tv[b], 1), b.join(phone, 1)
	f.await(a.source, 1, only(b), tv[b], phone)
	third := c.join(tv[c], 1)
	f.await(a.source, 1, only(b, c), tv[b], phone, tv[c])
	f.keep(briskLifetime, a.source, 1, only(b, c), tv[b], phone, tv[c])

	t.Log("the last leave at a remote end stops its copy")
	leave(first)
	leave(third)
	f.await(a.source, 1, only(b), phone)
	f.await(d.source, 1, only(b), phone)
	leave(second)
	f.await(a.source, 1, nil)
}

func TestALeaveEndsTheCopyToItsRemoteEndLongBeforeTheMembershipWould(t *testing.T) {
	f, a, b, c, d := fourMachines(t)
	listeners := []*lab.Host{b.guest("tv"), c.olderGuest("tv"), d.guest("tv")}
	f.run(a, b, c, d)
	f.awaitPruning()
	newer, older := b.join(listeners[0], 1), c.join(listeners[1], 1)
	d.join(listeners[2], 1)
	f.await(a.source, 1, only(b, c, d), listeners...)
	leave(newer)
	f.await(a.source, 1, only(c, d), listeners[1:]...)
	leave(older)
	f.await(a.source, 1, only(d), listeners[2])

	t.Log("source-specific joins")
	for _, family := range siteFamilies {
		flow := lab.Flow{Group: labtest.SSMGroup(family, 1)}
		listener := listeners[0].JoinInclude(flow.Group, a.source.Address(family))
		a.eventually(func() error { return f.copies(a.source, flow, only(b), listeners[0]) })
		listener.Leave()
		a.eventually(func() error { return f.copies(a.source, flow, nil) })
	}
}

func TestOlderListenersAtSeveralRemoteEndsDoNotSilenceEachOther(t *testing.T) {
	f, a, b, c, d := fourMachines(t)
	listeners := []*lab.Host{b.olderGuest("tv"), c.olderGuest("tv"), a.olderGuest("tv")}
	b.joinQuietly(listeners[0], 1)
	for _, m := range f.machines {
		m.run(tomlScaled("query_interval", 2*time.Second))
	}
	f.awaitOneQuerier()
	f.awaitPruning()
	second := c.join(listeners[1], 1)
	a.join(listeners[2], 1)
	f.await(a.source, 1, only(b, c), listeners...)
	f.await(d.source, 1, only(a, b, c), listeners...)
	f.hold(2*briskLifetime, func() error {
		return errors.Join(f.costs(a.source, 1, only(b, c), listeners...), f.costs(d.source, 1, only(a, b, c), listeners...))
	})
	leave(second)
	f.await(d.source, 1, only(a, b), listeners[0], listeners[2])
}

func TestARemoteEndWithARouterGetsEveryGroup(t *testing.T) {
	f, a, b, c, d := fourMachines(t)
	querier, advertiser, tv := b.query(b.guest("wan")), c.guest("wan"), d.guest("tv")
	f.run(b, c, d, a) // the querier's next query is two minutes away
	f.awaitPruning(b)
	f.await(a.source, unjoined, only(b), querier)
	d.join(tv, 1)
	f.await(a.source, 1, only(b, d), querier, tv)
	f.await(querier, 1, only(d), tv)
	b.hears(querier, reportsFor(1).from(tv.MAC))

	var routers []*lab.Router
	for _, family := range siteFamilies {
		routers = append(routers, advertiser.Advertiser(wire.Message{Family: family, AdvertisementInterval: 4 * time.Second}))
	}
	f.await(a.source, unjoined, only(b, c), querier, advertiser)
	f.await(a.source, 1, only(b, c, d), querier, advertiser, tv)
	for _, router := range routers {
		router.Terminate()
	}
	f.await(a.source, 1, only(b, d), querier, tv)
}

func TestWhatARemoteEndIsConfiguredToGetReachesIt(t *testing.T) {
	f, a, b, c, d := fourMachines(t)
	recorder, display := b.guest("recorder"), c.guest("display")
	b.run(tomlPort("recorder", `router = "always"`))
	c.run(tomlStatic(labtest.Group(wire.IPv4, 1), "display"), tomlStatic(labtest.Group(wire.IPv6, 1), "display"))
	f.run(d, a)
	f.awaitPruning(b)
	f.await(a.source, unjoined, only(b), recorder)
	f.await(a.source, 1, only(b, c), recorder, display)

	b.snoopd.reloadWith(b.config(briskAnswers))
	f.await(a.source, 1, only(c), display)
	c.snoopd.reloadWith(c.config(briskAnswers))
	f.await(a.source, 1, nil)
}

func TestTheFloodListAndControlMessagesGoToEveryRemoteEnd(t *testing.T) {
	f, a, b, c, d := fourMachines(t)
	tv, far := b.guest("tv"), []*lab.Host{b.guest("idle"), c.guest("idle"), d.guest("idle")}
	f.run(a, b)
	f.awaitPruning()
	b.join(tv, 1)
	f.await(a.source, 1, only(b), tv)
	for _, group := range listedGroups {
		b.must(f.copies(a.source, lab.Flow{Group: group}, only(b, c, d), far...))
	}

	// Both are addressed to the group, whose data goes to b alone.
	for _, family := range siteFamilies {
		group := labtest.Group(family, 1)
		a.source.Send(wire.Message{Type: wire.Query, Group: group, MaxResponse: time.Second})
		a.source.Send(olderReport(group))
	}
	for _, h := range far[1:] {
		a.hears(h, reportsFor(1).from(a.source.MAC))
		a.hears(h, frameKind{"specific query", func(f lab.Frame) bool { return f.Type == wire.Query && f.Group.IsValid() }}.from(a.source.MAC))
	}
}

func TestRemoteEndsWithoutSnoopdLoseNothing(t *testing.T) {
	f, a, b, off, kernel := fourMachines(t)
	kernel.Set(lab.Snooping, 1)
	tv := map[*vtep]*lab.Host{b: b.guest("tv"), off: off.guest("tv"), kernel: kernel.guest("tv")}
	older := []*lab.Host{a.olderGuest("old"), b.olderGuest("old"), off.olderGuest("old"), kernel.olderGuest("old")}
	off.joinQuietly(tv[off], 1)
	kernel.joinQuietly(tv[kernel], 2)
	a.run(tomlScaled("query_interval", 2*time.Second))
	b.run(tomlScaled("query_interval", 2*time.Second))
	f.awaitPruning()
	b.join(tv[b], 3)
	for _, h := range older {
		a.join(h, 4)
	}
	a.join(older[1], 5)
	served := func() error {
		return errors.Join(
			f.costs(a.source, 1, only(off), tv[off]),
			f.costs(a.source, 2, only(kernel), tv[kernel]),
			f.costs(off.source, 3, only(a, b, kernel), tv[b]),
			f.costs(a.source, 4, only(b, off, kernel), older...),
			// An older listener there could have been silenced by the one at b.
			f.costs(a.source, 5, only(b, off, kernel), older[1]),
		)
	}
	a.eventually(served)
	f.hold(briskLifetime+briskQueryInterval, served)
}

func TestTheFirstSnoopdOfAnOverlayAlreadySavesCopies(t *testing.T) {
	f, a, b, c, _ := fourMachines(t)
	tv, phone := b.guest("tv"), c.guest("phone")
	f.run(a)
	f.awaitPruning()
	listeners := b.join(tv, 1)
	c.join(phone, 1)
	f.await(a.source, 1, only(b, c), tv, phone)
	leave(listeners)
	f.await(a.source, 1, only(c), phone)
}
