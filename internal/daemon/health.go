package daemon

import (
	"context"
	"errors"
	"time"
)

// pingPatience is well past the lease, so that a busy loop passes.
const pingPatience = 3 * time.Second

var errLoopSilent = errors.New("snoopd is running, but its loop does not answer; restart it")

// Ping reports whether the loop takes work. Unlike the other calls, it returns even if the loop hangs.
func (d *Daemon) Ping(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, pingPatience)
	defer cancel()
	answered := make(chan struct{})
	for inbox := d.inbox; ; {
		select {
		case inbox <- func() { close(answered) }:
			inbox = nil
			d.kernel.Wake()
		case <-answered:
			return nil
		case <-d.done:
			return errStopping
		case <-ctx.Done():
			return errLoopSilent
		}
	}
}
