package reconcile_test

import (
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/dataplane/fake"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/wire"
)

// severalSteps is more memberships than two steps take.
const severalSteps = 2500

// It must not run in parallel, since it weighs the whole heap.
func TestARestartKeepsNoSecondCopyOfTheMemberships(t *testing.T) {
	const groups, mostForEach = 8000, 100
	w := serving(t, setup{flavour: fake.Newer})
	w.fill(groups)
	w = w.crashed()
	w.start()
	w.expect(w.runUntil(time.Second, w.bridge.Behind), "the restart takes one step")
	peak := labtest.LiveHeap()
	w.converge()
	w.process.Calls = nil
	extra := (peak - labtest.LiveHeap()) / groups
	w.expect(extra <= mostForEach, "the restart takes %d bytes more for each membership", extra)
	w.expect(w.gets(lan2, labtest.Group(wire.IPv4, 99+groups), camera), "a group is lost")
}

func TestACrashBetweenThePiecesOfARestartForgetsNothing(t *testing.T) {
	t.Parallel()
	w := serving(t, setup{flavour: fake.Linux61})
	w.fill(severalSteps)
	for range 2 {
		w = w.crashed()
		w.start()
		w.expect(w.runUntil(time.Second, w.bridge.Behind), "the restart takes one step")
	}
	w = w.crashed()
	w.restartExactly()
	for n := range uint16(severalSteps) {
		w.expect(w.gets(lan2, labtest.Group(wire.IPv4, 100+n), camera), "group %d is lost", n)
	}
	w.stop()
}

func TestAPortIsFloodedUntilTheJoinBehindManyAnswersIsWritten(t *testing.T) {
	t.Parallel()
	w := serving(t, setup{flavour: fake.Newer})
	w.fill(severalSteps)
	w.bridge.Receive(wan, nil, 1) // it is flooded for 2.45 s
	w.run(2400 * time.Millisecond)
	w.hung = true
	w.fill(severalSteps)
	w.join(station{port: wan, group: radio})
	w.run(100 * time.Millisecond)
	for _, a := range w.process.Arrivals() {
		w.bridge.Receive(a.Port, []ports.Frame{a.Frame}, 0)
	}
	w.hung, w.written = false, func(fake.Call) { w.expect(w.gets(wan, radio, camera), "the stream is interrupted") }
	w.converge()
}

func TestAWholeTableExpiresAFewInEachStep(t *testing.T) {
	t.Parallel()
	const most = 128
	w := serving(t, setup{flavour: fake.Newer})
	w.fill(severalSteps)
	deleted, behind := 0, false
	byStep := map[int]int{}
	w.written = func(call fake.Call) {
		if call.Name == "Delete" && call.Port == lan2 {
			deleted++
			byStep[w.steps]++
			behind = behind || w.bridge.Behind()
			w.expect(byStep[w.steps] <= most, "one step deletes more than %d entries", most)
		}
	}
	w.bridge.Clear()
	w.converge()
	w.expect(deleted == severalSteps && !behind, "%d entries were deleted, and frames had to wait: %v", deleted, behind)
}

func TestACrashBetweenPiecesLeavesAPortThatLostFramesToBeLearned(t *testing.T) {
	t.Parallel()
	w := serving(t, setup{flavour: fake.Newer})
	w.fill(severalSteps)
	w.hung = true
	w.join(station{port: lan2, group: radio})
	w.deliver()
	w.bridge.Receive(lan2, nil, uint64(len(w.process.Arrivals())))
	w.step()
	w.expect(w.bridge.Behind() && w.gets(lan2, radio, camera), "the port is not flooded in the first of several steps")
	w = w.crashed()
	w.written = func(fake.Call) { w.expect(w.gets(lan2, radio, camera), "the stream is interrupted") }
	w.start()
	w.converge()
}
