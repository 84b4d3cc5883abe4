package reconcile_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/dataplane/fake"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/wire"
)

// fill has lan2 join so many groups, which is a multiple of 100.
func (w *world) fill(groups uint16) {
	var records []wire.Record
	for n := range groups {
		if records = append(records, wire.Record{Type: wire.ChangeToExclude, Group: labtest.Group(wire.IPv4, 100+n)}); len(records) == 100 {
			w.send(station{port: lan2, vlan: w.vlan}, 0, 0, wire.Message{Type: wire.Report, Records: records})
			records = nil
		}
	}
	w.run(reaction)
	w.expect(w.gets(lan2, labtest.Group(wire.IPv4, 99+groups), camera), "the table is not filled")
}

func TestTheEntriesAreRenewedAFewInEachStep(t *testing.T) {
	const groups, most = 1000, 32
	w := serving(t, setup{flavour: fake.Newer})
	w.fill(groups)
	renewed, byStep := 0, map[int]int{}
	w.written = func(call fake.Call) {
		if call.Name == "Replace" && call.Port == lan2 {
			renewed++
			byStep[w.steps]++
			w.expect(byStep[w.steps] <= most, "one step renews more than %d entries", most)
		}
	}
	w.run(2 * time.Minute)
	w.expect(renewed >= groups, "%d entries were renewed", renewed)
}

func TestAJoinCostsTheSameInALargeTable(t *testing.T) {
	eachSetup(t, func(t *testing.T, s setup) {
		measure := func(groups uint16) (calls []fake.Call, steps int) {
			w := serving(t, s)
			w.fill(groups)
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

func TestARefreshingReportAllocatesNothing(t *testing.T) {
	for _, s := range []setup{{flavour: fake.Linux61}, {flavour: fake.Newer}, {flavour: fake.Newer, vlan: 10}} {
		w := serving(t, s)
		w.configure("[[bridge.port]]\nname = 'wan'\nrouter = 'always'\n")
		w.send(station{port: lan2, vlan: s.vlan}, 0, 0, wire.Message{Type: wire.Report, Records: []wire.Record{
			{Type: wire.ModeIsExclude, Group: tv}, {Type: wire.ModeIsInclude, Group: radio, Sources: []netip.Addr{camera}},
		}})
		w.deliver()
		report := w.process.Arrivals()[0]
		frames := []ports.Frame{report.Frame}
		refresh := func() {
			w.bridge.Receive(report.Port, frames, 0)
			w.step()
		}
		refresh()
		w.run(reaction)
		w.expect(w.gets(lan2, radio, camera), "the report is not learned")
		w.mute = true // the fake allocates for each frame
		refresh()
		allocations := testing.AllocsPerRun(100, refresh)
		w.expect(allocations == 0, "%+v: %v allocations", s, allocations)
	}
}
