package overlay

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/snoopd/snoopd/internal/agreed"
	"github.com/snoopd/snoopd/internal/due"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// silentRounds is how many query intervals a snoopd may be silent before it is taken for gone.
const silentRounds = 3

// Need is why an end gets a group.
type Need uint8

// The needs. Those from Unasked on are for every group.
const (
	None     Need = iota
	Listener      // it has reported the group
	Unplaced      // a listener is behind none of the known ends
	Silenced      // it does not snoop, so an older listener may have kept silent
	Unasked       // its listeners have not had time to answer
	Router
	Declared // its snoopd floods a port of its own, such as a router's
	Overloaded
)

type end struct {
	address  netip.Addr
	port     snoop.PortID // zero until it has a listener
	families [2]standing
}

// standing is an end in one family.
type standing struct {
	// answeredAt is when its listeners have had their time. It is zero until they are asked.
	answeredAt time.Time
	// helloAt is zero unless it runs a snoopd.
	helloAt              time.Time
	declared, overloaded bool
	need                 Need
}

type family struct {
	reviewAt time.Time
	// pruned counts the ends that do not need every group, and plain those without a snoopd.
	pruned, plain int
	olderGroups   int
	queryInterval time.Duration
	routers
	greeting
}

// SetEnds gives the segment's flood list, and reports whether an end is new.
func (s *Segment) SetEnds(now time.Time, addresses []netip.Addr) bool {
	s.now = now
	before, added := s.byAddress, false
	s.ends, s.byAddress = nil, make(map[netip.Addr]*end, len(addresses))
	for _, address := range addresses {
		if s.byAddress[address] == nil {
			e := before[address]
			if e == nil {
				e, added = &end{address: address}, true
			}
			s.ends, s.byAddress[address] = append(s.ends, e), e
			delete(before, address)
		}
	}
	if !added && len(before) == 0 {
		return false
	}
	for _, gone := range before {
		s.engine.RemovePort(now, gone.port)
		s.takeEntries()
		s.forgetRoutersAt(gone)
		delete(s.byPort, gone.port)
	}
	s.placeStations()
	for _, family := range families {
		s.out.All[family] = true
		if s.review(family); added {
			s.greet(family, true)
		}
	}
	return added
}

// Relearn has every end get every group until it has been asked again. Call it when frames may have been lost.
func (s *Segment) Relearn(now time.Time) {
	s.now, s.stations = now, stations{}
	for _, family := range families {
		for _, e := range s.ends {
			e.families[family].answeredAt = time.Time{}
		}
		s.review(family)
		s.greet(family, true)
	}
}

// beginRound takes a general query, which every end has heard.
func (s *Segment) beginRound(query *wire.Message) {
	s.families[query.Family].queryInterval, s.routersDue = query.QueryInterval, true
	for _, e := range s.ends {
		// A snoopd that has been asked keeps its askTime.
		if st := &e.families[query.Family]; st.helloAt.IsZero() || st.answeredAt.IsZero() {
			st.answeredAt = due.Earliest(st.answeredAt, s.now.Add(query.MaxResponse+agreed.AnswerSlack))
		}
	}
	s.review(query.Family)
	s.greet(query.Family, false)
}

// life is how long a sign counts that comes at least once in a query interval.
func (s *Segment) life(family wire.Family) time.Duration {
	return silentRounds * cmp.Or(s.families[family].queryInterval, s.settings.Timers.QueryInterval)
}

func (s *Segment) review(family wire.Family) {
	f := &s.families[family]
	plain := f.plain
	f.reviewAt, f.pruned, f.plain = time.Time{}, 0, 0
	s.reviewEnd(s.anywhere, family)
	for _, e := range s.ends {
		st := &e.families[family]
		if s.now.Sub(st.helloAt) > s.life(family) {
			st.helloAt, st.declared = time.Time{}, false
			f.plain++
		}
		if need := s.needOf(e, family); need != st.need {
			st.need, s.out.All[family] = need, true
		}
		if st.need == None {
			f.pruned++
		}
		s.reviewLater(family, st.answeredAt)
	}
	s.out.All[family] = s.out.All[family] || f.plain != plain && f.olderGroups > 0
}

// reviewLater lets ends that are due at nearly the same time share one review.
func (s *Segment) reviewLater(family wire.Family, at time.Time) {
	if f := &s.families[family]; at.After(s.now) {
		f.reviewAt = due.Earliest(f.reviewAt, s.now.Add(max(at.Sub(s.now), agreed.AnswerSlack)))
	}
}

func (s *Segment) reviewEnd(e *end, family wire.Family) {
	st := &e.families[family]
	need := s.needOf(e, family)
	if need == st.need {
		return
	}
	if f := &s.families[family]; s.byAddress[e.address] == e && need == None {
		f.pruned++
	} else if s.byAddress[e.address] == e && st.need == None {
		f.pruned--
	}
	st.need, s.out.All[family] = need, true
}

func (s *Segment) needOf(e *end, family wire.Family) Need {
	switch st := &e.families[family]; {
	case s.hasRouter(e, family):
		return Router
	case st.declared:
		return Declared
	case st.overloaded:
		return Overloaded
	case e != s.anywhere && !due.By(st.answeredAt, s.now):
		return Unasked
	}
	return None
}

// Prunes reports whether some end can do without some groups.
func (s *Segment) Prunes(family wire.Family) bool {
	return s.families[family].pruned > 0 && s.anywhere.families[family].need == None
}

// WantsUnreported reports whether some end is to get groups that no report has asked for.
func (s *Segment) WantsUnreported(family wire.Family) bool {
	f := &s.families[family]
	return f.pruned < len(s.ends) || !s.Prunes(family) || f.plain > 0 && f.olderGroups > 0
}

// Groups yields those that have a listener, in no order.
func (s *Segment) Groups(yield func(netip.Addr) bool) {
	for address := range s.groups {
		if !yield(address) {
			return
		}
	}
}

// End is a remote end, with why it gets a group.
type End struct {
	Address netip.Addr
	Need    Need
}

// Ends returns every end, in the order of the flood list. The unspecified group stands for all that have no listener.
func (s *Segment) Ends(address netip.Addr) []End {
	family, g := wire.FamilyOf(address), cmp.Or(s.groups[address], &group{})
	members := make(map[*end]bool, len(g.members))
	for _, e := range g.members {
		members[e] = true
	}
	ends := make([]End, len(s.ends))
	for i, e := range s.ends {
		need := cmp.Or(e.families[family].need, s.anywhere.families[family].need)
		switch {
		case members[e]:
			need = Listener
		case need != None:
		case members[s.anywhere]:
			need = Unplaced
		case g.older && e.families[family].helloAt.IsZero():
			need = Silenced
		}
		ends[i] = End{e.address, need}
	}
	return ends
}

// Receivers returns the addresses of those Ends that get the group.
func (s *Segment) Receivers(address netip.Addr) (receivers []netip.Addr) {
	for _, e := range s.Ends(address) {
		if e.Need != None {
			receivers = append(receivers, e.Address)
		}
	}
	return receivers
}

// HasListeners reports whether an end may get a group for the group's own sake.
func (s *Segment) HasListeners(address netip.Addr) bool {
	g := s.groups[address]
	return g != nil && (g.older || slices.ContainsFunc(g.members, func(e *end) bool { return e != s.here }))
}
