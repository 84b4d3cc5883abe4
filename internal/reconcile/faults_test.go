package reconcile_test

import (
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/internal/dataplane/fake"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/wire"
)

// refuse makes all calls of a name fail, or with "" none.
func (w *world) refuse(name string) {
	w.process.Refuse = func(call fake.Call) bool { return call.Name == name }
}

// count returns how many calls of a name there have been since an earlier number of calls.
func (w *world) count(since int, name string) int {
	return len(slices.DeleteFunc(slices.Clone(w.process.Calls[since:]), func(call fake.Call) bool { return call.Name != name }))
}

func (w *world) permanent(port int) mdb.Entry {
	entry := w.entry(port, radio)
	entry.Permanent = true
	return entry
}

// withAnOperatorsEntry gives lan2 radio by hand. Under the firewall that takes a rule, so the kernel shows what snoopd believes.
func withAnOperatorsEntry(t *testing.T, s setup) *world {
	w := serving(t, s)
	w.setFirewall("nftables")
	w.operator.Add(w.permanent(lan2))
	w.commit()
	w.run(reaction)
	w.expect(w.gets(lan2, radio, camera), "the operator's entry has no effect")
	return w
}

// awaitDump runs until the kernel has answered a question for its table, and holds that answer back.
func (w *world) awaitDump() {
	w.slow = true
	since := len(w.process.Calls)
	w.bridge.ObserveOverrun(false)
	w.expect(w.runUntil(2*time.Second, func() bool { return w.count(since, "Read") > 0 }), "the table is not read")
}

func TestEventsFromBeforeADumpAreNotReplayedAfterIt(t *testing.T) {
	eachSetup(t, func(t *testing.T, s setup) {
		w := withAnOperatorsEntry(t, s)
		w.operator.Delete(w.permanent(lan2))
		w.commit()
		w.run(reaction)

		// The addition is heard during one dump, and the deletion is lost before the next.
		w.awaitDump()
		w.operator.Add(w.permanent(lan2))
		w.commit()
		w.run(0)
		w.operator.Delete(w.permanent(lan2))
		w.commit()
		w.kernel.News()
		w.bridge.ObserveOverrun(false)
		w.slow = false
		w.run(reaction)
		w.converged()
	})
}

func TestEventsDuringADumpOutrankIt(t *testing.T) {
	eachSetup(t, func(t *testing.T, s setup) {
		w := withAnOperatorsEntry(t, s)
		w.awaitDump()
		w.operator.Delete(w.permanent(lan2))
		w.operator.Add(w.permanent(wan))
		w.commit()
		w.run(0)
		w.slow = false
		w.run(reaction)
		w.expect(!w.gets(lan2, radio, camera) && w.gets(wan, radio, camera), "the dump has undone the events")
	})
}

func TestAFailedReadOfTheSettingsIsNotTakenForZeros(t *testing.T) {
	eachSetup(t, func(t *testing.T, s setup) {
		w := newWorld(t, s)
		w.start()
		w.refuse("ReadSettings")
		w.finish()
		_, cause, _ := w.bridge.Done()
		w.expect(cause != nil && len(w.process.Calls) == 1, "the start went on, and ended with the cause %v", cause)

		w = serving(t, s)
		before, since := w.kernel.Read(dataplane.Settings).Settings, len(w.process.Calls)
		w.refuse("ReadSettings")
		w.bridge.ObserveTopology(w.kernel.Topology(), true)
		w.run(time.Second)
		w.expect(w.bridge.Failure().Err != nil && w.count(since, "ReadSettings") > 2, "the failure is not shown, or not retried")
		w.expect(w.count(since, "ChangeSettings") == 0 && maps.Equal(before, w.kernel.Read(dataplane.Settings).Settings), "the settings were written")
		w.refuse("")
		w.converge()
		w.stop()
	})
}

func TestARefusedRuleIsRetriedLessAndLessOften(t *testing.T) {
	eachSetup(t, func(t *testing.T, s setup) {
		w := serving(t, s)
		since := len(w.process.Calls)
		w.refuse("SetRule")
		w.join(station{port: lan2, group: radio, only: camera})
		w.run(20 * time.Second)
		w.expect(w.gets(lan2, radio, intruder) && w.bridge.Failure().Err != nil, "the failure is not shown")
		w.expect(w.count(since, "SetRule") < 15, "the rule was tried %d times", w.count(since, "SetRule"))
		w.refuse("")
		w.run(10 * time.Second)
		w.converged()
	})
}

func TestARefusedStateFileIsRetried(t *testing.T) {
	eachSetup(t, func(t *testing.T, s setup) {
		w := serving(t, s)
		w.refuse("ReplaceFile")
		w.setFirewall("nftables") // which makes every port a permanent router port
		w.run(time.Second)
		w.expect(w.bridge.Failure().Err != nil, "the failure is not shown")
		w.refuse("")
		w.converge()

		c := w.crashed()
		c.start()
		c.bridge.Restore()
		c.finish()
		c.restored()
	})
}

func TestAStateFileThatCannotBeReadJustNowIsKept(t *testing.T) {
	eachSetup(t, func(t *testing.T, s setup) {
		w := serving(t, s).crashed()
		w.start()
		w.refuse("ReadFile")
		w.finish()
		_, cause, _ := w.bridge.Done()
		w.expect(cause != nil, "snoopd has given up without a cause")

		w.start()
		w.converge()
		w.stop()
	})
}

func TestTheNextRunTakesTheBridgeDeviceOutOfAVLANThatItJoinedInPassing(t *testing.T) {
	t.Parallel()
	w := newWorld(t, setup{flavour: fake.Newer, vlan: 10})
	var c *world
	w.written = func(call fake.Call) {
		if call.Name == "JoinVLAN" {
			c = w.crashed()
		}
	}
	w.start()
	w.expect(w.runUntil(learning, func() bool { return c != nil }), "the bridge device joins no VLAN")
	w.expect(len(c.kernel.Topology().VLANs) == 2, "the crash has left no membership")
	restarted := c.crashed()
	restarted.start()
	restarted.converge()
	restarted.expect(len(restarted.kernel.Topology().VLANs) == 1, "the bridge device is still a member")
	c.start()
	c.bridge.Restore()
	c.finish()
	c.restored()
}

func TestTheOperatorsOwnMembershipOfAVLANStays(t *testing.T) {
	t.Parallel()
	w := serving(t, setup{flavour: fake.Newer, vlan: 10})
	w.must(w.operator.JoinVLAN(10))
	w.original.Topology = w.kernel.Topology()
	w.run(2 * time.Minute)
	w.stop()
}

// The interfaces offer what is slow only with an answer that comes later. This shows that nothing waits for one.
func TestTheLoopServesWhileSlowCallsAreUnderWay(t *testing.T) {
	eachSetup(t, func(t *testing.T, s setup) {
		w := serving(t, s)
		w.awaitDump()
		w.kernel.AddPort(w.port(spare))
		w.join(station{port: spare, group: tv})
		w.join(station{port: lan2, group: radio, only: camera})
		w.leave(lan1, tv)
		w.run(time.Minute)
		w.expect(w.gets(lan2, radio, camera) && !w.gets(lan2, radio, intruder) && !w.gets(lan1, tv, camera), "a join or a leave has had to wait")
		w.slow = false
		w.converge()
	})
}

func TestLateEchoesOfRouterModesAreNotTheOperators(t *testing.T) {
	eachSetup(t, func(t *testing.T, s setup) {
		w := serving(t, s)
		w.deaf = true
		var echoes []fake.News
		for _, firewall := range []string{"nftables", ""} {
			w.setFirewall(firewall)
			w.run(reaction)
			echoes = append(echoes, w.kernel.News())
		}
		for _, echo := range echoes {
			w.tell(echo)
			w.run(time.Second)
			w.converged()
		}
		w.deaf = false
		w.converge()
		w.stop()
	})
}

func TestTheOperatorsRouterModeIsKept(t *testing.T) {
	eachSetup(t, func(t *testing.T, s setup) {
		w := serving(t, s)
		w.operator.SetRouter(plan.PortVLAN{Port: lan2, VLAN: s.vlan}, mdb.RouterPermanent)
		w.commit()
		w.original.Topology = w.kernel.Topology()
		w.run(learning)
		w.expect(w.gets(lan2, tv, camera) && w.gets(lan2, radio, camera), "the port is no router port")
		w.stop()
	})
}

func TestTheOperatorsRouterModeIsKeptThoughAStopFollowsAtOnce(t *testing.T) {
	eachSetup(t, func(t *testing.T, s setup) {
		w := serving(t, s)
		w.slow = true
		w.operator.SetRouter(plan.PortVLAN{Port: lan2, VLAN: s.vlan}, mdb.RouterPermanent)
		w.commit()
		w.original.Topology = w.kernel.Topology()
		w.run(reaction)
		w.slow = false
		w.stop()
	})
}

// Whenever snoopd dies, the kernel has to forget the querier before the router ports and the entries.
func TestRouterPortsOutlastTheQuerierAfterACrash(t *testing.T) {
	eachSetup(t, func(t *testing.T, s setup) {
		w := serving(t, s)
		// This router sends no queries, and after the crash nothing at all.
		w.send(station{port: wan, vlan: s.vlan}, 0, 30*time.Second, wire.Message{Type: wire.Hello, Holdtime: 105 * time.Second})
		w.stations = append(w.stations, station{port: wan, vlan: s.vlan, since: w.kernel.Now().Add(reaction)})
		w.run(learning)
		queries := 0
		w.written = func(call fake.Call) {
			if call.Name == "ShowQuery" {
				queries++
			}
			if stride() > 1 && call.Name != "ShowQuery" {
				return
			}
			c := w.crashed()
			c.story, c.frames = append(c.story, fmt.Sprint("at ", call)), nil
			c.run(10 * time.Minute)
		}
		w.run(5 * time.Minute)
		w.expect(queries > 2, "the querier was renewed %d times", queries)
	})
}

func TestNoPortIsGivenUpWhileSnoopingIsOffUnnoticed(t *testing.T) {
	for _, unnoticed := range []time.Duration{500 * time.Millisecond, time.Second, 2 * time.Second} {
		w := serving(t, setup{flavour: fake.Newer})
		w.story, w.slow = append(w.story, unnoticed.String()), true
		w.set(func(s *mdb.Settings) { s.Snooping = false })
		w.join(station{port: lan2, group: radio})
		w.run(unnoticed)
		w.slow = false
		w.run(2 * unnoticed)
		w.converge()
	}
}

func TestAPortWhoseEntriesAreRefusedForLongIsGivenUp(t *testing.T) {
	w := serving(t, setup{flavour: fake.Newer})
	w.process.Refuse = func(call fake.Call) bool { return call.Name == "Add" || call.Name == "Replace" }
	w.join(station{port: lan2, group: radio})
	w.run(2 * time.Second)
	w.refuse("")
	w.run(5 * time.Second)
	cause := w.judge(fake.Flow{From: feed, Group: tv, Source: camera})[lan2]
	w.expect(cause == plan.Overloaded, "the port is treated as %v", cause)
}
