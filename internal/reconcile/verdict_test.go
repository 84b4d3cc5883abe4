package reconcile_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/internal/dataplane/fake"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
)

func pick[T any](random *rand.Rand, from ...T) T { return from[random.IntN(len(from))] }

func (w *world) changeAtRandom(random *rand.Rand) {
	port, group := pick(random, lan1, lan2, wan), pick(random, tv, radio, tv6)
	what := pick(random, "join", "join", "join", "leave", "router", "reload", "firewall", "flags", "state", "entry", "mode")
	w.story = append(w.story, fmt.Sprint(what, " ", port, " ", group))
	joined := slices.ContainsFunc(w.stations, func(s station) bool { return s.port == port && s.group == group })
	switch {
	case what == "join" && !joined && group.Is4():
		w.join(pick(random, station{port: port, group: group}, station{port: port, group: group, only: camera}, station{port: port, group: group, but: camera}))
	case what == "join" && !joined:
		w.join(station{port: port, group: group})
	case what == "leave" && joined:
		w.leave(port, group)
	case what == "router":
		w.join(station{port: port})
	case what == "reload":
		w.configure(pick(random, "", "querier = 'off'\n", "unregistered = 'flood'\n", "flood = ['239.1.0.2']\n") +
			"[[bridge.port]]\nname = 'lan1'\n" + pick(random, "", "router = 'always'", "router = 'never'", "deny = ['239.1.0.1']"))
	case what == "firewall":
		w.setFirewall(pick(random, "", "nftables"))
	case what == "flags":
		w.kernel.ChangePort(port, func(p *ports.Port) {
			p.NoMulticastFlood, p.NoBroadcastFlood, p.ProxyARP = random.IntN(4) == 0, random.IntN(4) == 0, random.IntN(6) == 0
		})
	case what == "state":
		w.kernel.ChangePort(port, func(p *ports.Port) {
			p.State = pick(random, ports.Forwarding, ports.Forwarding, ports.Listening, ports.Disabled)
		})
	case what == "entry":
		entry := w.entry(port, group)
		entry.Permanent = true
		w.operator.Add(entry)
		_, _ = w.operator.Commit() // the place may be taken
	case what == "mode":
		w.operator.SetRouter(plan.PortVLAN{Port: port, VLAN: w.vlan}, pick(random, mdb.RouterDisabled, mdb.RouterAuto, mdb.RouterPermanent))
		w.commit()
	}
	// Denied groups and closed ports lose streams on purpose.
	for i := range w.stations {
		w.stations[i].since = w.kernel.Now().Add(time.Hour)
	}
}

// judge returns the plan's verdicts as explain gets them, by port.
func (w *world) judge(f fake.Flow) map[int]plan.Cause {
	stream, table := w.bridge.Plan.Streams(f.Group, f.Source, []uint16{f.VLAN})[0], w.kernel.Read(dataplane.Table)
	for e := range table.Entries.All {
		stream.Kernel = append(stream.Kernel, *e)
	}
	for e := range table.Own.All {
		stream.Kernel = append(stream.Kernel, *e)
	}
	stream.Kernel = slices.DeleteFunc(stream.Kernel, func(e mdb.Entry) bool { return e.Group != f.Group || e.VLAN != f.VLAN })
	causes := map[int]plan.Cause{}
	for i := range stream.Ports {
		if p := &stream.Ports[i]; p.Index != f.From {
			causes[p.Index] = stream.Judge(p)
		}
	}
	return causes
}

func TestThePlansVerdictIsWhatTheKernelDoes(t *testing.T) {
	eachSetup(t, func(t *testing.T, s setup) {
		seen := map[plan.Cause]bool{}
		for seed := 0; seed < 40; seed += min(stride(), 5) {
			w, random := serving(t, s), rand.New(rand.NewPCG(uint64(seed), uint64(s.vlan)))
			w.story = []string{fmt.Sprint("seed ", seed)}
			flows := append(slices.Clone(w.flows), fake.Flow{From: feed, VLAN: s.vlan, Group: netip.MustParseAddr("224.0.0.5"), Source: camera})
			for range 12 {
				w.changeAtRandom(random)
				w.run(pick(random, reaction, learning))
				for _, f := range flows {
					for port, cause := range w.judge(f) {
						seen[cause] = true
						w.expect(cause.Forwards() == w.kernel.Forwards(f, port), "the plan says of %+v on port %d: %v, for cause %d", f, port, cause.Forwards(), cause)
					}
				}
			}
		}
		if len(seen) < 12 {
			t.Errorf("the states have only %d different causes", len(seen))
		}
	})
}
