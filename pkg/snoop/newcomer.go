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

// newcomerQueries are those that a port has yet to send.
type newcomerQueries struct {
	// newcomers have been asked once, oldest first. The port's rate bounds them.
	newcomers []newcomer
	// askAllAt is when one query to the whole port stands for those beyond the rate.
	askAllAt, askedAllAt instant
}

// needsAsking reports whether a station could want what the port will not get.
func (pc *portContext) needsAsking(mac wire.MAC) bool {
	return pc.domain.pruning && !pc.router && !pc.port.Local && pc.queryAt == stopped && pc.host(mac) == nil &&
		!slices.ContainsFunc(pc.newcomers, func(n newcomer) bool { return n.mac == mac })
}

// admitNewcomer reports whether the port's rate allows one more.
func (p *port) admitNewcomer() bool {
	now := p.engine.now
	refilled := max(p.newcomerBurstAt, now).add(newcomerSpacing)
	if refilled > now.add(newcomerBurst*newcomerSpacing) {
		return false
	}
	p.newcomerBurstAt = refilled
	return true
}

func (pc *portContext) scheduleNewcomerQuery(mac wire.MAC, singly bool) {
	d, now := pc.domain, pc.domain.engine.now
	switch {
	case singly:
		pc.askNewcomer(mac)
		pc.newcomers = append(pc.newcomers, newcomer{mac, now.add(newcomerRetry)})
	case pc.askedAllAt == stopped:
		pc.askAllAt = now
	default:
		pc.askAllAt = max(now, pc.askedAllAt.add(d.quickResponse()))
	}
	pc.schedule()
}

func (pc *portContext) askNewcomer(mac wire.MAC) {
	query := wire.Message{Source: pc.querySource(), MaxResponse: newcomerResponse, DestinationMAC: mac}
	pc.sendQuery(query)
	pc.sendFromOtherSource(query)
	pc.expectUnknown(newcomerResponse)
}

func (pc *portContext) heardFrom(mac wire.MAC) {
	pc.newcomers = slices.DeleteFunc(pc.newcomers, func(n newcomer) bool { return n.mac == mac })
}

func (pc *portContext) runNewcomerQueries() {
	now := pc.domain.engine.now
	for len(pc.newcomers) > 0 && pc.newcomers[0].retryAt.due(now) {
		if !pc.router {
			pc.askNewcomer(pc.newcomers[0].mac)
		}
		pc.newcomers = slices.Delete(pc.newcomers, 0, 1)
	}
	if pc.askAllAt.due(now) {
		pc.askAllAt, pc.askedAllAt, pc.queried = stopped, now, false
		pc.ask()
		pc.expectUnknown(pc.domain.quickResponse())
	}
}

func (r *newcomerQueries) nextNewcomerQuery() instant {
	if len(r.newcomers) == 0 {
		return r.askAllAt
	}
	return earliest(r.askAllAt, r.newcomers[0].retryAt)
}
