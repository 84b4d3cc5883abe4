package reconcile

import (
	"time"

	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
)

// This file follows what the kernel and the operator do to router ports.

const (
	// strayDelay lets the engine see the frame for which the kernel made a router port.
	strayDelay = 100 * time.Millisecond
	// echoDelay lets the events of snoopd's own writes pass.
	echoDelay = 20 * time.Millisecond
	// crossingTime is how late the event of an operator's write may come.
	crossingTime = time.Second
)

func (r *Bridge) observeRouter(router *mdb.Router, deleted bool) {
	at := plan.PortVLAN{Port: router.Port, VLAN: router.VLAN}
	switch have := r.portVLANs[at]; {
	case have == nil:
	case deleted && have.mode == mdb.RouterTemporary:
		r.rewrite(at, have)
	case deleted:
		have.stray.stop()
	case have.mode == mdb.RouterAuto:
		r.within(strayDelay, &have.stray, func() {
			// After a stop no event would tell that it is the operator's doing.
			if have.mode == mdb.RouterAuto && (!r.stopping || at.Port == r.index) {
				r.rewrite(at, have)
			}
		})
	}
}

// doubt asks the kernel, unless later events settle the matter.
func (r *Bridge) doubt(at plan.PortVLAN) {
	if r.stopping {
		return
	}
	r.doubted.add(at)
	r.topologyRead.outdated = true
	r.within(echoDelay, &r.doubtTimer, func() {
		if len(r.doubted) > 0 {
			r.read(&r.topologyRead)
		}
	})
}

// foreign tells that a mode in an event can be no echo.
func (have *portVLAN) foreign(mode mdb.RouterMode) bool {
	return mode != mdb.RouterAuto && have.wrote&(1<<mode) == 0
}

// noteCrossing keeps a mode that can only be the operator's. netifd sets it right after adding a port, just as snoopd floods that.
func (r *Bridge) noteCrossing(have *portVLAN, reported mdb.RouterMode) {
	if have.foreign(reported) && r.now.Sub(have.wroteAt) < crossingTime {
		have.crossed, have.crossedMode = true, reported
	}
}

// spareDoubtedModes is for a stop that comes before the answer. A mode that is surely the operator's stays,
// and where snoopd has no mode to undo, it writes none.
func (r *Bridge) spareDoubtedModes() {
	for at := range r.doubted {
		have := r.portVLANs[at]
		switch want, exists := r.Plan.Forwarding(at); {
		case !exists || have == nil || have.refused:
		case have.crossed:
			r.Plan.SetBase(r.now, at, have.crossedMode)
			have.unsure = true
		case want.Reported != have.seen && have.foreign(want.Reported):
			r.Plan.SetBase(r.now, at, want.Reported)
			have.unsure = true
		case have.mode == want.Base:
			have.unsure = false
			have.stray.stop()
		}
	}
}

func (r *Bridge) haveRouterModes(found *dataplane.Reading) {
	for at := range r.doubted {
		have := r.portVLANs[at]
		want, exists := r.Plan.Forwarding(at)
		if !exists || have == nil {
			continue
		}
		mode, known := routerModeIn(found.Topology, at)
		if have.crossed && mode == shown(have.mode) {
			mode = have.crossedMode
		}
		if have.crossed = false; known && mode != shown(have.mode) && !have.refused {
			r.Plan.SetBase(r.now, at, mode)
			have.mode, have.unsure, have.recorded = mode, true, false
		}
		have.seen = want.Reported
		r.toWiden.add(at)
	}
	r.doubted = nil
}

func routerModeIn(topology *ports.Bridge, at plan.PortVLAN) (mdb.RouterMode, bool) {
	p := topology.Port(at.Port)
	if at.Port == topology.Index {
		p = plan.BoxPort(topology)
	}
	switch {
	case p == nil:
		return 0, false
	case at.VLAN == 0:
		return p.Router, true
	}
	v, found := plan.FindVLAN(p.VLANs, at.VLAN)
	return v.Router, found
}
