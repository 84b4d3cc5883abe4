package snoop

import (
	"flag"
	"fmt"
	"net/netip"
	"os"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// TestMain seeds the property tests. For a longer search, pass -rapid.seed=0 -rapid.checks=10000.
func TestMain(m *testing.M) {
	flags := map[string]string{"rapid.seed": "1", "rapid.nofailfile": "true"}
	if labtest.RaceDetector() {
		flags["rapid.checks"] = "10" // an engine has no goroutine, and "make test-exhaustive" runs them all
	}
	if labtest.Scale(1) > 1 {
		flags["rapid.checks"] = "25" // of which -short runs a fifth
	}
	for name, value := range flags {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
	os.Exit(m.Run())
}

func checkInBothFamilies(t *testing.T, property func(*rapid.T, wire.Family)) {
	inBothFamilies(t, func(t *testing.T, family wire.Family) {
		rapid.Check(t, func(t *rapid.T) { property(t, family) })
	})
}

func drawFilter(t *rapid.T, sources []netip.Addr) filter {
	f := filter{mode: FilterMode(rapid.IntRange(0, 1).Draw(t, "mode"))}
	for _, source := range sources {
		if rapid.Bool().Draw(t, "listed") {
			f.sources = append(f.sources, source)
		}
	}
	return f
}

var pauses = rapid.SampledFrom([]time.Duration{
	0, 300 * time.Millisecond, 700 * time.Millisecond, 1900 * time.Millisecond, 2 * time.Second,
	9 * time.Second, 60 * time.Second, 131 * time.Second, 262 * time.Second,
})

// simulation is a chain of bridges with hosts of every version, on ports that they may share.
type simulation struct {
	*network
	t       *rapid.T
	sources []netip.Addr
	home    map[*simulatedHost]*bridge
	router  *simulatedRouter
}

func drawSimulation(t *rapid.T, family wire.Family, modes ...ReportMode) *simulation {
	n := newNetwork(t, family, rapid.Uint64().Draw(t, "seed"))
	sim := &simulation{network: n, t: t, sources: n.list([]string{"a", "b", "c", "d"}), home: map[*simulatedHost]*bridge{}}
	uplink := new(hub)
	for i := range rapid.IntRange(1, 2).Draw(t, "bridges") {
		config := DefaultConfig()
		config.Reports = rapid.SampledFrom(modes).Draw(t, "reports")
		config.Querier = QuerierMode(rapid.IntRange(0, 2).Draw(t, "querier"))
		downlink := new(hub)
		b := n.addBridge(fmt.Sprint("r", 5+i), rapid.Bool().Draw(t, "numbered"), config, new(hub), new(hub), uplink, downlink)
		b.unicast = rapid.Bool().Draw(t, "unicast")
		b.lag = rapid.SampledFrom([]time.Duration{0, 0, 40 * time.Millisecond}).Draw(t, "lag")
		b.start()
		uplink = downlink
	}
	if rapid.Bool().Draw(t, "router") {
		sim.router = n.addRouter("r1", n.bridges[0].hubs[2])
	}
	versions := []wire.Version{wire.IGMPv3, wire.IGMPv3, wire.IGMPv3, wire.IGMPv2, wire.IGMPv1}[:5-family]
	for i := range rapid.IntRange(1, 5).Draw(t, "hosts") {
		b := n.bridges[rapid.IntRange(0, len(n.bridges)-1).Draw(t, "bridge")]
		h := n.addHost(fmt.Sprint("h", 1+i), rapid.SampledFrom(versions).Draw(t, "version"), sim.drawHub(b), n.address("G"), n.address("H"))
		sim.home[h] = b
	}
	n.run(15 * time.Second)
	return sim
}

func (sim *simulation) drawHub(b *bridge) *hub {
	return b.hubs[rapid.IntRange(0, 1).Draw(sim.t, "port")]
}

// live has the hosts join, leave, change sources and roam.
func (sim *simulation) live() {
	for range rapid.IntRange(1, 25).Draw(sim.t, "steps") {
		h := sim.hosts[rapid.IntRange(0, len(sim.hosts)-1).Draw(sim.t, "host")]
		g := h.groups[rapid.IntRange(0, 3).Draw(sim.t, "group")/3]
		switch rapid.SampledFrom([]string{"filter", "filter", "join", "leave", "roam"}).Draw(sim.t, "step") {
		case "filter":
			h.want(g, drawFilter(sim.t, sim.sources[:3]))
		case "join":
			h.want(g, everySource)
		case "leave":
			h.want(g, filter{})
		default:
			h.roam(sim.home[h], sim.drawHub(sim.home[h]))
		}
		sim.run(pauses.Draw(sim.t, "pause"))
	}
}

func (sim *simulation) expectNoDenial() {
	if denial := sim.denial(sim.sources); denial != "" {
		sim.t.Fatalf("%s", denial)
	}
}

// expectNoExcess holds each host port to what its hosts want.
func (sim *simulation) expectNoExcess() {
	for _, b := range sim.bridges {
		for _, s := range b.hubs[:2] {
			for i, group := range sim.list([]string{"G", "H"}) {
				var wanted filter
				for _, h := range sim.hosts {
					if h.hub == s {
						wanted = wanted.union(h.groups[i].wanted)
					}
				}
				for _, source := range sim.sources {
					if b.pruning[domainKey{0, sim.family}] && b.forwards(b.portOn(s), group, source) && !wanted.passes(source) {
						sim.t.Fatalf("port %d gets (%s), which nobody wants", b.portOn(s), sim.names(source, group))
					}
				}
			}
		}
	}
}

// settled is the protocol's bound: the mode of an older host ends, the next query
// is answered, and the sources that it names run out (RFC 9776 section 7.3.2).
const settled = (260 + 135 + 270) * time.Second

func (sim *simulation) leaveAndExpectRest() {
	for _, h := range sim.hosts {
		for _, g := range h.groups {
			h.want(g, filter{})
		}
	}
	sim.run(settled)
	for _, b := range sim.bridges {
		if b.usage != (usage{}) || len(b.entries) > 0 {
			sim.t.Fatalf("after all have left, usage is %+v and the entries are %v", b.usage, b.entries)
		}
		for _, a := range b.timers {
			if p, ok := a.who.(*page); ok {
				sim.t.Fatalf("after all have left, a timer of a membership on port %d runs", p.portContext.port.ID)
			}
		}
		b.halt()
	}
}

func (sim *simulation) liveWithoutDenial() {
	sim.check = sim.expectNoDenial
	sim.live()
	sim.run(settled)
	sim.expectNoExcess()
	sim.leaveAndExpectRest()
}

func TestListeningHostIsNeverDenied(t *testing.T) {
	checkInBothFamilies(t, func(t *rapid.T, family wire.Family) {
		sim := drawSimulation(t, family, ReportsForward, ReportsProxy, ReportsFlood)
		sim.liveWithoutDenial()
	})
}

func TestTableConvergesAfterLoss(t *testing.T) {
	checkInBothFamilies(t, func(t *rapid.T, family wire.Family) {
		// Flooded reports have no bound: they can go on suppressing an older host
		// whose join was lost (RFC 4541 section 2.1.1).
		sim := drawSimulation(t, family, ReportsForward, ReportsProxy)
		sim.loss = rapid.SampledFrom([]float64{0.1, 0.4}).Draw(t, "loss")
		sim.live()
		sim.loss = 0
		// One query and its answers, in each bridge of the chain.
		sim.run(time.Duration(len(sim.bridges)) * 136 * time.Second)
		sim.check = sim.expectNoDenial
		sim.run(settled)
		sim.expectNoExcess()
		sim.leaveAndExpectRest()
	})
}

func TestDeafHostIsNeverDenied(t *testing.T) {
	checkInBothFamilies(t, func(t *rapid.T, family wire.Family) {
		sim := drawSimulation(t, family, ReportsForward, ReportsProxy, ReportsFlood)
		for _, h := range sim.hosts {
			// Nothing could tell that a deaf IGMPv1 host has left.
			h.deaf = h.version != wire.IGMPv1 && rapid.Bool().Draw(t, "deaf")
		}
		sim.liveWithoutDenial()
	})
}

func TestHostsThatShareAMACAreNeverDenied(t *testing.T) {
	checkInBothFamilies(t, func(t *rapid.T, family wire.Family) {
		sim := drawSimulation(t, family, ReportsForward, ReportsProxy)
		for _, h := range sim.hosts {
			if rapid.Bool().Draw(t, "shares") {
				h.mac = macOf("vrrp")
			}
		}
		sim.liveWithoutDenial()
	})
}

// The hosts first hear and silence each other, and then their ports become isolating access points.
func TestUnicastCopiesLeaveOutNoOlderHost(t *testing.T) {
	checkInBothFamilies(t, func(t *rapid.T, family wire.Family) {
		sim := drawSimulation(t, family, ReportsForward, ReportsProxy, ReportsFlood)
		sim.check = sim.expectNoDenial
		sim.live()
		for _, b := range sim.bridges {
			for _, s := range b.hubs[:2] {
				s.isolates = true
				b.SetPort(sim.now, Port{ID: b.portOn(s), Unicast: true, Hairpin: true, VLANs: []PortVLAN{{}}})
			}
			b.flush()
		}
		sim.liveWithoutDenial()
	})
}
