package snoop

import (
	"errors"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

var receivedCounters = [...]Counter{
	wire.Query:         RxQuery,
	wire.Report:        RxReport,
	wire.Leave:         RxLeave,
	wire.Advertisement: RxAdvertisement,
	wire.Solicitation:  RxSolicitation,
	wire.Termination:   RxTermination,
	wire.Hello:         RxHello,
	wire.DVMRPProbe:    RxDVMRPProbe,
}

// Receive handles a frame from a port, and reports whether it was a valid
// control message on a forwarding port. The engine relays reports, leaves,
// specific queries and MRD, so the bridge should not. The frame is not kept.
// Pass in the frames that wire.ParseNeighborReply accepts, too.
//
// Receive leaves overdue timers to Advance, since a frame that still waits may
// be the answer for which they run.
func (e *Engine) Receive(now time.Time, frame Frame) bool {
	e.now = e.instantOf(now)
	p, message := e.ports[frame.Port], &e.received
	err := message.Parse(frame.Data)
	if p == nil || errors.Is(err, wire.ErrNotControl) {
		e.hearProbeReply(frame)
		return false
	}
	key := domainKey{frame.VLAN, message.Family}
	l := p.links[key]
	switch {
	case l == nil:
		p.countsIn(key)[DropNotForwarding]++
	case errors.Is(err, wire.ErrChecksum):
		l.count(DropChecksum)
	case errors.Is(err, wire.ErrTruncated):
		l.count(DropTruncated)
	case err != nil, message.SourceMAC[0]&1 != 0, message.SourceMAC == wire.MAC{}:
		l.count(DropMalformed)
	default:
		l.count(receivedCounters[message.Type])
		l.hear(message, frame)
		return true
	}
	return false
}

func (l *link) hear(message *wire.Message, frame Frame) {
	switch kind := message.Type; {
	case kind == wire.Report, kind == wire.Leave:
		l.hearReport(message, frame)
	case l.policy.Router == RouterNever && kind != wire.Solicitation:
		l.refuse(DropRouterGuard, message, Event{})
	case kind == wire.Query:
		l.hearQuery(message, frame)
	case kind == wire.Hello:
		l.hearHello(message)
	case kind == wire.DVMRPProbe:
		l.addEvidence(EvidenceDVMRP, message.Source, dvmrpNeighborTimeout)
	default:
		l.hearDiscovery(message, frame)
	}
}

// refuse counts and tells why a message, or the part that event names, was ignored.
func (l *link) refuse(reason Counter, message *wire.Message, event Event) {
	l.count(reason)
	event.Kind, event.Reason, event.Address, event.MAC = Refused, reason, message.Source, message.SourceMAC
	l.tell(event)
}
