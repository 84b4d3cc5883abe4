package fake

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/wire"
)

type router struct {
	mode mdb.RouterMode
	// until is zero in a family in which it is no router port for a time.
	until [2]time.Time
}

func (r router) in(family wire.Family) bool {
	return r.mode == mdb.RouterPermanent || !r.until[family].IsZero()
}

func (r router) listed() bool { return r.in(wire.IPv4) || r.in(wire.IPv6) }

// shown is the mode in a snapshot.
func (r router) shown() mdb.RouterMode {
	if r.mode == mdb.RouterTemporary {
		return mdb.RouterAuto
	}
	return r.mode
}

func (k *Kernel) router(at plan.PortVLAN) router {
	if r, found := k.routers[at]; found {
		return r
	}
	return router{mode: mdb.RouterAuto}
}

func (k *Kernel) storeRouter(at plan.PortVLAN, r router) {
	before := k.router(at)
	if before.listed() && !r.listed() && r.mode == mdb.RouterTemporary {
		r.mode = mdb.RouterAuto
	}
	if k.routers[at] = r; r == (router{mode: mdb.RouterAuto}) {
		delete(k.routers, at)
	}
	if before.listed() != r.listed() && at.Port != k.bridge.Index {
		k.news.MDB = append(k.news.MDB, mdb.Event{Deleted: !r.listed(), Router: &mdb.Router{Bridge: k.bridge.Index, Port: at.Port, VLAN: at.VLAN}})
	}
	if before.shown() == r.shown() {
		return
	}
	mode, vlans := k.editDevice(at.Port)
	if i, found := searchVLAN(*vlans, at.VLAN); found {
		(*vlans)[i].Router = r.shown()
	} else if at.VLAN == 0 {
		*mode = r.shown()
	}
}

func (k *Kernel) markRouter(port int, context uint16, family wire.Family) {
	at := plan.PortVLAN{Port: port, VLAN: context}
	if r := k.router(at); r.shown() == mdb.RouterAuto {
		r.until[family] = k.after(k.contexts[context].QuerierInterval)
		k.storeRouter(at, r)
	}
}

func (k *Kernel) setRouter(at plan.PortVLAN, mode mdb.RouterMode) error {
	switch {
	case !k.exists(at.Port):
		return unix.ENODEV
	case at.VLAN != 0 && !k.isMember(at) && (at.Port != k.bridge.Index || k.contexts[at.VLAN] == context{}):
		return unix.ENOENT
	case at.Port == k.bridge.Index && mode == mdb.RouterTemporary:
		return unix.EINVAL
	}
	r := k.router(at)
	until := k.after(k.contexts[at.VLAN].QuerierInterval)
	switch snoops := k.bridge.Port(at.Port) != nil && k.bridge.Port(at.Port).State != ports.Disabled && (at.VLAN == 0 || k.contexts[0].VLANSnooping); {
	case mode == r.mode:
		// A repetition only restarts the timers that run.
		for family := range r.until {
			if mode == mdb.RouterTemporary && !r.until[family].IsZero() {
				r.until[family] = until
			}
		}
	case mode == mdb.RouterTemporary && snoops:
		r = router{mode, [...]time.Time{until, until}}
	default:
		r = router{mode: mode}
	}
	k.storeRouter(at, r)
	return nil
}

func (k *Kernel) expireRouters() {
	for at, r := range k.routers {
		left := r
		for family, until := range r.until {
			if !k.running(until) {
				left.until[family] = time.Time{}
			}
		}
		if left != r {
			k.storeRouter(at, left)
		}
	}
}

func (k *Kernel) dumpRouters() (found []mdb.Router) {
	for at, r := range k.routers {
		if r.listed() && at.Port != k.bridge.Index && (at.VLAN != 0) == k.contexts[0].VLANSnooping {
			found = append(found, mdb.Router{
				Bridge: k.bridge.Index, Port: at.Port, VLAN: at.VLAN, IPv4: r.in(wire.IPv4), IPv6: r.in(wire.IPv6),
				Expires: max(0, r.until[wire.IPv4].Sub(k.now), r.until[wire.IPv6].Sub(k.now)),
			})
		}
	}
	return found
}
