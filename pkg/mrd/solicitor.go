package mrd

import (
	"net/netip"

	"github.com/snoopd/snoopd/pkg/wire"
)

// solicitor is a port's state for RFC 4286 section 4.3.
type solicitor struct {
	next instant
	left int
	sent window
}

// startSoliciting begins a full series. An answer does not end it, since
// another router on the port may have missed the question.
func (e *Engine) startSoliciting(p *port) {
	s := &p.solicitor
	if s.left == 0 {
		s.next = e.within(maxSolicitationDelay)
	}
	s.left = maxSolicitations
}

// receiveTermination asks before it acts, because anyone can forge a
// Termination (RFC 4286 sections 5.4 and 7).
func (e *Engine) receiveTermination(p *port, source netip.Addr) {
	s := &p.solicitor
	s.next = e.clock.now
	s.left = max(s.left, 1)
	if n := p.neighbor(source); n != nil && e.cfg.FastTermination && !n.terminating() {
		n.chances = maxSolicitations
		s.left = maxSolicitations
	}
}

func (e *Engine) solicitationDue(p *port) instant {
	// The window's second is MAX_SOLICITATION_DELAY.
	due := p.solicitor.sent.allows(p.solicitor.next, maxSolicitations)
	return p.sent.allows(due, e.cfg.MaxMessageRate)
}

func (e *Engine) solicit(p *port) {
	e.send(p, wire.Message{Type: wire.Solicitation})
	for i := range p.neighbors {
		p.neighbors[i].solicited(e.clock.now)
	}

	s := &p.solicitor
	s.sent.record(e.clock.now)
	s.next = never
	if s.left--; s.left > 0 {
		s.next = e.within(maxSolicitationDelay)
	}
}
