package reconcile_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/dataplane/fake"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/wire"
)

func TestUnusedVLANsCostNothing(t *testing.T) {
	t.Parallel()
	type cost struct{ calls, frames, steps int }
	// Eight ports have the VLANs from 1 up to some number, of which 1 and 10 are in use.
	measure := func(last uint16) (start, idle cost) {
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

func TestAJoinCostsTheSameInALargeTable(t *testing.T) {
	eachSetup(t, func(t *testing.T, s setup) {
		measure := func(groups uint16) (calls []fake.Call, steps int) {
			w := serving(t, s)
			var records []wire.Record
			for n := range groups {
				if records = append(records, wire.Record{Type: wire.ChangeToExclude, Group: labtest.Group(wire.IPv4, 100+n)}); len(records) == 100 {
					w.send(station{port: lan2, vlan: s.vlan}, 0, 0, wire.Message{Type: wire.Report, Records: records})
					records = nil
				}
			}
			w.run(reaction)
			w.expect(w.gets(lan2, labtest.Group(wire.IPv4, 99+groups), camera), "the table is not filled")
			since, before := len(w.process.Calls), w.steps
			w.join(station{port: lan2, group: radio, only: camera})
			w.run(reaction)
			w.converged()
			return w.process.Calls[since:], w.steps - before
		}
		small, smallSteps := measure(100)
		large, largeSteps := measure(3000)
		if !slices.Equal(small, large) || smallSteps != largeSteps || len(large) > 5 {
			t.Errorf("a join takes %v in %d steps among 100 groups, and %v in %d among 3,000", small, smallSteps, large, largeSteps)
		}
	})
}
