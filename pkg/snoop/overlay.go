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
