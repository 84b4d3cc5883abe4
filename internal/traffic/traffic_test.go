package traffic

import (
	"errors"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/view"
)

type fakeCounters struct{ on bool }

func (c *fakeCounters) SetCounting(on bool) error     { c.on = on; return nil }
func (*fakeCounters) Traffic() ([]bpf.Traffic, error) { return nil, nil }

func TestCountingLastsUntilTheLastHolderLeaves(t *testing.T) {
	counters := &fakeCounters{}
	m := NewMeter(counters)
	if err := errors.Join(m.Hold(), m.Hold(), m.Release()); err != nil || !counters.on {
		t.Errorf("with one holder left: on is %v, %v", counters.on, err)
	}
	if err := errors.Join(m.Release(), m.Close()); err != nil || counters.on {
		t.Errorf("with none: on is %v, %v", counters.on, err)
	}
	if _, err := m.Read(); err == nil || m.Hold() == nil {
		t.Error("a closed meter still works")
	}
}

func TestRatesCoverWhatMovedSinceTheLastReading(t *testing.T) {
	group, start := netip.MustParseAddr("239.1.1.1"), time.Now()
	count := func(port int, packets uint64) bpf.Traffic {
		return bpf.Traffic{Key: bpf.Key{Port: port, VLAN: 10, Group: group}, Packets: packets, Bytes: 100 * packets}
	}
	flow := func(port string, packets float64) view.Flow {
		return view.Flow{Place: view.Place{VLAN: 10, Port: port}, Group: group, Packets: packets, Bits: 800 * packets}
	}
	places := Places{1: {Port: "steady"}, 2: {Port: "idle"}, 3: {Port: "reset"}, 4: {Port: "new"}}
	var r Rates
	if flows := r.Next(start, []bpf.Traffic{count(1, 10), count(2, 10), count(3, 10)}, places, view.Filter{}); len(flows) != 0 {
		t.Errorf("the first reading gives %v", flows)
	}
	got := r.Next(start.Add(2*time.Second), []bpf.Traffic{count(1, 30), count(2, 10), count(3, 4), count(4, 1), count(5, 9)}, places, view.Filter{})
	if want := []view.Flow{flow("steady", 10), flow("reset", 2), flow("new", 0.5)}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
