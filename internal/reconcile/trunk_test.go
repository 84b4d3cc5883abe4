package reconcile_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/internal/dataplane/fake"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/wire"
)

// newTrunkWorld has eight ports with the VLANs from 1 up to some number, of which 1 and 10 are in use.
func newTrunkWorld(t *testing.T, last uint16) *world {
	var vlans []uint16
	for id := range last {
		vlans = append(vlans, id+1)
	}
	var trunks []ports.Port
	for i := range 8 {
		trunks = append(trunks, fake.Port(lan1+i, fmt.Sprint("trunk", i), vlans...))
	}
	w := newWorldOn(t, setup{flavour: fake.Newer, vlan: 10}, fake.Bridge(trunks...))
	w.kernel.See(lan1, 10, wire.MAC{2, 0, 0, 0, 1, lan1})
	w.stations = append(w.stations, station{port: lan1, vlan: 10, group: tv})
	return w
}

func TestUnusedVLANsCostNothing(t *testing.T) {
	t.Parallel()
	type cost struct{ calls, frames, steps int }
	measure := func(last uint16) (start, idle cost) {
		w := newTrunkWorld(t, last)
		w.start()
		w.converge()
		start = cost{len(w.process.Calls), w.sent, w.steps}
		w.run(time.Minute)
		before := cost{len(w.process.Calls), w.sent, w.steps}
		w.run(5 * time.Minute)
		idle = cost{len(w.process.Calls) - before.calls, w.sent - before.frames, w.steps - before.steps}
		w.converged()
		w.stop()
		return start, idle
	}
	start, idle := measure(4094)
	fewStart, fewIdle := measure(100)
	t.Logf("with 4,094 VLANs the start takes %+v, and five idle minutes %+v; with 100, %+v and %+v", start, idle, fewStart, fewIdle)
	// The order of a map's keys moves a count by a few.
	for _, pair := range [][2]cost{{start, fewStart}, {idle, fewIdle}} {
		if many, few := pair[0], pair[1]; many.calls > few.calls*11/10 || many.frames > few.frames*11/10 || many.steps > few.steps*11/10 {
			t.Errorf("4,094 VLANs take %+v, and 100 take %+v", many, few)
		}
	}
	if start.calls > 400 || start.frames > 400 {
		t.Errorf("the start takes %+v", start)
	}
	if idle.calls > 300 || idle.steps > 300 {
		t.Errorf("five idle minutes take %+v, which is more than one a second", idle)
	}
}

func TestAStationThatComesWhileTheFDBIsReadBringsItsVLANIntoUse(t *testing.T) {
	t.Parallel()
	w := newTrunkWorld(t, 100)
	w.start()
	for ; !slices.Contains(w.process.Calls, fake.Call{Name: "ReadStations"}); w.process.Work() {
		w.process.Complete()
		w.step()
	}
	w.bridge.ObserveMove(&ports.Move{Port: lan2, VLAN: 77, MAC: wire.MAC{2, 0, 0, 0, 1, lan2}})
	w.converge()
	w.expect(w.bridge.Plan.InUse(77), "the station's VLAN is not in use")
}

func TestATrunksFDBIsReadOnlyWhenStationsMayBeUnknown(t *testing.T) {
	t.Parallel()
	w := newTrunkWorld(t, 100)
	expectReadings := func(want int, after string) {
		readings := slices.DeleteFunc(slices.Clone(w.process.Calls), func(c fake.Call) bool { return c.Name != "ReadStations" })
		w.expect(len(readings) == want, "after %s the FDB has been read %d times, want %d", after, len(readings), want)
	}
	w.start()
	w.converge()
	expectReadings(1, "the start")

	w.kernel.See(lan2, 20, wire.MAC{2, 0, 0, 0, 1, lan2})
	w.bridge.ObserveOverrun(true)
	w.bridge.ObserveOverrun(false)
	w.run(10 * time.Second)
	expectReadings(2, "lost events about ports")
	w.expect(w.bridge.Plan.InUse(20), "the VLAN of a station whose event was lost is not in use")

	w.bridge.ObserveOverrun(false)
	w.bridge.ObserveLapse()
	w.run(5 * time.Minute)
	w.stop()
	expectReadings(2, "lost events about the MDB, a lapse, some refreshes and the stop")
}

func TestATrunkIsGuardedInItsUnusedVLANsToo(t *testing.T) {
	t.Parallel()
	w := newTrunkWorld(t, 100)
	w.operator.SetRouter(plan.PortVLAN{Port: wan, VLAN: 30}, mdb.RouterDisabled)
	w.commit()
	w.original = w.kernel.Read(dataplane.Settings | dataplane.Topology)
	w.configure(`
[[bridge.port]]
name = "trunk[01]"
router = "never"
[[bridge.port]]
name = "trunk1"
vlan = 20
router = "auto"`)
	w.start()
	w.converge()
	guards := func(port int) []uint16 { return w.bridge.Plan.Port(port).Guards }
	w.expect(slices.Equal(guards(lan1), []uint16{bpf.EveryVLAN}), "a port that may have no router has the guards %v, want one for all", guards(lan1))
	w.expect(len(guards(lan2)) == 99 && !slices.Contains(guards(lan2), 20), "a port that may have one in VLAN 20 has the guards %v", guards(lan2))
	w.expect(slices.Equal(guards(wan), []uint16{30}), "a port with mcast_router 0 in VLAN 30 has the guards %v", guards(wan))
	w.expect(len(guards(feed)) == 0, "an ordinary port has the guards %v", guards(feed))
	w.stop()
}
