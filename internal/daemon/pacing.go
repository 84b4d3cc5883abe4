package daemon

import (
	"time"

	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/internal/rota"
)

// crowd is where the queue of starting bridges counts as long. Those behind are the smallest, and
// share their probes' groups. Nobody waits for them, since hundreds take longer than a service manager allows.
const crowd = 16

// queued tells what a bridge has waiting in the pacer.
type queued struct{ start, lapse, overrun, portsOverrun, clear bool }

// queueStart holds a claimed bridge back until its turn.
func (d *Daemon) queueStart(b *bridge) {
	b.queued.start, b.awaited = true, d.options.Config.Names(b.name) || d.pacer.Waiting() < crowd
	d.pacer.Add(rota.Job{
		Begin: func() {
			b.queued.start = false
			d.schedule.Hasten(&b.slot, time.Now())
		},
		UnderWay: func() bool { return !b.Started() && b.Plan.Stage() <= plan.Snooping },
	})
}

// pace queues work that has a bridge ask all its ports again, unless that waits already.
func (d *Daemon) pace(waits *bool, work func()) {
	if !*waits {
		*waits = true
		d.pacer.Add(rota.Job{Begin: func() {
			*waits = false
			work()
		}})
	}
}
