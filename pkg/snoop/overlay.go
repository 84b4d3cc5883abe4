package snoop

import (
	"slices"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

// AskAll has the listeners of a VLAN and family report again, as for a router that was just found.
func (e *Engine) AskAll(now time.Time, vlan uint16, family wire.Family) {
	e.now = e.instantOf(now)
	if d := e.domains[domainKey{vlan, family}]; d != nil {
		d.askSoon()
	}
}

// Extend tells the engine that a port leads to further stations in a VLAN, among which may be a router.
// The port is learned afresh, and its queries cannot take the role from a querier there.
func (e *Engine) Extend(now time.Time, id PortID, vlan uint16) {
	e.Advance(now)
	for _, family := range families {
		pc := e.portContext(id, vlan, family)
		if pc == nil {
			continue
		}
		pc.openedAt, pc.queried = e.now, false
		pc.startLearning()
		if d := pc.domain; !d.discovery.HasNeighbor(uint32(id)) {
			d.discovery.RemovePort(uint32(id))
			d.discovery.AddPort(d.time(), uint32(id))
			d.drainDiscovery()
		}
	}
}

func (pc *portContext) setOverlay(on bool) {
	d := pc.domain
	if on == pc.overlay {
		return
	}
	if pc.overlay = on; on {
		d.overlays = append(d.overlays, pc)
		return
	}
	d.overlays = slices.DeleteFunc(d.overlays, func(other *portContext) bool { return other == pc })
	pc.learn() // the reports may have silenced older listeners there
}

func (d *domain) withOverlays(targets []*portContext) []*portContext {
	for _, pc := range d.overlays {
		if !pc.router {
			targets = append(slices.Clip(targets), pc)
		}
	}
	return targets
}
