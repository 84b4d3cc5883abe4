package reconcile_test

import (
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/dataplane/fake"
)

// devices counts the bridge device and the ports of a new world.
const devices = 5

// beforeTheSwap returns a successor whose ports still have the old programs, since other bridges have yet to start.
func beforeTheSwap(t *testing.T) *world {
	w := serving(t, setup{flavour: fake.Linux61}).crashed()
	w.othersWait = true
	w.start()
	w.expect(w.runUntil(time.Second, w.bridge.Started), "the bridge is not served")
	w.expectAttachings(0)
	return w
}

func (w *world) lookAtThePorts() {
	w.bridge.ObserveFilter()
	w.run(200 * time.Millisecond)
}

func (w *world) expectAttachings(want int) {
	w.t.Helper()
	got := w.count(0, "SetHooks") / 2 // one call for each hook
	w.expect(got == want, "programs were attached to a device %d times, want %d", got, want)
}

func TestAPortWithThePredecessorsProgramsHasLostNothing(t *testing.T) {
	w := beforeTheSwap(t)
	w.lookAtThePorts()
	w.expectAttachings(0)
}

func TestALookThatAnAttachingOvertakesIsNotBelieved(t *testing.T) {
	w := beforeTheSwap(t)
	var answer func()
	w.holdLook = func(held func()) { answer, w.holdLook = held, nil }
	w.lookAtThePorts()
	w.othersWait = false
	w.run(200 * time.Millisecond)
	w.expectAttachings(devices)

	answer()
	w.converge()
	w.expectAttachings(devices)

	w.kernel.RemovePrograms(lan2)
	w.lookAtThePorts()
	w.expectAttachings(devices + 1)
}
