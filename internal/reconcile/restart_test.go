package reconcile_test

import (
	"net/netip"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/dataplane/fake"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

const longestGap = 5 * time.Second

// eachWayOfPruning gives a test a world with listeners, source filters and a router, with and without a firewall.
func eachWayOfPruning(t *testing.T, test func(*world)) {
	eachSetup(t, func(t *testing.T, s setup) {
		for _, firewall := range []string{"", "nftables"} {
			w := serving(t, s)
			w.story = append(w.story, "firewall "+firewall)
			w.setFirewall(firewall)
			w.join(station{port: lan2, group: tv, but: intruder})
			w.join(station{port: lan2, group: tv6})
			w.join(station{port: wan})
			w.converge()
			test(w)
		}
	})
}

// restartExactly has the next snoopd take over, and lets no write change what any port gets.
func (w *world) restartExactly() {
	w.t.Helper()
	w.must(w.inexact())
	w.written = func(fake.Call) { w.must(w.inexact()) }
	w.start()
	w.converge()
	w.written = nil
}

func TestARestartChangesNothingAtAnyWrite(t *testing.T) {
	eachWayOfPruning(t, func(w *world) {
		for _, gap := range []time.Duration{0, longestGap, time.Second} {
			w = w.crashed()
			w.run(gap)
			w.restartExactly()
		}
		w.leave(lan1, tv)
		w.run(reaction)
		w.must(w.inexact())
		w.stop()
	})
}

func TestJoinsInTheGapAreServedAndFloodNothing(t *testing.T) {
	eachWayOfPruning(t, func(w *world) {
		w = w.crashed()
		w.join(station{port: lan1, group: radio})
		w.join(station{port: lan1, group: tv6})
		w.run(longestGap)
		w.restartExactly()
		w.stop()
	})
}

func TestChangesOfSourcesAndLeavesInTheGapTakeEffect(t *testing.T) {
	eachWayOfPruning(t, func(w *world) {
		w = w.crashed()
		w.leave(lan2, tv)
		w.join(station{port: lan2, group: tv, only: intruder})
		w.leave(lan1, tv)
		w.run(time.Second)
		w.start()
		w.run(reaction)
		w.must(w.inexact())
	})
}

func TestAJoinThatDiedWithSnoopdIsFoundByItsSuccessor(t *testing.T) {
	eachWayOfPruning(t, func(w *world) {
		w.hung = true
		w.join(station{port: lan1, group: radio})
		w.stations[len(w.stations)-1].since = w.kernel.Now().Add(time.Second)
		w.run(time.Millisecond)
		w = w.crashed()
		w.expect(!w.gets(lan1, radio, camera), "the join was not lost")
		w.start()
		w.run(reaction)
		w.must(w.inexact())
	})
}

func TestTheRulesEndIfNoSnoopdComesBack(t *testing.T) {
	eachWayOfPruning(t, func(w *world) {
		w = w.crashed()
		w.run(lease + grace)
		w.expect(w.gets(lan2, tv, intruder), "a source filter still holds")
		w.start()
		w.run(reaction)
		w.expect(w.gets(lan1, radio, camera), "a port is not flooded, though joins may have been missed")
		w.converge()
	})
}

func TestACrashAtAnyWriteOfARestartLosesNothing(t *testing.T) {
	eachWayOfPruning(t, func(w *world) {
		w = w.crashed()
		w.join(station{port: lan1, group: radio, only: camera})
		w.run(time.Second)
		writes := 0
		w.written = func(fake.Call) {
			if writes++; writes%stride() == 0 {
				c := w.crashed()
				c.start()
				c.converge()
				c.stop()
			}
		}
		w.start()
		w.converge()
	})
}

func TestAStopDuringARestartRestoresTheBridge(t *testing.T) {
	eachWayOfPruning(t, func(w *world) {
		w = w.crashed()
		w.start()
		w.expect(w.runUntil(time.Second, w.bridge.Started), "snoopd does not start")
		w.stop()
	})
}

// churn has a listener come and go often enough for the checkpoint to be rewritten, and leaves it in a few hundred groups.
func (w *world) churn() {
	for i := range uint16(900) {
		s := station{port: lan1, vlan: w.vlan, group: labtest.Group(wire.IPv4, 100+i)}
		if w.send(s, 0, 0, s.report(true)); i%3 > 0 {
			w.send(s, 0, 0, wire.Message{Type: wire.Report, Records: []wire.Record{{Type: wire.ChangeToInclude, Group: s.group}}})
		}
		w.run(time.Millisecond)
	}
}

func (w *world) knowsListener(group netip.Addr) bool {
	m, _ := w.bridge.Plan.Engine.Lookup(snoop.PortID(lan1), w.vlan, group)
	return len(m.Listeners) == 1
}

func TestTheCheckpointIsWholeAtEveryWriteOfARewrite(t *testing.T) {
	t.Parallel()
	w, rewrites, checked := serving(t, setup{flavour: fake.Newer}), 0, 0
	w.written = func(call fake.Call) {
		if call.Name == "RenameFile" {
			rewrites++
		}
		if _, rewriting := w.kernel.Files["br0.checkpoint.next"]; rewriting || call.Name == "RenameFile" {
			c := w.crashed()
			c.stations, c.frames = nil, nil // so that only the checkpoint can tell
			c.start()
			c.run(reaction)
			c.expect(c.knowsListener(tv) && c.knowsListener(labtest.Group(wire.IPv4, 100)), "a listener is forgotten")
			checked++
		}
	}
	w.churn()
	w.expect(rewrites > 0 && checked > 2*rewrites, "%d rewrites, with %d writes", rewrites, checked)
}

func TestARefusedCheckpointIsGivenUpAndWrittenAgain(t *testing.T) {
	eachSetup(t, func(t *testing.T, s setup) {
		w := serving(t, s)
		w.refuse("AppendFile")
		w.join(station{port: lan1, group: radio})
		w.run(time.Second)
		_, kept := w.kernel.Files["br0.checkpoint"]
		w.expect(!kept && w.bridge.Failure().Err != nil, "a checkpoint that lacks a listener is kept")
		w.refuse("")
		w.converge()
		w.crashed().restartExactly()
	})
}
