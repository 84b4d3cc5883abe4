package daemon

import (
	"time"

	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// echoTime is how long the kernel's events may still show what snoopd itself did.
const echoTime = time.Second

var families = [...]wire.Family{wire.IPv4, wire.IPv6}

// segment is one port in one VLAN: the unit that the kernel marks as a router port.
type segment struct {
	port     *port
	vlan     *vlan
	policy   snoop.RouterMode
	forwards bool

	// By family: what the engine wants, and what the egress program does.
	flooded, router [2]bool
	narrowing       [2]narrowing
	// held floods the segment while its entries are being written again.
	held bool

	// base is the operator's mcast_router, seen is the latest in an event, and written is snoopd's.
	base, seen, written mdb.RouterMode
	// unsure tells that the kernel's mark may differ from written.
	unsure    bool
	echoUntil time.Time

	touched, removed bool
}

func (b *bridge) segmentOf(index int, vlan uint16) *segment {
	if p := b.ports[index]; p != nil {
		return p.segments[vlan]
	}
	return nil
}

// segment returns the port's segment in a VLAN, whose mcast_router is now as given.
func (p *port) segment(id uint16, mode mdb.RouterMode) *segment {
	b := p.bridge
	s := p.segments[id]
	if s == nil {
		s = &segment{port: p, vlan: b.joinVLAN(id), base: mode, seen: mode, written: mode, unsure: true}
		if mark := b.state.mark(p.index, id); mark != nil {
			s.base = mark.Base
		}
		if p.segments == nil {
			p.segments = map[uint16]*segment{}
		}
		p.segments[id] = s
	}
	echo := b.now.Before(s.echoUntil) || mode == s.written || mode == mdb.RouterAuto && s.written == mdb.RouterTemporary
	if mode != s.seen && !echo {
		s.base, s.written, s.unsure = mode, mode, true
		b.stateChanged = true
	}
	s.seen = mode
	return s
}

func (s *segment) configure(policy snoop.RouterMode, forwards bool) {
	if guarded := policy == snoop.RouterNever; guarded != (s.policy == snoop.RouterNever) {
		s.setGuard(guarded)
	}
	s.policy, s.forwards = policy, forwards
	s.touch()
}

func (s *segment) setGuard(on bool) {
	b := s.port.bridge
	b.warn("cannot set the router guard", b.programs.SetGuard(s.port.index, s.vlan.id, on))
}

// remove forgets a segment that the kernel no longer has.
func (s *segment) remove() {
	b := s.port.bridge
	if s.policy == snoop.RouterNever {
		s.setGuard(false)
	}
	for _, family := range families {
		s.narrow(family, open)
	}
	s.removed, b.stateChanged = true, true
	delete(s.port.segments, s.vlan.id)
	b.leaveVLAN(s.vlan)
}

func (s *segment) touch() {
	if b := s.port.bridge; !s.touched {
		s.touched = true
		b.touched = append(b.touched, s)
	}
}

// allSegments yields the segments in no order.
func (b *bridge) allSegments(yield func(*segment) bool) {
	for _, p := range b.ports {
		for _, s := range p.segments {
			if !yield(s) {
				return
			}
		}
	}
}
