package daemon

import (
	"slices"
	"time"

	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// strayDelay lets the engine see the frame for which the kernel marked a port.
const strayDelay = 100 * time.Millisecond

// marks keeps the kernel's router ports. A mark is how a port is flooded, router or not.
type marks struct {
	touched []*segment
	// solid asks for permanent marks, which alone hold while snooping is turned on.
	solid bool
	// confirmed is the kernel's own word on the modes, read at most once while ports are described.
	confirmed *ports.Bridge

	strays   map[*segment]struct{}
	straysAt time.Time
}

func (s *segment) marked() bool {
	return s.flooded[wire.IPv4] || s.flooded[wire.IPv6] || s.held && s.forwards || s.port.bridge.witness != ""
}

func (s *segment) wantedMode() mdb.RouterMode {
	switch {
	case s.base == mdb.RouterPermanent && s.policy != snoop.RouterNever:
		return s.base
	case !s.marked():
		return min(s.base, mdb.RouterAuto)
	case s.policy == snoop.RouterAlways, s.port.isBox(), s.port.bridge.solid, s.port.bridge.witness != "":
		// A static router outlasts a crash, and the bridge device takes no temporary mark.
		return mdb.RouterPermanent
	default:
		return mdb.RouterTemporary
	}
}

// writeMarks updates the touched segments that are marked, or else the others.
func (b *bridge) writeMarks(marked bool) {
	if len(b.touched) == 0 {
		return
	}
	var written []*segment
	b.touched = slices.DeleteFunc(b.touched, func(s *segment) bool {
		if s.removed {
			return true
		}
		for _, family := range families {
			// Members-only must last as long as the mark does, and filters begin once their entries are known.
			if wanted := s.wantedNarrowing(family); wanted == open || s.marked() == marked && s.narrowing[family] != membersOnly {
				s.narrow(family, wanted)
			}
		}
		if s.marked() != marked {
			return false
		}
		s.touched = false
		s.writeMode(s.wantedMode())
		written = append(written, s)
		return true
	})
	b.commit()
	for _, s := range written {
		for _, family := range families {
			s.narrow(family, s.wantedNarrowing(family))
		}
	}
}

func (s *segment) writeMode(mode mdb.RouterMode) {
	if mode == s.written && !s.unsure {
		return
	}
	b := s.port.bridge
	write := func(mode mdb.RouterMode) { b.batch.SetRouter(b.link.Index, s.port.index, s.vlan.id, mode) }
	switch {
	case mode == mdb.RouterAuto && s.port.isBox():
		// Only a change of mode clears a mark that the kernel made itself.
		write(mdb.RouterPermanent)
		s.echoUntil = b.now.Add(echoTime)
	case mode == mdb.RouterAuto:
		// Zero would do too, but would stay after a crash.
		write(mdb.RouterTemporary)
	case mode == mdb.RouterTemporary && s.written == mdb.RouterAuto:
		// The kernel may hold the mode without the mark, and would then ignore a repetition.
		write(mdb.RouterAuto)
	}
	write(mode)
	if visible := func(m mdb.RouterMode) bool { return m == mdb.RouterDisabled || m == mdb.RouterPermanent }; mode != s.written {
		b.stateChanged = true
		if visible(mode) || visible(s.written) {
			s.echoUntil = b.now.Add(echoTime)
		}
	}
	s.written, s.unsure = mode, false
}

// rewriteMark has the next flush write the mode even if it has not changed.
func (s *segment) rewriteMark() {
	s.unsure = true
	s.touch()
}

// rewriteMarks restarts the timers of the temporary marks.
func (b *bridge) rewriteMarks() {
	for s := range b.allSegments {
		if s.written == mdb.RouterTemporary {
			s.rewriteMark()
		}
	}
	b.flush()
}

func (b *bridge) hearRouter(event mdb.Event) {
	s := b.segmentOf(event.Router.Port, event.Router.VLAN)
	switch {
	case s == nil:
	case event.Deleted && s.written == mdb.RouterTemporary:
		s.rewriteMark()
	case event.Deleted:
		delete(b.strays, s)
	case s.written == mdb.RouterAuto:
		b.suspect(s)
	}
}

// suspect notes that the kernel may have marked a segment by itself.
func (b *bridge) suspect(s *segment) {
	if b.strays == nil {
		b.strays = map[*segment]struct{}{}
	}
	b.strays[s] = struct{}{}
	b.within(&b.straysAt, strayDelay)
}

func (b *bridge) clearStrays() {
	for s := range b.strays {
		if s.written == mdb.RouterAuto {
			s.rewriteMark()
		}
	}
	b.strays = nil
}

// adoptRouters keeps the kernel's router ports, except those that an earlier snoopd only flooded.
func (b *bridge) adoptRouters(routers []mdb.Router) {
	for _, router := range routers {
		p := b.ports[router.Port]
		if p == nil {
			continue
		}
		for id, s := range p.segments {
			// Without per-VLAN snooping a router port is one in all its VLANs.
			if router.VLAN != 0 && router.VLAN != id {
				continue
			}
			if router.VLAN == id && s.written == mdb.RouterAuto {
				s.written = mdb.RouterTemporary
			}
			is := [...]bool{router.IPv4, router.IPv6}
			if mark := b.state.mark(p.index, id); mark != nil {
				is = [...]bool{mark.RouterIPv4, mark.RouterIPv6}
			}
			for _, family := range families {
				if is[family] && router.Expires > 0 {
					b.engine.AdoptRouter(b.now, snoop.PortID(p.index), id, family, router.Expires)
				}
			}
		}
	}
}
