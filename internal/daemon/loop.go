package daemon

import (
	"fmt"
	"time"

	"github.com/snoopd/snoopd/internal/plan"
)

const (
	inboxSize = 16
	// maxSteps bounds the bridges that one turn steps for their deadlines.
	maxSteps = 16
	// After a turn with manyPorts ready, the engines' timers wait for a pause, though for no more than maxLag.
	manyPorts, maxLag = 32, 2 * time.Second
)

// turn waits for work and does a bounded share of each kind, so that none starves another.
func (d *Daemon) turn() {
	polledAt := time.Now()
	timeout := d.schedule.Next(d.keeper.beatAt.Add(beat)).Sub(polledAt)
	if timeout < 0 || d.pacer.Ready() {
		timeout = 0
	} else if len(d.chores) > 0 {
		timeout = min(timeout, d.trickle.rest(polledAt))
	}
	ready, err := d.kernel.Wait(timeout)
	d.fail(err)
	for _, port := range ready {
		d.trickle.frameAt = d.keepLease()
		frames, lost, err := port.Read()
		if b := d.bridges[port.Bridge]; err != nil {
			d.log.Warn("cannot read from a port", "error", err)
		} else if b != nil {
			b.Receive(port.Index, frames, lost)
			d.step(b)
		}
	}
	for range len(d.inbox) {
		d.keepLease()
		(<-d.inbox)()
	}
	// Frames on that many ports have crossed from one bridge to others, and so will the answers.
	d.swamped = len(ready) >= manyPorts || d.swamped && len(ready) > 0
	if !d.swamped {
		d.heardUntil = polledAt
	} else if oldest := polledAt.Add(-maxLag); oldest.After(d.heardUntil) {
		d.heardUntil = oldest
	}
	now := d.keepLease()
	pause := len(ready) == 0 && d.schedule.Due(now) == nil
	for steps := 0; steps < maxSteps && d.schedule.Due(now) != nil; steps++ {
		d.schedule.Due(now).Work()
	}
	d.pacer.Run(now, pause)
	d.doChore(now)
	d.retry(now) // the beat brings a turn often enough
}

// step catches up with the entries, so that frames cannot come in faster than those go out.
func (d *Daemon) step(b *bridge) {
	if b.queued.start && b.Plan.Stage() == plan.Reading {
		d.schedule.Set(&b.slot, time.Time{})
		return
	}
	for b.Step(d.heardUntil); b.Behind(); b.Step(d.heardUntil) {
		d.keepLease()
	}
	deadline := b.Deadline()
	if now := d.keepLease(); !deadline.IsZero() && deadline.Before(now) {
		deadline = now // behind the others that are due
	}
	d.schedule.Set(&b.slot, deadline)
	d.follow(b)
}

// keepLease is called between pieces of work, so that the lease depends on the loop getting them done.
func (d *Daemon) keepLease() time.Time {
	now, gap := d.keeper.keep()
	if gap >= lease && d.running && !d.stopping {
		d.log.Warn("the lease lapsed and the kernel snooped for itself; asking all listeners again", "for", gap.Round(time.Millisecond))
		for _, b := range d.bridges {
			d.pace(&b.queued.lapse, b.ObserveLapse)
		}
	}
	return now
}

func (d *Daemon) renewLease() {
	if err := d.kernel.Programs.Renew(lease); err != nil {
		d.fail(fmt.Errorf("renew the lease: %w", err))
	}
}

func (d *Daemon) onBeat(now time.Time) {
	d.machine.Poll(now)
	d.options.Alive()
}

// Go implements dataplane.Loop.
func (d *Daemon) Go(job func()) { d.background.Go(job) }

// Post implements dataplane.Loop.
func (d *Daemon) Post(work func()) bool {
	select {
	case d.inbox <- work:
		d.kernel.Wake()
		return true
	case <-d.done:
		return false
	}
}
