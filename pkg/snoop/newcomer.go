package snoop

import (
	"slices"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

// This file asks a station that is new on a port for its groups. A migrated
// virtual machine reports only when asked.

const (
	newcomerResponse = 200 * time.Millisecond
	newcomerRetry    = 500 * time.Millisecond
	// A port asks newcomerBurst stations at once, and then one in each newcomerSpacing.
	newcomerBurst   = 32
	newcomerSpacing = 50 * time.Millisecond
)

type newcomer struct {
	mac     wire.MAC
	retryAt instant
}

// reception is a link's part in it.
type reception struct {
	// newcomers have been asked once, oldest first. The port's rate bounds them.
	newcomers []newcomer
	// sweepAt is when one query to the whole link stands for those beyond the rate.
	sweepAt, sweptAt instant
}

// needsAsking reports whether a station could want what the link will not get.
func (l *link) needsAsking(mac wire.MAC) bool {
	return l.domain.pruning && !l.router && !l.port.Local && l.queryAt == stopped && l.host(mac) == nil &&
		!slices.ContainsFunc(l.newcomers, func(n newcomer) bool { return n.mac == mac })
}

// admitNewcomer reports whether the port's rate allows one more.
func (p *port) admitNewcomer() bool {
	now := p.engine.now
	paid := max(p.newcomersPaidAt, now).add(newcomerSpacing)
	if paid > now.add(newcomerBurst*newcomerSpacing) {
		return false
	}
	p.newcomersPaidAt = paid
	return true
}

func (l *link) greet(mac wire.MAC, singly bool) {
	d, now := l.domain, l.domain.engine.now
	switch {
	case singly:
		l.askNewcomer(mac)
		l.newcomers = append(l.newcomers, newcomer{mac, now.add(newcomerRetry)})
	case l.sweptAt == stopped:
		l.sweepAt = now
	default:
		l.sweepAt = max(now, l.sweptAt.add(d.quickResponse()))
	}
	l.schedule()
}

func (l *link) askNewcomer(mac wire.MAC) {
	query := wire.Message{Source: l.querySource(), MaxResponse: newcomerResponse, DestinationMAC: mac}
	l.sendQuery(query)
	l.sendCompanion(query)
}

func (l *link) heardFrom(mac wire.MAC) {
	l.newcomers = slices.DeleteFunc(l.newcomers, func(n newcomer) bool { return n.mac == mac })
}

func (l *link) runReception() {
	now := l.domain.engine.now
	for len(l.newcomers) > 0 && l.newcomers[0].retryAt.due(now) {
		if !l.router {
			l.askNewcomer(l.newcomers[0].mac)
		}
		l.newcomers = slices.Delete(l.newcomers, 0, 1)
	}
	if l.sweepAt.due(now) {
		l.sweepAt, l.sweptAt, l.greeted = stopped, now, false
		l.ask()
	}
}

func (r *reception) nextAsking() instant {
	if len(r.newcomers) == 0 {
		return r.sweepAt
	}
	return earliest(r.sweepAt, r.newcomers[0].retryAt)
}
