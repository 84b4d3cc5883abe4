package daemon

import (
	"time"

	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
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
	if s != nil && s.changedByOperator(mode) && b.now.Before(s.echoUntil) {
		// Probably an echo, which a later event undoes. If none does, ask then.
		p.described, b.describeAt = nil, sooner(b.describeAt, s.echoUntil)
		return s
	}
	if s == nil && mode != mdb.RouterAuto || s != nil && s.changedByOperator(mode) {
		mode = p.confirmRouterMode(id, mode)
	}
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
	if s.changedByOperator(mode) {
		s.base, s.written, s.unsure = mode, mode, true
		b.stateChanged = true
	}
	s.seen = mode
	return s
}

func (s *segment) changedByOperator(mode mdb.RouterMode) bool {
	echo := mode == s.written || mode == mdb.RouterAuto && s.written == mdb.RouterTemporary
	return mode != s.seen && !echo
}

// confirmRouterMode asks the kernel. An event can be of any age, and one of
// snoopd's own marks, taken for the operator's, would stay for good.
func (p *port) confirmRouterMode(id uint16, reported mdb.RouterMode) mdb.RouterMode {
	link := p.bridge.confirmedLink()
	mode, vlans := link.Router, link.VLANs
	if current := link.Port(p.index); current != nil {
		mode, vlans = current.Router, current.VLANs
	} else if !p.isBox() {
		return reported
	}
	if id == 0 {
		return mode
	}
	if i, found := findVLAN(vlans, id); found {
		return vlans[i].Router
	}
	return reported
}

func (b *bridge) confirmedLink() *ports.Bridge {
	if b.confirmed == nil {
		link, err := ports.Lookup(b.link.Name)
		if err != nil || link.Index != b.link.Index {
			link = b.link // the event that explains it is on its way
		}
		b.confirmed = link
	}
	return b.confirmed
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
