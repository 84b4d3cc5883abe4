package reconcile_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/dataplane/fake"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/ports"
)

// waysOfLending bring about, or end, what rules out the disguise but not a lent MAC.
var waysOfLending = map[string]func(w *world, on bool){
	"br_netfilter": func(w *world, on bool) {
		if w.box.FiltersBridgedIP = on; w.bridge != nil {
			w.bridge.ObserveBox(w.box)
		}
	},
	"neigh_suppress": func(w *world, on bool) {
		w.kernel.ChangePort(wan, func(p *ports.Port) { p.NeighborSuppression = on })
	},
}

func servingVeths(t *testing.T) *world { return serving(t, setup{flavour: fake.Newer, veth: true}) }

func (w *world) expectBare(want ...int) {
	w.t.Helper()
	bare := slices.DeleteFunc([]int{fake.Index, lan1, lan2, wan, feed}, func(index int) bool { return !w.kernel.IsBare(index) })
	w.expect(slices.Equal(bare, want), "the bare ports are %v, want %v", bare, want)
}

func (w *world) keepsFloodList(fake.Call) {
	for _, to := range []int{fake.Index, lan1, lan2, wan} {
		w.expect(w.gets(to, ssdp, camera), "device %d has lost the flood list", to)
	}
}

func TestAVethIsBareExceptWhileItFiltersSources(t *testing.T) {
	w := servingVeths(t)
	w.expectBare(lan1, lan2, feed)
	w.written = func(fake.Call) { w.expect(!w.gets(lan2, radio, intruder), "the entry came before the filter") }
	w.join(station{port: lan2, group: radio, only: camera})
	w.converge()
	w.expectBare(lan1, feed)

	w.leave(lan2, radio)
	w.run(25 * time.Second)
	w.expectBare(lan1, feed)
	w.run(15 * time.Second)
	w.expectBare(lan1, lan2, feed)
	w.converged()
	w.written = nil
	w.stop()
	w.expect(w.kernel.Escaped == 0, "%d queries for the kernel alone left by a port", w.kernel.Escaped)
}

func TestEveryPortIsCoveredBeforeAnyLendsAMAC(t *testing.T) {
	for name, lend := range waysOfLending {
		for failing := range 12 {
			w := servingVeths(t)
			w.story, w.written = append(w.story, name, fmt.Sprint("the failure of call ", failing)), w.keepsFloodList
			if failing > 0 {
				w.process.FailAt = len(w.process.Calls) + failing
			}
			lend(w, true)
			w.converge()
			w.expect(w.kernel.LendsBroadcastMAC(fake.Flow{From: feed, Group: ssdp, Source: camera}), "no MAC is lent")
			w.expectBare()

			lend(w, false)
			w.run(time.Minute)
			w.expectBare(lan1, lan2, feed)
		}
	}
}

func TestASuccessorThatLendsTakesOverBarePorts(t *testing.T) {
	for name, lend := range waysOfLending {
		w := servingVeths(t).crashed()
		w.story, w.written = append(w.story, name), w.keepsFloodList
		lend(w, true)
		w.start()
		w.converge()
		w.expectBare()
	}
}

// newCrowdOfVeths has more ports than one step takes on.
func newCrowdOfVeths(t *testing.T) (w *world, indices []int) {
	s := setup{flavour: fake.Newer, veth: true}
	all := []ports.Port{s.port(lan1), s.port(lan2), s.port(wan), s.port(feed)}
	for index := 10; index < 210; index++ {
		port := fake.Port(index, fmt.Sprint("veth", index))
		port.Kind = "veth"
		all, indices = append(all, port), append(indices, index)
	}
	w = newWorldOn(t, s, fake.Bridge(all...))
	w.flows = []fake.Flow{{From: feed, Group: ssdp, Source: camera}}
	return w, indices
}

func TestTheBoxKeepsTheFloodListThroughTheStartOfManyPorts(t *testing.T) {
	w, _ := newCrowdOfVeths(t)
	w.written = w.keepsFloodList
	w.start()
	w.converge()
	first := slices.IndexFunc(w.process.Calls, func(c fake.Call) bool { return c.Name == "SetPort" })
	w.expect(w.process.Calls[first].Port == fake.Index, "the programs heard of port %d before the bridge", w.process.Calls[first].Port)
}

func TestCoveringManyPortsDoesNotOutlastTheLease(t *testing.T) {
	const gracePeriod = 15 * time.Millisecond
	for name, need := range map[string]func(w *world, indices []int){
		"a firewall":   func(w *world, _ []int) { w.setFirewall("nftables") },
		"br_netfilter": func(w *world, _ []int) { waysOfLending["br_netfilter"](w, true) },
		"source filters": func(w *world, indices []int) {
			for _, index := range indices {
				s := station{port: index, group: radio, only: camera}
				w.send(s, 0, 0, s.report(true))
			}
			w.deliver()
			for _, a := range w.process.Arrivals() {
				w.bridge.Receive(a.Port, []ports.Frame{a.Frame}, 0)
			}
		},
	} {
		w, indices := newCrowdOfVeths(t)
		w.start()
		w.converge()
		covered := map[int]time.Duration{}
		w.written = func(call fake.Call) {
			if call.Name == "Cover" {
				w.kernel.Advance(gracePeriod)
				covered[w.steps] += gracePeriod
				w.expect(covered[w.steps] < lease/4, "%s: one step has waited %v for the kernel", name, covered[w.steps])
			}
		}
		need(w, indices)
		w.run(10 * time.Second)
		w.expect(!slices.ContainsFunc(indices, w.kernel.IsBare), "%s: a port is still bare", name)
	}
}

func TestAPortThatCannotBeDetachedAtTheStartDoesNotKeepTheBridgeDeviceAttached(t *testing.T) {
	w := newWorld(t, setup{flavour: fake.Newer, veth: true})
	w.kernel.AddPort(w.port(spare))
	w.start()
	w.runUntil(time.Second, func() bool {
		return slices.ContainsFunc(w.process.Calls, func(c fake.Call) bool { return c.Name == "SetHooks" && c.Port == spare })
	})
	w.process.Refuse = func(c fake.Call) bool {
		return c.Name == "SetHooks" && c.Port == spare && w.bridge.Plan.Stage() == plan.Attaching
	}
	w.kernel.DeletePort(spare)
	w.expect(w.runUntil(time.Minute, w.done), "the start is not given up")
	w.restored()
}
