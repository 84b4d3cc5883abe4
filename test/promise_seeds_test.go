package test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
)

// The files promise_*_test.go test the README's promise. A trial builds one
// random network twice, starts snoopd in one of the two worlds, does the same
// things in both, and compares what each station receives.

var (
	seedCount = flag.Uint64("seeds", 0, "compare this many random networks, in place of the usual few")
	firstSeed = flag.Uint64("first-seed", 1, "the first of the -seeds")
	onTaps    = flag.Bool("taps", false, "make virtual machines of the stations that have a port to themselves")
)

func TestSnoopdIsNeverWorseThanSnoopingOff(t *testing.T) {
	runTrials(t, trialKind{}, 1, 2, 3, 4, 5, 6)
}

func TestSnoopdIsNeverWorseThanSnoopingOffBesideVLANDevices(t *testing.T) {
	labtest.Need(t, labtest.VLANFiltering)
	runTrials(t, trialKind{vlanDevices: true}, 1, 2)
}

func TestSnoopdIsNeverWorseThanSnoopingOffInAnOverlay(t *testing.T) {
	needVXLANMDB(t)
	runTrials(t, trialKind{overlay: true}, 1, 2)
}

// forSeeds runs a test for the usual seeds, or for those of the flags.
func forSeeds(t *testing.T, seeds []uint64, test func(t *testing.T, seed uint64)) {
	t.Parallel()
	if *seedCount > 0 {
		seeds = nil
		for i := range *seedCount {
			seeds = append(seeds, *firstSeed+i)
		}
	}
	for _, seed := range seeds {
		t.Run(fmt.Sprint("seed_", seed), func(t *testing.T) { test(t, seed) })
	}
}

// A trialKind is what its networks have, whatever the seed.
type trialKind struct {
	vlanDevices, overlay bool
	// chip, if not nil, has most of the ports, and offload is the line of configuration for it.
	chip    *lab.ChipModel
	offload string
}

func runTrials(t *testing.T, kind trialKind, seeds ...uint64) {
	forSeeds(t, seeds, func(t *testing.T, seed uint64) {
		t.Parallel()
		// A machine that starves snoopd of its lease has tested something else.
		for attempt, starved := 1, true; starved; attempt++ {
			starved = false
			t.Run(fmt.Sprint("attempt_", attempt), func(t *testing.T) {
				tr := newTrial(t, seed)
				tr.run(kind)
				if starved = len(tr.failures) > 0 && attempt < 3 && tr.leaseLapsed(); starved {
					t.Logf("trying again, since the lease lapsed; the first failure was: %s", tr.failures[0])
					return
				}
				tr.conclude()
			})
		}
	})
}

func (tr *trial) run(kind trialKind) {
	if kind.overlay {
		tr.planOverlay()
		tr.buildOverlay()
		tr.playOverlay()
		return
	}
	tr.plan(kind.vlanDevices)
	tr.planChip(kind)
	tr.build()
	tr.play()
}

func (tr *trial) leaseLapsed() bool {
	return tr.daemon.hasLapsed() || slices.ContainsFunc(tr.machines, func(m *trialMachine) bool { return m.daemon.hasLapsed() })
}

// The two worlds of a trial, as indexes.
const (
	snoopingOff = iota
	withSnoopd
)

// A trial is a network in two worlds, and what has happened to it. All that it
// does follows from its seed, and nothing from what arrives.
type trial struct {
	t    *testing.T
	seed uint64
	dice dice

	machines []*trialMachine
	ports    []*trialPort
	stations []*trialStation
	rules    []trialRule
	router   *trialRouter
	// bridgeNetfilter has the bridge check IP headers, as it does wherever Docker runs.
	bridgeNetfilter bool
	kind            trialKind

	worlds  [2]trialWorld
	daemon  *daemon
	history []string
	surveys uint64

	// known finds the specimens by specimenKey.
	known map[string]*specimen
	// tally counts the arrivals by their verdict.
	tally    map[string]int
	failures []string
	failed   map[string]bool
}

func newTrial(t *testing.T, seed uint64) *trial {
	return &trial{t: t, seed: seed, dice: newDice(seed, 0), known: map[string]*specimen{}, tally: map[string]int{}, failed: map[string]bool{}}
}

// conclude prints the failures, and what is needed to understand them.
func (tr *trial) conclude() {
	t := tr.t
	t.Logf("arrivals: %v", tr.tally)
	if tr.tally[verdictSame] == 0 || tr.tally[verdictPruned] == 0 {
		t.Error("the trial shows nothing unless snoopd both delivers and prunes")
	}
	target := "soak"
	if tr.kind.chip != nil {
		target = "test-chips"
		tr.concludeChip()
	}
	for _, failure := range tr.failures {
		t.Error(failure)
	}
	if t.Failed() {
		t.Logf("to repeat: make %s FIRST_SEED=%d SEEDS=1\nnetwork:\n%s\nevents:\n  %s", target, tr.seed, tr.layout(), strings.Join(tr.history, "\n  "))
	}
}

type dice struct{ *rand.Rand }

func newDice(seed, stream uint64) dice { return dice{rand.New(rand.NewPCG(seed, stream))} }

func (d dice) oneIn(n int) bool { return d.IntN(n) == 0 }

func oneOf[T any](d dice, choices ...T) T { return choices[d.IntN(len(choices))] }

// oneThat returns nil if nothing fits.
func oneThat[T any](d dice, all []*T, fits func(*T) bool) *T {
	for _, i := range d.Perm(len(all)) {
		if fits(all[i]) {
			return all[i]
		}
	}
	return nil
}
