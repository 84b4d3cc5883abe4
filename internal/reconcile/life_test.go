package reconcile_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/internal/dataplane/fake"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/mdb"
)

const staticRadio = "[[bridge.static]]\ngroup = '239.1.0.2'\nports = ['lan1']\n"

// life is what happens to a bridge from before snoopd starts until it has stopped.
var life = []struct {
	name string
	act  func(*world)
}{
	{"the start", func(w *world) { w.start() }},
	{"joins", func(w *world) {
		w.join(station{port: lan2, group: tv6})
		w.join(station{port: lan2, group: radio, only: camera})
		w.join(station{port: lan2, group: tv, but: intruder})
	}},
	{"a router", func(w *world) { w.join(station{port: wan}) }},
	{"a reload", func(w *world) {
		if w.vlan == 0 {
			w.configure(staticRadio)
		} else {
			w.configure(fmt.Sprintf("%svlan = %d\n", staticRadio, w.vlan))
		}
		w.join(station{port: lan1, group: radio})
	}},
	{"a new port", func(w *world) {
		w.kernel.AddPort(w.port(spare))
		w.stations = append(w.stations, station{port: spare, vlan: w.vlan, group: tv, since: w.kernel.Now().Add(reaction)})
	}},
	{"a firewall", func(w *world) { w.setFirewall("nftables") }},
	{"a leave", func(w *world) { w.leave(lan2, tv) }},
	{"the firewall's end", func(w *world) { w.setFirewall("") }},
	{"a port's removal", func(w *world) { w.unplug(spare) }},
	{"a deleted entry", func(w *world) {
		w.stations[0].since = w.kernel.Now().Add(reaction)
		w.operator.Delete(w.entry(lan1, tv))
		w.commit()
	}},
	{"changed settings", func(w *world) {
		w.set(func(s *mdb.Settings) { s.Snooping, s.Querier, s.HashMax = false, true, 512 })
	}},
	{"a lapse", func(w *world) {
		w.hung = true
		w.run(2 * lease)
		w.join(station{port: lan2, group: tv})
		w.run(lease)
		w.hung = false
		w.bridge.ObserveLapse()
	}},
	{"a renewal", func(w *world) { w.run(90 * time.Second) }},
	{"the stop", func(w *world) { w.bridge.Stop() }},
}

// born returns the world before snoopd. If the kernel snoops, it prunes already.
func born(t *testing.T, s setup) *world {
	w := newWorld(t, s)
	w.join(station{port: lan1, group: tv})
	if s.snooping {
		if s.vlan == 0 {
			w.set(func(s *mdb.Settings) { s.Querier = true })
			w.original.Settings[0] = w.kernel.Read(dataplane.Settings).Settings[0]
		} else {
			w.join(station{port: feed}) // the kernel's own querier would not reach a tagged VLAN
		}
		w.run(15 * time.Second)
		w.expect(!w.gets(lan2, tv, camera), "the kernel does not prune")
	}
	w.run(reaction)
	return w
}

// live checks after each part of the life that the kernel is as it should be. It calls begun before a part's first call.
func (w *world) live(begun func()) {
	for i, part := range life {
		w.story = append(w.story, part.name)
		if i > 0 {
			begun()
		}
		if part.act(w); i == 0 {
			begun()
		}
		if i == len(life)-1 {
			w.finish()
			w.restored()
			return
		}
		if w.run(learning); i == 0 && w.done() {
			// A failure during the start gives the bridge back.
			_, cause, _ := w.bridge.Done()
			w.expect(cause != nil, "snoopd has given up without a cause")
			w.finish()
			w.restored()
			w.start()
			w.run(learning)
		}
		w.converged()
	}
}

// stride is how many cases of an exhaustive test make one that is run. The
// race detector makes them ten times as slow, and each has but one goroutine.
func stride() int {
	if testing.Short() || labtest.RaceDetector() {
		return 29
	}
	return 1
}

func TestNoWantedStreamIsLostInALife(t *testing.T) {
	eachSetup(t, func(t *testing.T, s setup) {
		w := born(t, s)
		// The flood list reaches every port while snoopd serves the bridge.
		w.written = func(fake.Call) {
			if len(w.story) > 1 && w.bridge.Started() || !s.snooping {
				w.expect(w.gets(lan2, ssdp, camera), "the flood list is pruned")
			}
		}
		w.live(func() {})
		w.bridge = nil
		w.run(10 * time.Minute)
	})
}

func TestTheNextRunRestoresTheBridgeAfterACrashAtAnyWrite(t *testing.T) {
	eachSetup(t, func(t *testing.T, s setup) {
		w, writes := born(t, s), 0
		w.written = func(fake.Call) {
			if writes++; writes%stride() != 0 {
				return
			}
			c := w.crashed()
			c.story = append(c.story, fmt.Sprint("at", w.process.Calls[max(0, len(w.process.Calls)-6):]))
			// A join that was under way is lost with the process, until the next one asks.
			for i, s := range c.stations {
				if s.since.After(c.kernel.Now()) {
					c.stations[i].since = s.since.Add(2*lease + reaction)
				}
			}
			if w.bridge.Plan.Stage() >= plan.RestoringRouters {
				// A router port that was handed back counts in both families, for the time that it has left.
				c.patience = w.original.Settings[0].QuerierInterval
			}
			c.run(2 * lease)
			c.start()
			c.converge()
			c.stop()
		}
		w.live(func() {})
	})
}

// In the nth life, the nth call of each part fails.
func TestALifeGoesOnWhenAnyCallFailsOnce(t *testing.T) {
	eachSetup(t, func(t *testing.T, s setup) {
		for n, failed := 1, true; failed; n += stride() {
			w := born(t, s)
			// Attaching is tried again only when the programs are next looked for.
			failed, w.patience = false, 10*time.Second
			w.live(func() {
				left := n
				w.process.Refuse = func(call fake.Call) bool {
					if left--; left == 0 {
						failed, w.story = true, append(w.story, fmt.Sprint("the failure of ", call))
					}
					return left == 0
				}
			})
		}
	})
}
