package daemon

import (
	"fmt"
	"sync/atomic"
	"time"
)

const (
	// lease is how long the programs go on hiding frames if the loop stops.
	lease         = time.Second
	renewInterval = lease / 4

	inboxSize = 16
)

// turn waits for work and does a bounded share of each kind, so that none starves another.
func (d *Daemon) turn() {
	d.receive()
	for range len(d.inbox) {
		(<-d.inbox)()
		d.readClock()
	}
	d.tickAll()
	d.retry() // the lease brings a turn often enough
}

func (d *Daemon) receive() {
	d.polledAt = time.Now()
	ready, err := d.poller.Wait(max(0, d.deadline().Sub(d.polledAt)))
	if err != nil {
		d.fail(fmt.Errorf("wait for frames: %w", err))
		return
	}
	d.readClock()
	for _, socket := range ready {
		if p := d.sockets[socket]; p != nil {
			p.receive()
			d.readClock()
		}
	}
}

func (d *Daemon) tickAll() {
	for _, b := range d.bridges {
		b.tick()
	}
}

// serveDuring keeps the bridges' frames and timers going while wait blocks.
// The inbox rests, so that the set of bridges and ports holds still.
func (d *Daemon) serveDuring(wait func()) {
	var over atomic.Bool
	d.background.Go(func() {
		wait()
		over.Store(true)
		d.poller.Wake()
	})
	for !over.Load() && d.failure == nil {
		d.receive()
		d.tickAll()
	}
	if !over.Load() {
		wait()
	}
	d.poller.Wake() // for whatever was posted meanwhile
}

func (d *Daemon) deadline() time.Time {
	deadline := d.renewedAt.Add(renewInterval)
	for _, b := range d.bridges {
		deadline = sooner(deadline, b.deadline())
	}
	return deadline
}

// readClock also keeps the lease, which so depends on the loop getting its work done.
func (d *Daemon) readClock() {
	d.now = time.Now()
	since := d.now.Sub(d.renewedAt)
	if since < renewInterval {
		return
	}
	d.renewLease()
	if since >= lease {
		d.log.Warn("the lease lapsed and the kernel snooped for itself; asking all listeners again", "for", since.Round(time.Millisecond))
		for _, b := range d.bridges {
			b.recoverFromLapse()
		}
	}
}

// keepLease renews the lease in the middle of long work. A lapse is left for readClock to find.
func (d *Daemon) keepLease() {
	if since := time.Since(d.renewedAt); since >= renewInterval && since < lease {
		d.now = time.Now()
		d.renewLease()
	}
}

func (d *Daemon) renewLease() {
	d.renewedAt = d.now
	if err := d.programs.Renew(lease); err != nil {
		d.fail(fmt.Errorf("renew the lease: %w", err))
	}
	if d.options.Alive != nil {
		d.options.Alive()
	}
}

// post has the loop run a function, and reports false if the daemon has stopped.
func (d *Daemon) post(work func()) bool {
	select {
	case d.inbox <- work:
		d.poller.Wake()
		return true
	case <-d.done:
		return false
	}
}

// sooner returns the earlier of two times, where the zero time is never.
func sooner(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

// expired reports whether a timer has run out, and then stops it.
func (d *Daemon) expired(timer *time.Time) bool {
	if timer.IsZero() || timer.After(d.now) {
		return false
	}
	*timer = time.Time{}
	return true
}

// within makes a timer run out after the delay at the latest.
func (d *Daemon) within(timer *time.Time, delay time.Duration) {
	*timer = sooner(*timer, d.now.Add(delay))
}
