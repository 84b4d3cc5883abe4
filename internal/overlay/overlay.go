// Package overlay works out which remote ends of a VXLAN segment want which
// groups. It is pure. A passive engine, with a port for each end, overhears
// the control frames that cross the VXLAN port in either direction.
package overlay

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/snoopd/snoopd/internal/due"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

var families = [...]wire.Family{wire.IPv4, wire.IPv6}

// Segment is one VNI, as one host sees it.
type Segment struct {
	engine   *snoop.Engine
	settings snoop.Settings
	mac      wire.MAC
	now      time.Time

	ends      []*end
	byAddress map[netip.Addr]*end
	byPort    map[snoop.PortID]*end
	lastPort  snoop.PortID
	// here stands for this host, and anywhere for senders that are behind none of the ends.
	here, anywhere *end
	stations

	groups     map[netip.Addr]*group
	families   [2]family
	out        Changes
	routersDue bool
}

type group struct {
	members []*end
	// older tells that it has a listener whose reports silence others.
	older bool
}

// Changes is what a Segment wants done.
type Changes struct {
	// Groups may have other Ends now. All says that of every group of a family, and of the unspecified one.
	Groups []netip.Addr
	All    [2]bool
	// Frames are to be sent into the overlay.
	Frames [][]byte
	// Ask tells, by family, that a remote end wants this host's listeners to report.
	Ask [2]bool
	// Lookups are to be answered with Seen.
	Lookups []wire.MAC
}

// New returns a segment without ends.
func New(now time.Time, random *rand.Rand) *Segment {
	return &Segment{
		engine: snoop.New(now, snoop.Config{Passive: true}, random), now: now,
		byAddress: map[netip.Addr]*end{}, byPort: map[snoop.PortID]*end{}, here: &end{}, anywhere: &end{}, groups: map[netip.Addr]*group{},
	}
}

// Configure gives the settings of the segment's VLAN, the bridge's safety limit and its address.
func (s *Segment) Configure(now time.Time, settings snoop.Settings, safetyLimit int, mac wire.MAC) {
	if len(s.ends) > 0 && !slices.Equal(settings.Flood, s.settings.Flood) {
		s.Relearn(now) // the reports of flooded groups have been passed over
	}
	s.now, s.settings, s.mac = now, settings, mac
	// What to refuse is the bridge's decision.
	s.engine.Configure(now, snoop.Config{Passive: true, SafetyLimit: safetyLimit, Settings: snoop.Settings{Timers: settings.Timers, MRD: settings.MRD}})
}

// Sent takes a frame that has left by the VXLAN port.
func (s *Segment) Sent(now time.Time, m *wire.Message, frame []byte) {
	s.now = now
	s.overhear(s.here, m, frame)
}

// Heard takes a frame from the VXLAN port. It reports false for one that is meant for the segment alone.
func (s *Segment) Heard(now time.Time, m *wire.Message, frame []byte) (passOn bool) {
	s.now = now
	from := s.endOf(m.SourceMAC)
	if isHello(m) {
		s.hearHello(from, m)
		return false
	}
	s.noteRouter(from, m)
	s.overhear(from, m, frame)
	return true
}

func (s *Segment) overhear(from *end, m *wire.Message, frame []byte) {
	switch m.Type {
	case wire.Query:
		if !m.Group.IsValid() && m.DestinationMAC[0]&1 != 0 {
			s.beginRound(m)
		}
		from = s.here // so that it counts for every end
	case wire.Report, wire.Leave:
		// Most are of the flood list, and would cost each end a port.
		pruned := func(r wire.Record) bool { return !s.settings.Floods(r.Group) }
		if !slices.ContainsFunc(m.Records, pruned) && (!m.Group.IsValid() || s.settings.Floods(m.Group)) {
			return
		}
	default:
		return
	}
	s.engine.Receive(s.now, snoop.Frame{Port: s.portOf(from), Data: frame})
	if m.Type == wire.Report && m.Version != wire.IGMPv3 {
		s.takeEntries()
		if g := s.groups[m.Group]; g != nil && !g.older {
			g.older = true
			s.families[m.Family].olderGroups++
			s.out.Groups = append(s.out.Groups, m.Group)
		}
	}
}

func (s *Segment) portOf(e *end) snoop.PortID {
	if e.port == 0 {
		s.lastPort++
		e.port, s.byPort[s.lastPort] = s.lastPort, e
		s.engine.SetPort(s.now, snoop.Port{ID: e.port, VLANs: []snoop.PortVLAN{{}}})
	}
	return e.port
}

// Advance runs the timers.
func (s *Segment) Advance(now time.Time) {
	s.now = now
	s.engine.Advance(now)
	for _, family := range families {
		if f := &s.families[family]; due.By(f.reviewAt, now) {
			s.review(family)
		}
	}
}

// Deadline returns when to call Advance and Flush next, or zero for never.
func (s *Segment) Deadline() time.Time {
	deadline, _ := s.engine.Deadline()
	for i := range s.families {
		deadline = due.Earliest(deadline, due.Earliest(s.families[i].reviewAt, s.families[i].helloAt))
	}
	return deadline
}

// Flush returns the changes since the last call.
func (s *Segment) Flush() Changes {
	s.takeEntries()
	for _, family := range families {
		s.sayHello(family)
	}
	out := s.out
	s.out = Changes{}
	return out
}

func (s *Segment) takeEntries() {
	actions := s.engine.Flush()
	for i := range actions.Entries {
		s.setMember(s.byPort[actions.Entries[i].Port], actions.Entries[i].Group, !actions.Entries[i].Empty())
	}
	for _, flood := range actions.Floods {
		if e := s.byPort[flood.Port]; e != s.here {
			e.families[flood.Family].overloaded = flood.On
			s.reviewEnd(e, flood.Family)
		}
	}
	for _, station := range actions.Lookups {
		s.out.Lookups = append(s.out.Lookups, station.MAC)
	}
}

func (s *Segment) setMember(e *end, address netip.Addr, member bool) {
	g := s.groups[address]
	if g == nil {
		g = &group{}
	}
	switch i := slices.Index(g.members, e); {
	case member == (i >= 0):
		return
	case member:
		g.members, s.groups[address] = append(g.members, e), g
	default:
		g.members = slices.Delete(g.members, i, i+1)
	}
	if len(g.members) == 0 {
		if delete(s.groups, address); g.older {
			s.families[wire.FamilyOf(address)].olderGroups--
		}
	}
	s.out.Groups = append(s.out.Groups, address)
}
