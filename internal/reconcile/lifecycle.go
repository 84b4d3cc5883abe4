package reconcile

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/internal/plan"
)

// lifecycle moves the plan from one stage to the next.
type lifecycle struct {
	// started tells that the bridge has been taken over, and changed that there is more to undo than the programs.
	started, changed bool
	// restoring tells that the bridge is only to be put back after a crash.
	restoring, stopping, gone bool
	cause, err                error
}

// Started reports whether the bridge is being served.
func (r *Bridge) Started() bool { return r.started && !r.stopping }

// Restoring reports whether Restore was called.
func (r *Bridge) Restoring() bool { return r.restoring }

// Done reports whether nothing more will be written. The cause is set if the
// bridge could not be served, and err if it could not be restored.
func (r *Bridge) Done() (done bool, cause, err error) {
	return r.Plan.Stage() == plan.Done, r.cause, r.err
}

// Configure changes the configuration.
func (r *Bridge) Configure(cfg *config.Bridge) {
	r.Plan.Configure(r.tick(), cfg)
	r.followMode()
}

// Restore only undoes what a snoopd left that was killed. Call it right after New.
func (r *Bridge) Restore() { r.restoring = true }

// Stop hands the bridge back to the kernel. It floods first, and goes on
// flooding until a query has taught the kernel the listeners afresh.
func (r *Bridge) Stop() {
	if r.stopping {
		return
	}
	r.spareDoubtedModes()
	r.stopping, r.doubted, r.found, r.taken, r.learned, r.unbroken, r.emptied = true, nil, nil, nil, nil, nil, false
	r.tick()
	r.stopSweep()
	r.stopRewrite()
	if r.changed && !r.gone {
		r.swapPrograms() // only its own can be told to stand aside
		r.enter(plan.Flooding)
	} else {
		r.enter(plan.Detaching)
	}
}

// Forget is Stop for a bridge that no longer exists.
func (r *Bridge) Forget() {
	r.gone, r.retries, r.blocked, r.queue, r.found = true, nil, false, nil, nil
	r.dropRules()
	if r.Stop(); r.Plan.Stage() < plan.Detaching {
		r.enter(plan.Detaching)
	}
}

func (r *Bridge) abort(cause error) {
	if r.cause == nil {
		r.cause = cause
	}
	r.Stop()
}

func (r *Bridge) tick() time.Time {
	r.now, r.again = r.options.Clock(), true
	if r.options.Touched != nil {
		r.options.Touched()
	}
	return r.now
}

func (r *Bridge) enter(stage plan.Stage) {
	r.Plan.Enter(r.now, stage)
	r.recovered()
	r.again, r.floodChecks = true, 0
	if stage == plan.Emptying {
		r.tableRead.outdated = true
		r.read(&r.tableRead)
	}
}

// settle is called when every phase is through.
func (r *Bridge) settle() {
	if r.again || r.budget <= 0 || r.found != nil || len(r.untold) > 0 || r.reading() || r.attaching > 0 || len(r.owedToBox) > 0 {
		return
	}
	if r.Plan.Stage() == plan.Snooping {
		if r.advanceInheritance() || r.displace() {
			return
		}
		r.forgetPredecessors()
	}
	if r.stateChanged {
		r.saveState()
	}
	if r.retryTimer.running() {
		return
	}
	switch stage := r.Plan.Stage(); stage {
	case plan.Reading, plan.Done:
	case plan.Observing, plan.Snooping:
		if r.sweeping == nil {
			r.recovered()
		}
	case plan.Attaching:
		if r.changed = r.restoring && r.inherited; r.restoring {
			r.Stop()
		} else {
			r.read(&r.settingsRead)
			r.read(&r.tableRead) // its answer begins the next stage
		}
	case plan.Flooding, plan.Reflooding:
		if r.confirmFlooding() {
			r.enter(r.Plan.NextStage())
		}
	case plan.Detaching, plan.RestoringRouters:
		if stage == plan.Detaching && r.changed && !r.gone {
			r.enter(stage + 1)
		} else {
			r.finish()
		}
	default:
		r.enter(stage + 1)
	}
}

func (r *Bridge) finish() {
	if r.gone || errors.Is(r.err, unix.ENODEV) {
		r.err = nil
	}
	// After a failed start or stop, the next snoopd may yet restore the bridge.
	if r.state != nil && r.err == nil && (r.changed || !r.inherited || r.gone) &&
		!r.check("cannot remove the state", r.removeState(), nil) && r.err == nil {
		return
	}
	r.Plan.Enter(r.now, plan.Done)
}
