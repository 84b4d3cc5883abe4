package daemon

import (
	"errors"
	"slices"
	"time"
)

const (
	// grace is how long the rules outlast the lease of a snoopd that has ended: 5 s to come back, and time to start.
	grace = 6 * time.Second
	// maxDrain bounds the reading of a port that is never quiet.
	maxDrain = 200 * time.Millisecond
)

// ErrHandOver is the cause of the end of Run's context that leaves the bridges as they are for the next snoopd.
var ErrHandOver = errors.New("hand over")

// handOver stops hiding frames, and handles those that were hidden before.
func (d *Daemon) handOver() {
	d.fail(d.kernel.Programs.Release())
	for end := time.Now().Add(maxDrain); time.Now().Before(end); {
		if ready, _ := d.kernel.Wait(0); len(ready) == 0 && !slices.ContainsFunc(d.served(), (*bridge).Busy) {
			break
		}
		d.turn()
	}
	d.log.Info("leaving the bridges to the next snoopd")
	clear(d.bridges)
}
