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
	d.discovery.SetAdvertising(d.time(), !d.engine.stopping && !d.passive() && (mode == AdvertiseAlways || mode == AdvertiseAuto && d.routes))
	d.drainDiscovery()
}

func (d *domain) runDiscovery() {
	d.discovery.Advance(d.time())
	d.drainDiscovery()
}

func (pc *portContext) hearDiscovery(message *wire.Message, frame Frame) {
	d := pc.domain
	switch err := d.discovery.Receive(d.time(), uint32(pc.port.ID), message); {
	case errors.Is(err, mrd.ErrTooManyNeighbors):
		pc.limitReached(LimitRouters)
	case err != nil:
		pc.refuse(DropInvalidMRD, message, Event{})
		return
	}
	d.drainDiscovery()
	pc.relay(frame, d.portContexts, func(to *portContext) bool {
		return d.family == wire.IPv4 || !pc.port.SharesMRD6 || !to.port.SharesMRD6
	})
}

func (d *domain) drainDiscovery() {
	actions := d.discovery.Flush()
	contextOf := func(id uint32) *portContext { return d.engine.portContext(PortID(id), d.vlan, d.family) }
	for i := range actions.Sends {
		send := &actions.Sends[i]
		pc := contextOf(send.Port)
		if pc == nil || pc.port.Local && send.Message.Type != wire.Solicitation {
			continue
		}
		send.Message.Source = d.sourceOn(pc)
		pc.send(&send.Message, TxMRD)
	}
	for _, change := range actions.Changes {
		pc := contextOf(change.Port)
		switch {
		case pc == nil:
		case change.Alive:
			pc.evidence = slices.DeleteFunc(pc.evidence, func(e evidence) bool { return e.kind == EvidenceAdopted })
			pc.routerFound(EvidenceMRD, change.Address)
		default:
			pc.reviewRouter()
		}
	}
	for _, neighbor := range actions.Mismatches {
		d.tell(Event{Kind: Mismatch, Port: PortID(neighbor.Port), Address: neighbor.Address})
	}
	d.schedule()
}
