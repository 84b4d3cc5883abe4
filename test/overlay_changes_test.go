package test

import (
	"errors"
	"syscall"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
)

// This file tests overlays in which guests, machines and snoopds come and go.

func TestAStreamFollowsAGuestThatMigrates(t *testing.T) {
	f, a, b, c, d := fourMachines(t)
	for _, m := range f.machines {
		f.hubOf(m)
	}
	guest, stayer := f.hubOf(b).Host("vm"), b.guest("tv")
	f.run(a, b, c) // and d runs none
	f.awaitPruning()
	b.joinQuietly(guest, 1)
	b.joinQuietly(guest, 2)
	b.joinQuietly(stayer, 2)
	f.await(a.source, 1, only(b), guest)
	f.await(a.source, 2, only(b), guest, stayer)
	streams := a.streams(a.source, 2)

	// No general query is due, and the guest reports nothing unasked.
	for _, to := range only(c, d, a, c) {
		f.migrate(guest, to)
		if to == a {
			f.await(a.source, 1, nil, guest)
			f.await(c.source, 1, only(a), guest)
		} else {
			f.await(a.source, 1, only(to), guest)
			f.await(a.source, 2, only(b, to), guest, stayer)
		}
	}
	b.expectAll(stayer, streams)
}

func TestAStreamFollowsADeafGuestThatMigrates(t *testing.T) {
	f, a, b, c, _ := fourMachines(t)
	f.hubOf(c)
	guest := f.hubOf(b).Host("vm")
	for _, m := range only(a, b, c) {
		m.run(tomlScaled("query_interval", 2*time.Second))
	}
	f.awaitPruning()
	for _, family := range siteFamilies { // its stack knows nothing of these, but answers ARP
		guest.Send(joinOfAll(lab.Flow{Group: labtest.Group(family, 1)}))
	}
	b.report(guest, 2)
	both := func() error { return errors.Join(served(a.source, 1, guest), served(a.source, 2, guest)) }
	a.eventually(both)
	labtest.Consistently(t, briskLifetime+briskQueryInterval, both)
	f.migrate(guest, c)
	f.await(a.source, 1, only(c), guest)
	labtest.Consistently(t, briskLifetime+briskQueryInterval, both)
}

func TestRemoteEndsComeAndGo(t *testing.T) {
	f := newFabric(t)
	needVXLANMDB(t)
	a, b, idle := f.add(), f.add(), f.add()
	c, d := f.machine(usualVNI, usualUDP), f.machine(usualVNI, usualUDP)
	tv := map[*vtep]*lab.Host{b: b.guest("tv"), c: c.guest("tv"), d: d.guest("tv")}
	f.run(a, b, c) // and d runs none
	f.awaitPruning()
	for m, h := range tv {
		m.joinQuietly(h, 1)
	}
	f.await(a.source, 1, only(b), tv[b])
	streams := a.streams(a.source, 1)

	t.Log("their listeners joined before anyone could hear")
	for _, m := range only(c, d) {
		for _, other := range only(a, b) {
			m.floodTo("append", other)
			other.floodTo("append", m)
		}
	}
	f.await(a.source, unjoined, nil)
	f.await(a.source, 1, only(b, c, d), tv[b], tv[c], tv[d])
	f.keep(labtest.Scale(4*time.Second), a.source, 1, only(b, c, d), tv[b], tv[c], tv[d])
	f.await(a.source, unjoined, nil)

	t.Log("one that is off the list gets nothing, whatever it reports")
	a.floodTo("del", c)
	f.await(a.source, 1, only(b, d), tv[b], tv[d])
	c.join(tv[c], 2)
	d.join(tv[d], 2)
	f.await(a.source, 2, only(b, idle, d), tv[d]) // a listener behind an unknown address could be anywhere
	a.floodTo("append", c)
	f.await(a.source, 2, only(c, d), tv[c], tv[d])
	b.expectAll(tv[b], streams)
}

// served reports an error unless each listener gets a group once, however many copies that costs.
func served(from *lab.Host, group uint16, listeners ...*lab.Host) error {
	return site{&network{}}.reaches(from, group, listeners...)
}

// An outage is a time in which a machine's snoopd does not work.
type outage func(d *daemon, meanwhile func())

var outages = map[string]outage{
	"kill": func(d *daemon, meanwhile func()) {
		d.kill()
		meanwhile()
		d.start()
	},
	"hang": func(d *daemon, meanwhile func()) {
		d.hang()
		meanwhile()
		d.Signal(syscall.SIGCONT)
	},
	"restart": func(d *daemon, meanwhile func()) { d.restart(syscall.SIGUSR2, meanwhile) },
	"stop": func(d *daemon, meanwhile func()) {
		d.stop()
		meanwhile()
		d.start()
	},
}

func TestAnOverlayLosesNothingWhileASnoopdIsOut(t *testing.T) {
	t.Parallel()
	for _, role := range []string{"sender", "listener"} {
		t.Run(role, func(t *testing.T) {
			// The victim is the stand-in querier, so the overlay is no router port of its kernel.
			f, victim, b, c, _ := fourMachines(t)
			source, early, later := victim.source, b, c
			if role == "listener" {
				source, early, later = b.source, victim, victim
			}
			tv, newcomer := early.guest("tv"), later.guest("newcomer")
			victim.addQdiscs()
			b.addQdiscs()
			f.run(victim, b)
			early.join(tv, 1)
			f.awaitPruning()
			f.await(source, 1, only(early), tv)
			streams := b.streams(source, 1)

			for i, name := range []string{"hang", "restart", "kill", "stop"} {
				t.Log(name)
				newer, older := uint16(10+i), uint16(20+i)
				outages[name](victim.snoopd, func() {
					// A report in the first second of a hang waits in the socket, so the host repeats it.
					b.eventually(func() error {
						for _, family := range siteFamilies {
							newcomer.Send(joinOfAll(lab.Flow{Group: labtest.Group(family, newer)}))
						}
						later.report(newcomer, older)
						return errors.Join(served(source, newer, newcomer), served(source, older, newcomer))
					})
					later.join(newcomer, newer)
					if name == "stop" {
						b.must(victim.holdsOnly())
					}
				})
				b.eventually(func() error {
					return errors.Join(f.costs(source, unjoined, nil), f.costs(source, 1, only(early), tv), f.costs(source, newer, only(later), newcomer))
				})
			}
			early.expectAll(tv, streams)
		})
	}
}

func TestAStopRemovesWhatAKilledSnoopdLeftInTheOverlay(t *testing.T) {
	f, a, b, c, d := fourMachines(t)
	tv, phone := b.guest("tv"), c.guest("phone")
	f.run(a)
	listeners := b.join(tv, 1)
	f.awaitPruning()
	f.await(a.source, 1, only(b), tv)
	a.snoopd.kill()
	if a.holdsOnly() == nil {
		t.Fatal("the test shows nothing unless entries outlive snoopd")
	}

	t.Log("the entries that are left keep nobody from a group, also after the grace of a restart")
	c.join(phone, 1)
	f.await(a.source, 1, only(b, c, d), tv, phone)
	f.keep(labtest.Scale(8*time.Second), a.source, 1, only(b, c, d), tv, phone)
	leave(listeners)
	a.snoopd.start()
	f.await(a.source, 1, only(c), phone)
	a.snoopd.stop()
	a.must(a.holdsOnly())
	f.expect(a.source, unjoined, only(b, c, d))
}
