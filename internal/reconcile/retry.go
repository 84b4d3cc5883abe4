package reconcile

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/plan"
)

const (
	firstRetry = 50 * time.Millisecond
	lastRetry  = 10 * time.Second
	// stopRetries bounds the rounds of a stop, which has to end.
	stopRetries = 4
)

// failures are the writes and readings that wait to be tried again, all together.
type failures struct {
	retries    []func()
	retryTimer timer
	// rounds counts the retries since all was well.
	rounds int
	// blocked tells that something which widens forwarding has failed, so that nothing may narrow it.
	blocked bool
	failure Failure
}

// Failure is what the kernel or the run directory keeps refusing.
type Failure struct {
	Err   error
	Since time.Time
}

// Failure returns the latest error that waits for a retry, if any.
func (r *Bridge) Failure() Failure { return r.failure }

// isGone picks out the errors about a port or VLAN that has just gone. The event is on its way.
func isGone(err error) bool {
	return errors.Is(err, unix.ENODEV) || errors.Is(err, unix.ENXIO) || errors.Is(err, unix.ENOENT)
}

// check reports whether something worked. If not, the retry, which may be nil, is run after a pause.
func (r *Bridge) check(what string, err error, retry func()) bool {
	if err == nil {
		return true
	}
	if r.failure.Err == nil {
		r.failure.Since = r.now
	}
	r.failure.Err = fmt.Errorf("%s: %w", what, err)
	switch stage := r.Plan.Stage(); {
	case !r.started && stage <= plan.Snooping:
		r.abort(err)
		return false
	case stage > plan.Snooping && r.rounds >= stopRetries:
		r.err = errors.Join(r.err, r.failure.Err)
		return false
	case r.rounds > 0:
		// One failure is routine: a port may have gone down, or a setting changed, before the event says so.
		r.log.Warn(what, "error", err)
	}
	if retry != nil {
		r.retries = append(r.retries, retry)
	}
	r.within(min(firstRetry<<min(r.rounds, 16), lastRetry), &r.retryTimer, r.retry)
	return false
}

// checkWidening is check for a write on which narrowing depends.
func (r *Bridge) checkWidening(what string, err error, retry func()) bool {
	ok := r.check(what, err, retry)
	r.blocked = r.blocked || !ok && r.retryTimer.running()
	return ok
}

func (r *Bridge) retry() {
	retries := r.retries
	r.retries, r.blocked = nil, false
	r.rounds++
	for _, retry := range retries {
		retry()
	}
	r.retryEntries()
}

// recovered is called when nothing is left to do.
func (r *Bridge) recovered() { r.rounds, r.failure = 0, Failure{} }
