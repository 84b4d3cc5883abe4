package reconcile

import (
	"time"

	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/wire"
)

// routers keeps each port's mcast_router, and the egress filter that goes with it.
type routers struct {
	portVLANs map[plan.PortVLAN]*portVLAN
	// A changed PortVLAN is first looked at for what it widens, and later for what it narrows.
	toWiden, toNarrow set[plan.PortVLAN]
	// doubted holds those whose mode in an event may be the operator's doing, or an old echo.
	doubted    set[plan.PortVLAN]
	doubtTimer timer
}

type portVLAN struct {
	// mode is the one last written, and seen the last in an event that is accounted for.
	mode, seen mdb.RouterMode
	// wrote has a bit for each mode that an echo can have, and wroteAt is the time of the last write.
	wrote   uint8
	wroteAt time.Time
	// crossed tells that the operator has set crossedMode so close to a write that this may have replaced it.
	crossed     bool
	crossedMode mdb.RouterMode
	// unsure asks for a write even if the mode is the same.
	unsure bool
	// refused tells that the last write failed, so that the kernel's mode may be any.
	refused bool
	// recorded tells that the state file has it.
	recorded bool
	router   [2]bool
	stray    timer

	// By family: the filter for which its rules are kept, and whether it drops groups without one.
	filter      [2]plan.Filter
	membersOnly [2]bool
}

func isRouter(mode mdb.RouterMode) bool { return mode >= mdb.RouterPermanent }

// shown is how a mode appears in events, since a temporary one ends unannounced.
func shown(mode mdb.RouterMode) mdb.RouterMode {
	if mode == mdb.RouterTemporary {
		return mdb.RouterAuto
	}
	return mode
}

func (r *Bridge) wantPortVLAN(at plan.PortVLAN) {
	have := r.portVLANs[at]
	want, exists := r.Plan.Forwarding(at)
	switch {
	case !exists && have != nil:
		for _, family := range plan.Families {
			r.clearFilter(at, have, family)
		}
		delete(r.portVLANs, at)
		r.stateChanged = true
		return
	case !exists:
		return
	case have == nil:
		have = &portVLAN{mode: want.Reported, seen: want.Reported, unsure: want.Inherited || r.Plan.Stage() != plan.Attaching}
		r.portVLANs[at] = have
		if want.Reported != mdb.RouterAuto && !want.Inherited {
			// A snapshot can be of any age, and one of snoopd's own modes, taken for the operator's, would stay for good.
			r.doubt(at)
		}
	case want.Reported == shown(have.mode):
		have.seen = want.Reported
		if !have.crossed {
			delete(r.doubted, at)
		}
	case want.Reported != have.seen:
		r.noteCrossing(have, want.Reported)
		r.doubt(at)
	}
	if have.router != want.Router {
		have.router, r.stateChanged = want.Router, true
	}
	r.toWiden.add(at)
}

// rewrite has the mode written even if it has not changed.
func (r *Bridge) rewrite(at plan.PortVLAN, have *portVLAN) {
	have.unsure, r.again = true, true
	r.toWiden.add(at)
}

func (r *Bridge) widen() bool {
	through := drain(r, &r.toWiden, routerCost, func(at plan.PortVLAN) {
		have := r.portVLANs[at]
		want, exists := r.Plan.Forwarding(at)
		if !exists || have == nil {
			return
		}
		for family, filter := range want.Filters {
			if filter == plan.NoFilter {
				r.clearFilter(at, have, wire.Family(family))
			} else if filter > have.filter[family] {
				r.setFilter(at, have, wire.Family(family), filter)
			}
		}
		if isRouter(want.Mode) && (!r.doubted[at] || !isRouter(have.mode)) {
			r.writeMode(at, have, want.Mode)
		}
		r.toNarrow.add(at)
	})
	r.commit()
	return through
}

func (r *Bridge) narrow() bool {
	if len(r.toWiden) > 0 {
		r.again = true
		return false
	}
	var written []plan.PortVLAN
	through := drain(r, &r.toNarrow, routerCost, func(at plan.PortVLAN) {
		if want, exists := r.Plan.Forwarding(at); exists && r.portVLANs[at] != nil {
			if !isRouter(want.Mode) && !r.doubted[at] {
				r.writeMode(at, r.portVLANs[at], want.Mode)
			}
			written = append(written, at)
		}
	})
	r.commit()
	// A member filter has to last as long as the router port does.
	for _, at := range written {
		want, _ := r.Plan.Forwarding(at)
		for family, filter := range want.Filters {
			r.narrowFilter(at, r.portVLANs[at], wire.Family(family), filter)
		}
	}
	return through
}

func (r *Bridge) writeMode(at plan.PortVLAN, have *portVLAN, mode mdb.RouterMode) {
	if stage := r.Plan.Stage(); mode == have.mode && !have.unsure || stage != plan.Snooping && stage != plan.RestoringRouters {
		return
	}
	if have.unsure = true; !have.recorded {
		r.saveState()
	}
	switch {
	case mode == mdb.RouterAuto && at.Port == r.index:
		// Only a change of mode ends a router port that the kernel made itself.
		r.setRouter(at, mdb.RouterPermanent)
		have.wrote |= 1 << mdb.RouterPermanent
	case mode == mdb.RouterAuto:
		// Zero would do too, but would stay after a crash.
		r.setRouter(at, mdb.RouterTemporary)
	case mode == mdb.RouterTemporary && have.mode == mdb.RouterAuto:
		// The kernel may hold the mode without acting on it, and would then ignore a repetition.
		r.setRouter(at, mdb.RouterAuto)
	}
	r.setRouter(at, mode)
	r.stateChanged = r.stateChanged || mode != have.mode || !isRouter(mode) && at.Port != r.index
	r.topologyRead.outdated = r.topologyRead.outdated || r.doubted[at]
	have.mode, have.unsure, have.refused = mode, false, false
	have.wrote, have.wroteAt = have.wrote|1<<mode, r.now
}

func (r *Bridge) setRouter(at plan.PortVLAN, mode mdb.RouterMode) {
	r.kernel.SetRouter(at, mode)
	r.uncommitted = true
}

func (r *Bridge) routerRefused(at plan.PortVLAN, err error) {
	if have := r.portVLANs[at]; have != nil && !isGone(err) {
		have.unsure, have.refused = true, true
		r.checkWidening("cannot set a port's mcast_router", err, func() { r.rewrite(at, have) })
	}
}

// renewRouters restarts the timers of the temporary router ports in a VLAN.
func (r *Bridge) renewRouters(vlan uint16) {
	for index := range r.ports {
		at := plan.PortVLAN{Port: index, VLAN: vlan}
		if have := r.portVLANs[at]; have != nil && have.mode == mdb.RouterTemporary {
			r.rewrite(at, have)
		}
	}
}
