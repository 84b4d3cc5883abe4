package traffic

import (
	"math"
	"time"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/snoop"
)

// Places names ports by their interface index.
type Places map[int]view.Place

// PlacesOf names every port of the bridges.
func PlacesOf(bridges []view.Bridge) Places {
	places := Places{}
	for i := range bridges {
		var last snoop.PortID
		for _, portVLAN := range bridges[i].PortVLANs() {
			if portVLAN.Port != last {
				last, places[int(portVLAN.Port)] = portVLAN.Port, bridges[i].Place(portVLAN.Port, 0)
			}
		}
	}
	return places
}

// Of returns false for a port that has left its bridge.
func (p Places) Of(key bpf.Key) (view.Place, bool) {
	place, known := p[key.Port]
	place.VLAN = key.VLAN
	return place, known
}

type count struct{ packets, bytes uint64 }

// Rates remembers one reading, to compare the next with.
type Rates struct {
	at     time.Time
	counts map[bpf.Key]count
}

// Next takes a reading and returns the flows that have moved since the last. The first has none.
func (r *Rates) Next(now time.Time, reading []bpf.Traffic, places Places, filter view.Filter) []view.Flow {
	before, seconds := r.counts, now.Sub(r.at).Seconds()
	r.at, r.counts = now, make(map[bpf.Key]count, len(reading))
	var flows []view.Flow
	for _, t := range reading {
		r.counts[t.Key] = count{t.Packets, t.Bytes}
		old := before[t.Key]
		if t.Packets < old.packets || t.Bytes < old.bytes {
			old = count{} // the counter was dropped to make room, and began again
		}
		place, known := places.Of(t.Key)
		if before == nil || t.Packets == old.packets || !known || !filter.Selects(view.Key{Place: place, Group: t.Group}) {
			continue
		}
		flows = append(flows, view.Flow{
			Place: place, Group: t.Group,
			Packets: math.Round(100*float64(t.Packets-old.packets)/seconds) / 100,
			Bits:    math.Round(8 * float64(t.Bytes-old.bytes) / seconds),
		})
	}
	return flows
}
