package web

import (
	"net/netip"
	"time"

	"github.com/snoopd/snoopd/internal/view"
)

// linger keeps a group among the streams for a while, so that its row does not jump with every burst.
const linger = 20 * time.Second

type groupKey struct {
	vlan  uint16
	group netip.Addr
}

// A stream is a group that has lately left some port.
type stream struct {
	heard  time.Time
	byPort map[string]float64 // in bits a second
	// peak is the bit rate at the busiest port, which is that of the stream itself.
	peak float64
}

// rates holds the streams of each bridge. It does not change once it is made.
type rates map[string]map[groupKey]stream

func (old rates) next(sample *view.Sample) rates {
	r := rates{}
	put := func(bridge string, key groupKey, s stream) {
		if r[bridge] == nil {
			r[bridge] = map[groupKey]stream{}
		}
		r[bridge][key] = s
	}
	for bridge, streams := range old {
		for key, s := range streams {
			if sample.Time.Sub(s.heard) < linger {
				put(bridge, key, stream{heard: s.heard})
			}
		}
	}
	for _, flow := range sample.Flows {
		key := groupKey{flow.VLAN, flow.Group}
		s := r[flow.Bridge][key]
		if s.byPort == nil {
			s.byPort = map[string]float64{}
		}
		s.heard, s.peak = sample.Time, max(s.peak, flow.Bits)
		// Of an observed bridge, the page shows what would be left.
		if left := flow.Bits - flow.WouldSpare; left > 0 {
			s.byPort[flow.Port] = left
		}
		put(flow.Bridge, key, s)
	}
	return r
}
