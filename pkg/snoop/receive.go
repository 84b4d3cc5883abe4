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
	pc := p.portContexts[key]
	switch {
	case pc == nil:
		p.countsIn(key)[DropNotForwarding]++
	case errors.Is(err, wire.ErrChecksum):
		pc.count(DropChecksum)
	case errors.Is(err, wire.ErrTruncated):
		pc.count(DropTruncated)
	case err != nil, message.SourceMAC[0]&1 != 0, message.SourceMAC == wire.MAC{}:
		pc.count(DropMalformed)
	default:
		pc.count(receivedCounters[message.Type])
		pc.hear(message, frame)
		return true
	}
	return false
}

func (pc *portContext) hear(message *wire.Message, frame Frame) {
	switch kind := message.Type; {
	case kind == wire.Report, kind == wire.Leave:
		pc.hearReport(message, frame)
	case pc.policy.Router == RouterNever && kind != wire.Solicitation:
		pc.refuse(DropRouterGuard, message, Event{})
	case kind == wire.Query:
		pc.hearQuery(message, frame)
	case kind == wire.Hello:
		pc.hearHello(message)
	case kind == wire.DVMRPProbe:
		pc.addEvidence(EvidenceDVMRP, message.Source, dvmrpNeighborTimeout)
	default:
		pc.hearDiscovery(message, frame)
	}
}

// refuse counts and tells why a message, or the part that event names, was ignored.
func (pc *portContext) refuse(reason Counter, message *wire.Message, event Event) {
	pc.count(reason)
	event.Kind, event.Reason, event.Address, event.MAC = Refused, reason, message.Source, message.SourceMAC
	pc.tell(event)
}
