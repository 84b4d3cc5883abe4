package reconcile_test

import (
	"testing"

	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/mdb"
)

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
			inKernel := func() mdb.RouterMode {
				p := w.kernel.Topology().Port(spare)
				if v, found := plan.FindVLAN(p.VLANs, s.vlan); found {
					return v.Router
				}
				return p.Router
			}

			w.tell(added)
			w.run(0)
			w.expect(inKernel() != mode, "the writes have not crossed")
			w.tell(set)
			w.deaf = false
			w.run(2 * learning)
			w.expect(inKernel() == mode, "the mode is %d, not %d", inKernel(), mode)
			w.expect(w.gets(spare, radio, camera) == (mode == mdb.RouterPermanent), "mode %d has no effect", mode)
			w.bridge.Stop()
			w.finish()
			w.expect(inKernel() == mode, "after the stop the mode is %d, not %d", inKernel(), mode)
		}
	})
}
