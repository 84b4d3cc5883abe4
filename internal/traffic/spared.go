package traffic

import (
	"math"
	"sort"

	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/ports"
)

// A verdict is on one stream and one port, and takes a fraction of a microsecond.
const (
	verdictsAtOnce = 256
	// maxVerdicts bounds the work for one bridge. Its busiest streams come first.
	maxVerdicts = 1 << 20
)

// Plan is the part of *plan.Bridge that Weigh uses. It may be called only on the daemon's loop.
type Plan interface {
	Spares(a plan.Arrival) []int
}

// Bridge is what Weigh needs of a bridge.
type Bridge struct {
	Topology  *ports.Bridge
	Observing bool
	Plan      Plan
}

// Account is one bridge's share of a Census.
type Account struct {
	bridge  Bridge
	seconds float64
	partial bool
	// arrivals are what entered the bridge, and departures what left by its ports.
	arrivals   []arrival
	departures map[Stream]*departure
	// withheld is, by port, the bytes that the plan keeps from it.
	withheld map[int]uint64
}

type arrival struct {
	Stream
	bytes uint64
}

type departure struct {
	Tally
	// unwanted is the bytes that left though the plan would keep them back.
	unwanted uint64
}

// Weigh shares a census out among bridges, by their names, and asks their plans
// which ports each stream is kept from. It does that on the loop, a little at a time.
func Weigh(c *Census, bridges []Bridge, onLoop func(func()) error) (map[string]*Account, error) {
	accounts, byDevice := map[string]*Account{}, map[int]*Account{}
	for _, b := range bridges {
		a := &Account{bridge: b, seconds: c.Span.Seconds(), partial: c.Partial, departures: map[Stream]*departure{}, withheld: map[int]uint64{}}
		accounts[b.Topology.Name], byDevice[b.Topology.Index] = a, a
		for i := range b.Topology.Ports {
			byDevice[b.Topology.Ports[i].Index] = a
		}
	}
	for s, tally := range c.Received {
		if a := byDevice[s.Device]; a != nil && a.crosses(s) {
			a.arrivals = append(a.arrivals, arrival{s, tally.Bytes})
		}
	}
	for s, tally := range c.Sent {
		switch a := byDevice[s.Device]; {
		case a == nil:
		case s.Device == a.bridge.Topology.Index: // what the box sends enters the bridge
			a.arrivals = append(a.arrivals, arrival{s, tally.Bytes})
		case a.crosses(s):
			a.departures[s] = &departure{Tally: tally}
		}
	}
	for _, a := range accounts {
		if err := a.judge(onLoop); err != nil {
			return nil, err
		}
	}
	return accounts, nil
}

// crosses reports whether a stream is on a port, and not that of a VLAN device there.
func (a *Account) crosses(s Stream) bool {
	p := a.bridge.Topology.Port(s.Device)
	return p != nil && !p.Diverts(s.Tag)
}

func (a *Account) judge(onLoop func(func()) error) error {
	left, each := a.arrivals, 1+len(a.bridge.Topology.Ports)
	if most := maxVerdicts / each; len(left) > most {
		sort.Slice(left, func(i, j int) bool { return left[i].bytes > left[j].bytes })
		left, a.partial = left[:most], true
	}
	for len(left) > 0 {
		n := min(len(left), 1+verdictsAtOnce/each)
		err := onLoop(func() {
			for _, in := range left[:n] {
				a.withhold(in)
			}
		})
		if err != nil {
			return err
		}
		left = left[n:]
	}
	return nil
}

func (a *Account) withhold(in arrival) {
	t := a.bridge.Topology
	vlan, enters := t.Classify(t.Port(in.Device), in.Tag)
	if !enters {
		return
	}
	for _, port := range a.bridge.Plan.Spares(plan.Arrival{Port: in.Device, VLAN: vlan, Group: in.Group, Source: in.Source}) {
		a.withheld[port] += in.bytes
		tag, _ := t.TagFor(t.Port(port), vlan)
		if out := a.departures[Stream{port, tag, in.Group, in.Source}]; out != nil {
			out.unwanted = min(out.Bytes, out.unwanted+in.bytes)
		}
	}
}

func (a *Account) rate(bytes uint64) float64 { return math.Round(8 * float64(bytes) / a.seconds) }

// AddTo completes a bridge's status. Unless snoopd only observes, a stream counts
// as spared only so far as it was seen to come in and not to go out.
func (a *Account) AddTo(s *view.Status) {
	var received uint64
	for _, in := range a.arrivals {
		received += in.bytes
	}
	sent, unwanted := map[int]uint64{}, map[int]uint64{}
	for stream, out := range a.departures {
		sent[stream.Device] += out.Bytes
		unwanted[stream.Device] += out.unwanted
	}
	total := &view.Traffic{Seconds: math.Round(100*a.seconds) / 100, Estimate: a.bridge.Observing || a.partial, Received: a.rate(received)}
	byName := map[string]view.PortTraffic{}
	for i := range a.bridge.Topology.Ports {
		p := &a.bridge.Topology.Ports[i]
		traffic := view.PortTraffic{Sent: a.rate(sent[p.Index]), Spared: a.rate(a.withheld[p.Index] - unwanted[p.Index])}
		if total.Flooded += traffic.Sent + traffic.Spared; a.bridge.Observing {
			traffic.Spared, traffic.AlreadySpared = a.rate(a.withheld[p.Index]), traffic.Spared
		}
		byName[p.Name] = traffic
		total.Sent, total.Spared, total.AlreadySpared = total.Sent+traffic.Sent, total.Spared+traffic.Spared, total.AlreadySpared+traffic.AlreadySpared
	}
	for i := range s.Ports {
		s.Ports[i].PortTraffic = byName[s.Ports[i].Port]
	}
	s.Traffic = total
}

// Flows returns what left by each port, with the part that the plan would keep back.
func (a *Account) Flows(filter view.Filter) []view.Flow {
	t, sums := a.bridge.Topology, map[view.Key]departure{}
	for s, out := range a.departures {
		p := t.Port(s.Device)
		vlan, ok := t.Classify(p, s.Tag)
		if !ok {
			vlan = s.Tag.VLAN
		}
		if key := (view.Key{Place: view.Place{Bridge: t.Name, VLAN: vlan, Port: p.Name}, Group: s.Group}); filter.Selects(key) {
			sum := sums[key]
			sums[key] = departure{Tally{sum.Packets + out.Packets, sum.Bytes + out.Bytes}, sum.unwanted + out.unwanted}
		}
	}
	var flows []view.Flow
	for key, sum := range sums {
		flows = append(flows, view.Flow{
			Place: key.Place, Group: key.Group,
			Packets: math.Round(100*float64(sum.Packets)/a.seconds) / 100, Bits: a.rate(sum.Bytes), WouldSpare: a.rate(sum.unwanted),
		})
	}
	return flows
}
