package test

import "sync"

// The kernel has one lock for the network configuration of all namespaces, and
// holds it for a grace period while it attaches or detaches a program. Daemons
// that start together would stall every other one for seconds.
var turns sync.RWMutex

// takeTurn runs a start or a stop of snoopd alone.
func takeTurn(change func()) {
	turns.Lock()
	defer turns.Unlock()
	change()
}

// undisturbed keeps other daemons from starting and stopping during a timed step.
func undisturbed(step func()) {
	turns.RLock()
	defer turns.RUnlock()
	step()
}
