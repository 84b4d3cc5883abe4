package reconcile_test

import (
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/dataplane/fake"
	"github.com/snoopd/snoopd/pkg/mdb"
)

func prunedOverlay(t *testing.T) *overlayWorld {
	o := newOverlayWorld(t, fake.Newer)
	o.start()
	o.run(learning)
	o.joinAt(0, tv)
	o.expectEnds(tv, 0)
	return o
}

func TestAnOverlayWhoseEntriesCannotBeListedIsNotPruned(t *testing.T) {
	running := prunedOverlay(t)
	restarted := &overlayWorld{running.crashed(), nil}
	running.kernel.RemotesUnlisted, restarted.kernel.RemotesUnlisted = true, true
	running.bridge.ObserveOverrun(false)
	restarted.start()
	restarted.served = running.served
	for _, o := range []*overlayWorld{running, restarted} {
		o.run(learning)
		o.joinAt(1, radio)
		o.expectEnds(radio, 0, 1, 2, 3)

		clear(o.served)
		o.kernel.RemotesUnlisted = false
		o.run(learning)
		o.joinAt(1, radio)
		o.run(2 * queryInterval)
		o.expectEnds(radio, 1)
	}
}

func TestAVXLANDeviceLeavesTheBridgeWithoutEntries(t *testing.T) {
	for name, leave := range map[string]func(*overlayWorld){
		"during a reading": func(o *overlayWorld) {
			o.bridge.ObserveOverrun(false)
			o.kernel.Advance(reaction)
			o.step()
			o.kernel.DeletePort(tunnel)
		},
		"with the bridge, after a failed write": func(o *overlayWorld) {
			o.process.Refuse = func(call fake.Call) bool { return call.Name == "SetRemote" }
			o.joinAt(1, radio)
			o.process.Refuse = nil
			o.bridge.Forget()
		},
	} {
		o := prunedOverlay(t)
		leave(o)
		clear(o.served)
		o.run(learning)
		o.expect(len(o.remoteEntries()) == 0, "%s: %d entries are left", name, len(o.remoteEntries()))
	}
}

func TestABusyOwnerOfAnOverlayCostsFewReadings(t *testing.T) {
	o := prunedOverlay(t)
	theirs := mdb.RemoteEntry{Device: tunnel, Group: radio, Remote: mdb.Remote{Address: ends[1]}}
	o.must(o.kernel.SetRemote(theirs, mdb.ProtocolStatic, true))
	o.run(learning)
	o.process.Calls, theirs.Remote.Address = nil, ends[2]
	for i := range 200 {
		o.must(o.kernel.SetRemote(theirs, mdb.ProtocolStatic, i%2 == 0))
		o.run(10 * time.Millisecond)
	}
	o.expect(len(o.process.Calls) < 10, "it has made %d calls in 2 s", len(o.process.Calls))

	theirs.Remote.Address = ends[1]
	o.must(o.kernel.SetRemote(theirs, 0, false))
	o.run(learning)
	o.joinAt(0, tv)
	o.run(2 * queryInterval)
	o.expectEnds(tv, 0)
}
