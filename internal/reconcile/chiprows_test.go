package reconcile_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/dataplane/fake"
	"github.com/snoopd/snoopd/pkg/ports"
)

func eachPruningChip(t *testing.T, test func(*world)) {
	t.Parallel()
	for _, vlan := range []uint16{0, 10} {
		t.Run(fmt.Sprint("vlan=", vlan), func(t *testing.T) { test(pruningChipIn(t, vlan, fake.Chip{Size: 8})) })
	}
}

func TestARowFollowsItsPorts(t *testing.T) {
	eachPruningChip(t, func(w *world) {
		w.join(station{port: wifi, group: tv})
		for _, closes := range []func(*ports.Port){
			func(p *ports.Port) { p.State = ports.Disabled },
			func(p *ports.Port) { p.NoMulticastFlood = true },
		} {
			w.join(station{port: lan2, group: tv})
			w.run(learning)
			listener, open := w.stations[len(w.stations)-1], *w.kernel.Topology().Port(lan2)
			w.stations = w.stations[:len(w.stations)-1]
			w.kernel.ChangePort(lan2, closes)
			w.run(learning)
			w.expect(!w.gets(lan2, tv, camera), "a closed port stays in the row")

			w.kernel.ChangePort(lan2, func(p *ports.Port) { p.State, p.NoMulticastFlood = open.State, false })
			listener.since = w.kernel.Now().Add(reaction)
			w.stations = append(w.stations, listener)
			w.run(learning)
			w.leave(lan2, tv)
			w.run(learning)
		}
		w.stopWithChip()
	})
}

func TestARowOutlastsAnotherEntryWithItsMAC(t *testing.T) {
	eachPruningChip(t, func(w *world) {
		w.operator.Add(w.entry(lan1, tv))
		w.commit()
		w.run(learning)
		w.operator.Delete(w.entry(lan1, tv))
		w.commit()
		w.stations[0].since = w.kernel.Now().Add(reaction)
		w.run(10 * time.Minute)
		w.stopWithChip()
	})
}

func TestARowKeepsThePortOfAnOperatorsEntry(t *testing.T) {
	eachPruningChip(t, func(w *world) {
		static := w.entry(lan2, tv)
		static.Permanent = true
		w.operator.Add(static)
		w.commit()
		w.join(station{port: lan2, group: tv})
		w.run(learning)
		w.leave(lan2, tv)
		w.run(learning)
		w.expect(w.gets(lan2, tv, camera), "the operator's entry sends nothing")
	})
}

func TestRowsFromBeforeVLANFilteringDoNoHarm(t *testing.T) {
	w := pruningChip(t, fake.Chip{Size: 8})
	w.vlan, w.stations, w.frames, w.flows = 10, nil, nil, []fake.Flow{{From: feed, VLAN: 10, Group: tv, Source: camera}}
	w.kernel.FilterVLANs(w.vlan)
	w.bridge.Stop() // as the daemon does
	w.finish()
	w.join(station{port: lan1, group: tv})
	w.join(station{port: wifi, group: tv})
	w.start()
	w.unwatched(3 * learning)
	w.expect(!w.gets(lan2, tv, camera), "the chip does not prune")
	w.run(10 * time.Minute)
}
