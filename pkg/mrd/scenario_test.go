package mrd_test

import (
	"testing"
	"time"

	"github.com/snoopd/snoopd/pkg/mrd"
	"github.com/snoopd/snoopd/pkg/wire"
)

func TestNeighborsLiveForTheirDeadInterval(t *testing.T) {
	runScenarios(t, []scenario{
		{name: "61.5 s by default", steps: []step{
			advertisement(1, 1, 20*sec), until(0, "1: r1 alive"), hasNeighbor(1, true), hasNeighbor(2, false),
			exactly(61500*ms, "1: r1 gone"), hasNeighbor(1, false),
		}},
		{name: "the latest Advertisement sets it", steps: []step{
			advertisement(1, 1, 180*sec), until(10*sec, "1: r1 alive"),
			advertisement(1, 1, 4*sec), exactly(22300*ms, "1: r1 gone"),
		}},
		{name: "a second router keeps the port", steps: []step{
			advertisement(1, 1, 4*sec), advertisement(1, 2, 20*sec), until(0, "1: r1 alive", "1: r2 alive"),
			exactly(12300*ms, "1: r1 gone"), hasNeighbor(1, true),
			exactly(61500*ms, "1: r2 gone"),
		}},
		{name: "one address on two ports is two neighbours", steps: []step{
			advertisement(1, 1, 4*sec), until(sec, "1: r1 alive"),
			advertisement(2, 1, 4*sec), until(sec, "2: r1 alive"),
			exactly(12300*ms, "1: r1 gone"), exactly(13300*ms, "2: r1 gone"),
		}},
		{name: "an interval of zero counts as the default", steps: []step{
			advertisement(1, 1, 0), until(0, "1: r1 alive"), exactly(61500*ms, "1: r1 gone"),
		}},
		{name: "a configured interval wins, for known neighbours too", steps: []step{
			advertisement(1, 1, 20*sec), until(sec, "1: r1 alive"),
			configure(mrd.Config{NeighborDeadInterval: 5 * sec}), exactly(5*sec, "1: r1 gone"),
		}},
		{name: "a removed port takes its neighbours and timers along", steps: []step{
			advertisement(1, 1, 20*sec), addPort(1), removePort(1), removePort(1),
			until(0, "1: r1 alive", "1: r1 gone"), hasNeighbor(1, false),
			hear(1, 1, wire.Message{Type: wire.Advertisement}, mrd.ErrUnknownPort),
		}},
	})
}

func TestPortsAreSolicited(t *testing.T) {
	runScenarios(t, []scenario{
		{name: "when added", steps: []step{addPort(3), until(3*sec, thrice("3: solicitation")...)}},
		{name: "once when added twice", steps: []step{addPort(2), addPort(2), until(3*sec, thrice("2: solicitation")...)}},
		{name: "when added again, keeping their neighbours", steps: []step{
			advertisement(1, 1, 4*sec), until(0, "1: r1 alive"),
			addPort(1), until(3*sec, thrice("1: solicitation")...), exactly(12300*ms, "1: r1 gone"),
		}},
	})
}

func TestTerminationIsCheckedFirst(t *testing.T) {
	fast := mrd.Config{FastTermination: true}
	runScenarios(t, []scenario{
		{name: "it draws a Solicitation and changes no lifetime", steps: []step{
			advertisement(1, 1, 20*sec), until(10*sec, "1: r1 alive"),
			termination(1, 1), until(10*sec, "1: solicitation"), exactly(61500*ms, "1: r1 gone"),
		}},
		{name: "from a stranger it only draws a Solicitation", cfg: fast, steps: []step{
			termination(1, 1), until(0, "1: solicitation"), hasNeighbor(1, false),
		}},
		{name: "fast termination removes only the silent sender", cfg: fast, steps: []step{
			advertisement(1, 1, 20*sec), advertisement(1, 2, 20*sec), until(0, "1: r1 alive", "1: r2 alive"),
			termination(1, 1), until(2*sec, thrice("1: solicitation")...),
			until(4100*ms, "1: r1 gone"), exactly(61500*ms, "1: r2 gone"),
		}},
		{name: "fast termination spares a router that answers", cfg: fast, steps: []step{
			advertisement(1, 1, 20*sec), until(0, "1: r1 alive"),
			termination(1, 1), until(2*sec, thrice("1: solicitation")...),
			advertisement(1, 1, 20*sec), exactly(63500*ms, "1: r1 gone"),
		}},
		{name: "one answer to the first Solicitation is enough", cfg: fast, steps: []step{
			advertisement(1, 1, 20*sec), termination(1, 1), until(0, "1: r1 alive", "1: solicitation"),
			advertisement(1, 1, 20*sec), until(2*sec, "1: solicitation", "1: solicitation"), exactly(61500*ms, "1: r1 gone"),
		}},
		{name: "a repeated Termination does not put the end off", cfg: fast, steps: []step{
			advertisement(1, 1, 20*sec), until(0, "1: r1 alive"),
			termination(1, 1), until(2*sec, thrice("1: solicitation")...),
			termination(1, 1), until(4100*ms, "1: solicitation", "1: r1 gone"),
		}},
		{name: "fast termination extends no life", cfg: fast, steps: []step{
			advertisement(1, 1, 4*sec), until(10250*ms, "1: r1 alive"),
			termination(1, 1), until(12250*ms, thrice("1: solicitation")...), exactly(12300*ms, "1: r1 gone"),
		}},
		{name: "turning fast termination off restores the lifetime", cfg: fast, steps: []step{
			advertisement(1, 1, 20*sec), until(0, "1: r1 alive"),
			termination(1, 1), until(2*sec, thrice("1: solicitation")...),
			configure(mrd.DefaultConfig()), exactly(61500*ms, "1: r1 gone"),
		}},
	})
}

func TestMismatchesAreReportedOnce(t *testing.T) {
	runScenarios(t, []scenario{
		{name: "another query interval", steps: []step{
			variables(1, 1, 125*sec, 2), variables(2, 2, 60*sec, 2), until(0, "1: r1 alive", "2: r2 alive", "2: r2 mismatch"),
			variables(1, 1, 125*sec, 2), variables(2, 2, 60*sec, 2), until(0),
			variables(2, 2, 30*sec, 2), until(0, "2: r2 mismatch"),
			variables(2, 2, 125*sec, 2), exactly(61500*ms, "1: r1 gone", "2: r2 gone"),
		}},
		{name: "another robustness", steps: []step{
			variables(1, 1, 125*sec, 2), variables(1, 2, 0, 3), until(0, "1: r1 alive", "1: r2 alive", "1: r2 mismatch"),
			exactly(61500*ms, "1: r1 gone", "1: r2 gone"),
		}},
		{name: "zero contradicts nothing", steps: []step{
			variables(1, 1, 0, 2), variables(1, 2, 125*sec, 0), variables(1, 3, 0, 0), until(0, "1: r1 alive", "1: r2 alive", "1: r3 alive"),
			exactly(61500*ms, "1: r1 gone", "1: r2 gone", "1: r3 gone"),
		}},
		{name: "neither former values nor former routers count", steps: []step{
			variables(1, 1, 125*sec, 2), variables(1, 1, 60*sec, 3), until(100*sec, "1: r1 alive", "1: r1 gone"),
			variables(1, 2, 30*sec, 4), until(200*sec, "1: r2 alive", "1: r2 gone"),
		}},
		{name: "one beyond the rate waits for the next Advertisement", cfg: mrd.Config{MaxMessageRate: 1}, steps: []step{
			variables(1, 1, 0, 1), variables(1, 2, 0, 2), variables(1, 3, 0, 3),
			until(sec, "1: r1 alive", "1: r2 alive", "1: r3 alive", "1: r2 mismatch"),
			variables(1, 3, 0, 3), until(sec, "1: r3 mismatch"),
			until(100*sec, "1: r1 gone", "1: r2 gone", "1: r3 gone"),
		}},
	})
}

func TestRouterAdvertisesAndTerminates(t *testing.T) {
	const usual = "1: advertisement 20s 0s 0"
	// After this the next periodic Advertisement is due between 19.5 s and 26.5 s.
	started := func(w *world) {
		w.RemovePort(2)
		advertising(true)(w)
		until(6*sec, thrice(usual)...)(w)
	}
	stopped := func(w *world) {
		advertising(false)(w)
		until(w.now.Sub(w.start), "1: termination")(w)
	}
	runScenarios(t, []scenario{
		{name: "only a router answers or terminates", steps: []step{solicitation(1), advertising(false)}},
		{name: "only the port that asked is answered", steps: []step{
			advertising(true), until(6*sec, append(thrice(usual), thrice("2: advertisement 20s 0s 0")...)...),
			solicitation(2), until(19*sec, "2: advertisement 20s 0s 0"),
			advertising(false), until(19*sec, "1: termination", "2: termination"),
		}},
		{name: "three at the start, then periodically", steps: []step{
			started, advertising(true), until(19500 * ms), until(26500*ms, usual), stopped,
		}},
		{name: "a new port gets the initial ones", steps: []step{
			started, addPort(3), until(12*sec, append(thrice("3: solicitation"), thrice("3: advertisement 20s 0s 0")...)...),
			advertising(false), until(12*sec, "1: termination", "3: termination"),
		}},
		{name: "the initial variables are configurable", cfg: mrd.Config{MaxInitialAdvertisements: 1, MaxInitialAdvertisementInterval: 10 * ms}, steps: []step{
			removePort(2), advertising(true), until(10*ms, usual), until(19500 * ms), stopped,
		}},
		{name: "an answer comes within 2 s and resets the period", steps: []step{
			started, until(15 * sec), solicitation(1), until(17*sec, usual), until(34500 * ms), until(37500*ms, usual), stopped,
		}},
		{name: "Solicitations are ignored while an answer is pending", steps: []step{
			started, solicitation(1), func(w *world) {
				due, _ := w.Deadline()
				for range 20 {
					solicitation(1)(w)
				}
				exactly(due.Sub(w.start), usual)(w)
			}, until(25 * sec), stopped,
		}},
		{name: "a Solicitation does not cut the initial ones short", steps: []step{
			removePort(2), advertising(true), solicitation(1), until(19*sec, thrice(usual)...), stopped,
		}},
		{name: "new query variables wait for the next one", steps: []step{
			started, func(w *world) { w.SetQueryVariables(125*sec, 2) },
			until(19500 * ms), until(26500*ms, "1: advertisement 20s 2m5s 2"), stopped,
		}},
		{name: "a shorter interval applies at once, down to 4 s", steps: []step{
			started, configure(mrd.Config{AdvertisementInterval: sec}), until(9900 * ms), until(10100*ms, "1: advertisement 4s 0s 0"), stopped,
		}},
		{name: "a longer interval is announced on time, up to 180 s", steps: []step{
			started, configure(mrd.Config{AdvertisementInterval: time.Hour}), until(26500*ms, "1: advertisement 3m0s 0s 0"), until(190 * sec), stopped,
		}},
		{name: "flapping repeats no Termination", steps: []step{
			started, stopped, advertising(true), advertising(false), until(10 * sec),
			advertising(true), until(16*sec, thrice(usual)...), stopped,
		}},
		{name: "a late Advance sends no burst", steps: []step{
			started, func(w *world) { w.now = w.start.Add(time.Hour) }, until(time.Hour+19*sec, usual), stopped,
		}},
	})
}
