package reconcile_test

import (
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/internal/dataplane/fake"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

const observe = "mode = 'observe'\n"

func (w *world) startObserving() {
	w.configure(observe)
	w.start()
	w.run(reaction)
	w.expect(w.bridge.Started() && w.bridge.Plan.LeavesAlone(), "snoopd does not observe")
}

// leftAlone checks that the process has not so much as tried to write or send.
func (w *world) leftAlone() {
	w.t.Helper()
	for _, call := range w.process.Calls {
		w.expect(slices.Contains([]string{"Read", "ReadSettings", "ReadFile", "Overhear"}, call.Name), "an observer has called %+v", call)
	}
	w.expect(w.process.Queued+w.process.Renewals == 0, "an observer has sent %d frames and renewed %d FDB entries", w.process.Queued, w.process.Renewals)
}

func (w *world) expectSpared(group, source netip.Addr, want ...int) {
	w.t.Helper()
	got := w.bridge.Plan.Spares(plan.Arrival{Port: feed, VLAN: w.vlan, Group: group, Source: source})
	slices.Sort(got)
	w.expect(slices.Equal(got, want), "%v from %v is kept from the ports %v, want %v", group, source, got, want)
}

func TestAnObserverWritesAndSendsNothingInALife(t *testing.T) {
	eachSetup(t, func(t *testing.T, s setup) {
		w := newWorld(t, s)
		w.flows = nil // what the kernel forwards is no business of an observer's
		w.join(station{port: lan1, group: tv})
		w.startObserving()
		for _, part := range life[1:] {
			switch w.story = append(w.story, part.name); part.name {
			case "a reload":
				w.configure(observe + "querier = 'always'\nreports = 'proxy'\nunregistered = 'flood'\n" + staticRadio)
			case "a deleted entry":
				w.set(func(s *mdb.Settings) { s.Snooping = true })
				entry := w.entry(lan2, ssdp)
				entry.Permanent = true
				w.operator.Add(entry)
				w.operator.SetRouter(plan.PortVLAN{Port: lan2, VLAN: s.vlan}, mdb.RouterPermanent)
				w.commit()
				w.bridge.ObserveOverrun(true)
				w.bridge.Clear()
			default:
				part.act(w)
			}
			w.run(5 * time.Minute)
			w.leftAlone()
		}
		w.finish()
		w.leftAlone()
	})
}

func TestAnObserverWouldSpareWhatSnoopdDoesSpare(t *testing.T) {
	eachSetup(t, func(t *testing.T, s setup) {
		w := newWorld(t, s)
		flows := w.flows
		w.flows = nil
		w.startObserving()
		w.join(station{port: lan1, group: tv})
		w.join(station{port: lan2, group: radio, only: camera})
		w.join(station{port: wan})
		w.run(20 * time.Minute)
		check := func() {
			w.expectSpared(tv, camera, lan2)
			w.expectSpared(radio, camera, lan1)
			w.expectSpared(radio, intruder, lan1, lan2)
			w.expectSpared(tv6, camera, lan1, lan2, wan)
			w.expectSpared(ssdp, camera)
		}
		check()
		w.configure("")
		w.run(learning)
		w.flows = flows
		w.converged()
		check()
	})
}

func TestSwitchingAnObserverOnLosesNoStreamAndBackRestoresTheBridge(t *testing.T) {
	eachSetup(t, func(t *testing.T, s setup) {
		w := born(t, s)
		w.startObserving()
		// This one reports once, and answers no query.
		deaf := station{port: lan2, vlan: s.vlan, group: radio}
		w.send(deaf, 0, 0, deaf.report(true))
		w.run(time.Minute)
		w.leftAlone()

		w.written = func(call fake.Call) { w.expect(w.gets(lan2, radio, camera), "%+v has cut the deaf listener off", call) }
		w.configure("")
		w.run(learning + time.Second)
		w.expect(w.bridge.Started() && !w.bridge.Plan.LeavesAlone(), "snoopd does not serve the bridge")
		w.expect(w.gets(lan2, radio, camera) && !w.gets(lan2, tv, camera) && !w.gets(wan, tv, camera), "the bridge is not pruned to what was overheard")
		w.written = nil
		w.send(deaf, 0, 0, wire.Message{Type: wire.Leave, Version: wire.IGMPv2, Group: radio})
		w.converge()

		w.configure(observe)
		w.finish()
		w.restored()
	})
}

func TestAnObserverLeavesAKilledSnoopdsBridgeAsItIs(t *testing.T) {
	eachSetup(t, func(t *testing.T, s setup) {
		first := serving(t, s)
		first.join(station{port: lan1, group: radio})
		first.run(reaction)
		first.leave(lan1, radio)      // which the checkpoint notes
		first.setFirewall("nftables") // which makes every port a permanent router port
		first.converge()
		w := first.crashed()
		w.run(10 * time.Second)
		const all = dataplane.Settings | dataplane.Topology | dataplane.Attachments
		before, files := w.kernel.Read(all), maps.Clone(w.kernel.Files)
		w.startObserving()
		w.run(learning)
		w.expectSpared(tv, camera, lan2, wan)
		w.bridge.Stop()
		w.finish()
		w.leftAlone()
		w.expect(reflect.DeepEqual(w.kernel.Read(all), before) && reflect.DeepEqual(w.kernel.Files, files), "the bridge or its files have changed")

		// What was overheard since outranks the killed one's checkpoint.
		w.startObserving()
		deaf := station{port: lan1, vlan: s.vlan, group: radio}
		w.send(deaf, 0, 0, deaf.report(true))
		w.run(reaction)
		w.configure("")
		w.run(learning)
		w.expect(w.gets(lan1, radio, camera), "the listener that was overheard is lost")
		w.send(deaf, 0, 0, wire.Message{Type: wire.Leave, Version: wire.IGMPv2, Group: radio})
		w.converge()
		w.stop()
	})
}

func TestAnObserverFollowsPortsAndTheOperatorsRouterModes(t *testing.T) {
	w := newWorld(t, setup{flavour: fake.Newer})
	w.startObserving()
	w.kernel.AddPort(w.port(spare))
	w.operator.SetRouter(plan.PortVLAN{Port: lan2}, mdb.RouterPermanent)
	w.commit()
	w.run(reaction)
	w.join(station{port: spare, group: tv})
	w.run(reaction)
	w.expectSpared(tv, camera, lan1, wan)
	w.unplug(spare)
	w.run(reaction)
	_, found := w.bridge.Plan.Engine.LookupPort(snoop.PortID(spare), 0, wire.IPv4)
	w.expect(!found, "the port that has gone is still known")
}

func TestNothingIsSparedThatFloodingWouldNotSend(t *testing.T) {
	s := setup{flavour: fake.Newer}
	all := []ports.Port{s.port(lan1), s.port(lan2), s.port(wan), s.port(feed), s.port(spare)}
	all[0].Isolated, all[3].Isolated = true, true
	all[1].NoMulticastFlood, all[2].State = true, ports.Blocking
	w := newWorldOn(t, s, fake.Bridge(all...))
	w.startObserving()
	w.expectSpared(tv, camera, spare)
}
