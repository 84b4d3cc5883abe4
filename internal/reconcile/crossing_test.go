package reconcile_test

import (
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/mdb"
)

func (w *world) sparesRouterMode(vlan uint16) mdb.RouterMode {
	p := w.kernel.Topology().Port(spare)
	if v, found := plan.FindVLAN(p.VLANs, vlan); found {
		return v.Router
	}
	return p.Router
}

func TestTheOperatorsRouterModeIsKeptThoughSnoopdWritesOverIt(t *testing.T) {
	eachSetup(t, func(t *testing.T, s setup) {
		for _, mode := range []mdb.RouterMode{mdb.RouterDisabled, mdb.RouterPermanent} {
			w := serving(t, s)
			w.deaf = true
			w.kernel.AddPort(w.port(spare))
			added := w.kernel.News()
			w.operator.SetRouter(plan.PortVLAN{Port: spare, VLAN: s.vlan}, mode)
			w.commit()
			set := w.kernel.News()

			w.tell(added)
			w.run(0)
			w.expect(w.sparesRouterMode(s.vlan) != mode, "the writes have not crossed")
			w.tell(set)
			w.deaf = false
			w.run(2 * learning)
			w.expect(w.sparesRouterMode(s.vlan) == mode, "the mode is %d, not %d", w.sparesRouterMode(s.vlan), mode)
			w.expect(w.gets(spare, radio, camera) == (mode == mdb.RouterPermanent), "mode %d has no effect", mode)
			w.bridge.Stop()
			w.finish()
			w.expect(w.sparesRouterMode(s.vlan) == mode, "after the stop the mode is %d, not %d", w.sparesRouterMode(s.vlan), mode)
		}
	})
}

func TestTheOperatorsRouterModeOnAFloodedPortIsKeptThoughAStopFollowsAtOnce(t *testing.T) {
	eachSetup(t, func(t *testing.T, s setup) {
		for _, floodedFor := range []time.Duration{reaction, 1900 * time.Millisecond} {
			w := serving(t, s)
			w.kernel.AddPort(w.port(spare))
			w.run(floodedFor)
			w.operator.SetRouter(plan.PortVLAN{Port: spare, VLAN: s.vlan}, mdb.RouterPermanent)
			w.commit()
			w.run(0)
			w.bridge.Stop()
			w.finish()
			mode := w.sparesRouterMode(s.vlan)
			w.expect(mode == mdb.RouterPermanent, "after %v the mode is %d", floodedFor, mode)
		}
	})
}

func TestTheOperatorsRouterModeIsKeptThoughAStopOvertakesItsEvent(t *testing.T) {
	eachSetup(t, func(t *testing.T, s setup) {
		w := serving(t, s)
		w.operator.SetRouter(plan.PortVLAN{Port: lan2, VLAN: s.vlan}, mdb.RouterPermanent)
		w.commit()
		w.original.Topology = w.kernel.Topology()
		w.slow = true
		w.bridge.Stop()
		w.run(time.Second)
		w.slow = false
		w.stop()
	})
}
