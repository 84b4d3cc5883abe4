package mrd

import (
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

// advertiser is a port's state for RFC 4286 section 3.4.
type advertiser struct {
	next instant
	// pending counts the initial or solicited Advertisements still to be sent.
	pending int
	// terminated is set while no Advertisement has followed a Termination.
	terminated bool
}

// SetAdvertising starts or stops advertising the switch as a multicast router.
// Stopping sends a Termination on every port at once, so that a caller that is
// shutting down need only Flush.
func (e *Engine) SetAdvertising(now time.Time, on bool) {
	e.clock.set(now)
	if on == e.advertising {
		return
	}
	e.advertising = on
	for _, p := range e.sortedPorts() {
		if on {
			e.startAdvertising(p)
		} else {
			e.terminate(p)
		}
		e.schedule(p)
	}
}

// SetQueryVariables sets the IGMP or MLD variables that future Advertisements
// carry. Zero says that the protocol, or its version, has no such value.
func (e *Engine) SetQueryVariables(interval time.Duration, robustness int) {
	e.queryInterval, e.robustness = interval, robustness
}

func (e *Engine) startAdvertising(p *port) {
	a := &p.advertiser
	a.next = min(a.next, e.within(e.cfg.MaxInitialAdvertisementInterval))
	a.pending = e.cfg.MaxInitialAdvertisements
}

// terminate cannot wait for MaxMessageRate. It never repeats itself, so the
// limit on Advertisements holds Terminations back too.
func (e *Engine) terminate(p *port) {
	if !p.advertiser.terminated {
		e.send(p, wire.Message{Type: wire.Termination})
	}
	p.advertiser = advertiser{next: never, terminated: true}
}

func (e *Engine) receiveSolicitation(p *port) {
	if a := &p.advertiser; e.advertising && a.pending == 0 {
		a.next = min(a.next, e.within(maxResponseDelay))
		a.pending = 1
	}
}

func (e *Engine) advertisementDue(p *port) instant {
	return p.sent.allows(p.advertiser.next, e.cfg.MaxMessageRate)
}

func (e *Engine) advertise(p *port) {
	e.send(p, wire.Message{
		Type:                  wire.Advertisement,
		AdvertisementInterval: e.cfg.AdvertisementInterval,
		QueryInterval:         e.queryInterval,
		Robustness:            e.robustness,
	})
	if left := p.advertiser.pending - 1; left > 0 {
		p.advertiser = advertiser{next: e.within(e.cfg.MaxInitialAdvertisementInterval), pending: left}
	} else {
		p.advertiser = advertiser{next: e.nextPeriod()}
	}
}

// nextPeriod is one AdvertisementInterval from now, give or take the jitter.
func (e *Engine) nextPeriod() instant {
	jitter := e.cfg.AdvertisementJitter
	return e.within(2 * jitter).add(e.cfg.AdvertisementInterval - jitter)
}
