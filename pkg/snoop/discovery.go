package snoop

import (
	"errors"
	"slices"

	"github.com/snoopd/snoopd/pkg/mrd"
	"github.com/snoopd/snoopd/pkg/wire"
)

// This file ties a domain to its mrd.Engine.

func (d *domain) configureDiscovery() {
	mode := d.settings.Advertise
	d.discovery.SetNetworks(d.networks)
	d.discovery.SetAdvertising(d.time(), !d.engine.stopping && (mode == AdvertiseAlways || mode == AdvertiseAuto && d.routes))
	d.drainDiscovery()
}

func (d *domain) runDiscovery() {
	d.discovery.Advance(d.time())
	d.drainDiscovery()
}

func (l *link) hearDiscovery(message *wire.Message, frame Frame) {
	d := l.domain
	switch err := d.discovery.Receive(d.time(), uint32(l.port.ID), message); {
	case errors.Is(err, mrd.ErrTooManyNeighbors):
		l.limitReached(LimitRouters)
	case err != nil:
		l.refuse(DropInvalidMRD, message, Event{})
		return
	}
	d.drainDiscovery()
	l.relay(frame, d.links, func(*link) bool { return true })
}

func (d *domain) drainDiscovery() {
	actions := d.discovery.Flush()
	linkOf := func(id uint32) *link { return d.engine.link(PortID(id), d.vlan, d.family) }
	for i := range actions.Sends {
		send := &actions.Sends[i]
		l := linkOf(send.Port)
		if l == nil || l.port.Local && send.Message.Type != wire.Solicitation {
			continue
		}
		send.Message.Source = d.sourceOn(l)
		l.send(&send.Message, TxMRD)
	}
	for _, change := range actions.Changes {
		l := linkOf(change.Port)
		switch {
		case l == nil:
		case change.Alive:
			l.evidence = slices.DeleteFunc(l.evidence, func(e evidence) bool { return e.kind == EvidenceAdopted })
			l.routerFound(EvidenceMRD, change.Address)
		default:
			l.reviewRouter()
		}
	}
	for _, neighbor := range actions.Mismatches {
		d.tell(Event{Kind: Mismatch, Port: PortID(neighbor.Port), Address: neighbor.Address})
	}
	d.schedule()
}
