package overlay

import (
	"net/netip"
	"time"

	"github.com/snoopd/snoopd/internal/agreed"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

const (
	maxStations = 1 << 16
	// So many newcomers are asked in a second. Beyond that, their end waits for the next general query.
	newcomerRate     = 32
	newcomerResponse = 200 * time.Millisecond
)

// stations mirrors the VXLAN device's FDB, as far as it has been needed.
type stations struct {
	behind        map[wire.MAC]netip.Addr
	newcomers     int
	newcomersFrom time.Time
}

// Knows reports whether Place has been called for a station.
func (s *Segment) Knows(mac wire.MAC) bool {
	_, known := s.behind[mac]
	return known
}

// Place tells behind which address the FDB has a station. If it listened elsewhere, its groups follow.
func (s *Segment) Place(now time.Time, mac wire.MAC, address netip.Addr) {
	if s.now = now; s.behind[mac] == address {
		return
	}
	if s.behind == nil || len(s.behind) >= maxStations {
		s.behind = map[wire.MAC]netip.Addr{}
	}
	s.behind[mac] = address
	e := s.endOf(mac)
	s.move(mac, e)
	s.moveRouters(mac, e)
	if e != s.anywhere {
		s.askNewcomer(e, mac)
	}
}

// PlaceHere tells that a station has turned up on another port of the bridge. It returns the joins
// that a query may not draw from it again: the bridge's engine keeps no deaf listener of a router port.
func (s *Segment) PlaceHere(now time.Time, mac wire.MAC) (joins [][]byte) {
	if s.now = now; s.Knows(mac) {
		joins = s.deafJoins(mac)
		delete(s.behind, mac)
		s.move(mac, s.here)
	}
	return joins
}

func (s *Segment) deafJoins(mac wire.MAC) (frames [][]byte) {
	port := s.endOf(mac).port
	for _, family := range families {
		for entry := range s.engine.PortEntries(port, 0, family) {
			membership, _ := s.engine.Lookup(port, 0, entry.Group)
			for _, l := range membership.Listeners {
				if l.MAC != mac || l.Answered {
					continue
				}
				join := wire.Message{Type: wire.Report, Family: family, Version: l.Version, SourceMAC: mac, Source: l.Address}
				switch {
				case l.Version != wire.IGMPv3:
					join.Group = entry.Group
				case l.Mode == snoop.Include:
					join.Records = []wire.Record{{Type: wire.AllowNewSources, Group: entry.Group, Sources: l.Sources}}
				default:
					join.Records = []wire.Record{{Type: wire.ChangeToExclude, Group: entry.Group, Sources: l.Sources}}
				}
				if frame, err := join.Append(nil); err == nil {
					frames = append(frames, frame)
				}
			}
		}
	}
	return frames
}

func (s *Segment) move(mac wire.MAC, to *end) {
	if len(s.groups) > 0 {
		s.engine.Move(s.now, s.portOf(to), 0, mac)
	}
}

func (s *Segment) endOf(mac wire.MAC) *end {
	if e := s.byAddress[s.behind[mac]]; e != nil {
		return e
	}
	return s.anywhere
}

// placeStations follows a change of the ends. One that is new may have been heard before it was listed.
func (s *Segment) placeStations() {
	if s.anywhere.port == 0 {
		return
	}
	for mac := range s.behind {
		if e := s.endOf(mac); e != s.anywhere {
			s.move(mac, e)
		}
	}
}

// askNewcomer does for an end without a snoopd what that would do: a migrated machine reports only when asked.
func (s *Segment) askNewcomer(e *end, mac wire.MAC) {
	if s.now.Sub(s.newcomersFrom) >= time.Second {
		s.newcomers, s.newcomersFrom = 0, s.now
	}
	for _, family := range families {
		switch st := &e.families[family]; {
		case !st.helloAt.IsZero(), st.answeredAt.IsZero():
		case s.newcomers < len(families)*newcomerRate:
			s.newcomers++
			s.send(&wire.Message{Type: wire.Query, Family: family, Source: agreed.Anonymous[family], DestinationMAC: mac, MaxResponse: newcomerResponse})
		default:
			st.answeredAt = time.Time{}
			s.reviewEnd(e, family)
		}
	}
}

// Seen answers one of the Lookups: the station was behind the VXLAN port when it last sent a frame.
func (s *Segment) Seen(now time.Time, mac wire.MAC, last time.Time) {
	if e := s.endOf(mac); e.port != 0 {
		s.engine.Seen(now, snoop.Station{Port: e.port, MAC: mac}, last)
	}
}
