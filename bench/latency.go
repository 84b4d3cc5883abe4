package main

import (
	"math/rand/v2"
	"runtime"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/pkg/wire"
)

const (
	usualPorts = 10
	// streamGap is slept between packets, since a stream from outside would not fill a core.
	streamGap = 40 * time.Microsecond
)

// breathe lets the snooper go back to sleep, and the stream lose step with the joins.
func breathe() { pause(time.Millisecond + rand.N(time.Millisecond/4)) }

// streamJoins times joins as a listener sees them: a stream is running, and the
// listener sends its report and sleeps until the first packet wakes it.
func (r *rig) streamJoins() (times samples) {
	source := r.end(0)
	var current atomic.Pointer[[]byte]
	current.Store(new(source.data(groupAt(wire.IPv4, 0))))
	defer r.repeat(func() error {
		pause(streamGap)
		return source.trySend(*current.Load())
	})()
	for range r.joins {
		group := r.newGroup(wire.IPv4)
		packet, report := source.data(group), r.end(1).report(wire.ChangeToExclude, group)
		current.Store(&packet)
		breathe()
		at, start := r.listener(1), time.Now()
		at.send(report)
		if !at.receive(packet, 0) {
			r.fail("a join brought no stream")
		}
		times = append(times, time.Since(start).Seconds())
	}
	return times
}

// probedJoins times joins without the wait for a stream's next packet and for the listener to wake.
func (r *rig) probedJoins() (times samples) {
	for range r.joins {
		group := r.newGroup(wire.IPv4)
		report := r.end(1).report(wire.ChangeToExclude, group)
		breathe()
		took := r.timeUntil(true, group, 1, report, patience)
		if took == never {
			r.fail("a join brought no stream")
		}
		times = append(times, took)
	}
	return times
}

// repeat runs a step over and over in the background, until stop.
func (b *bench) repeat(step func() error) (stop func()) {
	var stopped atomic.Bool
	result := make(chan error)
	go func() {
		// The thread ends with the goroutine, and its precise sleep with it.
		runtime.LockOSThread()
		err := unix.Prctl(unix.PR_SET_TIMERSLACK, 1, 0, 0, 0)
		for err == nil && !stopped.Load() {
			err = step()
		}
		result <- err
	}()
	return func() {
		stopped.Store(true)
		b.Check(<-result, "keep up the background load")
	}
}

// compareJoins returns each round's median and 99th percentile.
func compareJoins(rigs []*rig, rounds int, joins func(*rig) samples) (medians, tails [2]samples) {
	alternate(rounds, func(side int) {
		times := joins(rigs[side])
		rigs[side].assertPruning(1)
		medians[side] = append(medians[side], times.median())
		tails[side] = append(tails[side], times.quantile(0.99))
	})
	return medians, tails
}

func (b *bench) join() []row {
	rigs := b.rigs(usualPorts, kernel, snoopd)
	medians, tails := compareJoins(rigs, b.rounds, (*rig).streamJoins)
	probed, _ := compareJoins(rigs, b.rounds, (*rig).probedJoins)
	return []row{
		{name: "Join to first packet, median", label: "Join to first packet", unit: seconds, sides: medians},
		{name: "Join to first packet, 99th percentile", label: "Join, 99th percentile", unit: seconds, sides: tails},
		{name: "Join until forwarded, probed", unit: seconds, sides: probed},
	}
}

// leaves returns the median time for which a stream outlasts its only listener.
func (r *rig) leaves(count int) float64 {
	var times samples
	for range count {
		group, at := r.newGroup(wire.IPv4), r.end(1)
		at.send(at.report(wire.ChangeToExclude, group))
		r.await("a join", func() bool { return r.reaches(group, 1) })
		leave := at.report(wire.ChangeToInclude, group)
		breathe()
		times = append(times, r.timeUntil(false, group, 1, leave, patience))
	}
	return times.median()
}

func (b *bench) leave() []row {
	rigs := b.rigs(usualPorts, kernel, snoopd)
	var usual, fast [2]samples
	alternate(b.slowRounds, func(side int) {
		usual[side] = append(usual[side], rigs[side].leaves([]int{kernel: 1, snoopd: b.joins}[side]))
	})
	rigs[kernel].bridge.SetPort(portName(1), lab.FastLeave, 1)
	alternate(b.slowRounds, func(side int) { fast[side] = append(fast[side], rigs[side].leaves(b.joins)) })
	return []row{
		{name: "Last listener leaves, until the stream stops", label: "Leave until the stream stops", unit: seconds, sides: usual},
		{name: "The same, with `fastleave` on the kernel's port", unit: seconds, sides: fast},
	}
}

// roams returns the median time from a listener's first frame on another port,
// which is no report, until its stream arrives there.
func (r *rig) roams() float64 {
	const limit = time.Second
	var times samples
	for range r.joins {
		group := r.newGroup(wire.IPv4)
		host := hostAt(usualPorts + r.groups)
		r.end(1).send(r.reportOf(&host, wire.Record{Type: wire.ChangeToExclude, Group: group}))
		r.await("a join", func() bool { return r.reaches(group, 1) })
		r.assertPruning(2)
		breathe()
		took := r.timeUntil(true, group, 2, host.DataFrame(lab.Flow{Group: groupAt(wire.IPv4, 0)}, 0, 0), limit)
		if times = append(times, took); times.median() == never {
			break
		}
	}
	return times.median()
}

func (b *bench) roam() []row {
	rigs := b.rigs(usualPorts, kernel, snoopd)
	var times [2]samples
	alternate(b.slowRounds, func(side int) { times[side] = append(times[side], rigs[side].roams()) })
	return []row{{name: "A listener roams, until the stream follows", label: "Roam until the stream follows", unit: seconds, sides: times}}
}

func (b *bench) start() []row {
	var times [2]samples
	alternate(b.slowRounds, func(side int) {
		r, unjoined := b.newRig(usualPorts), groupAt(wire.IPv4, 0)
		r.await("flooding", func() bool { return r.reaches(unjoined, 1) })
		start := time.Now()
		r.snoop(side)
		r.await("pruning", func() bool { return !r.reaches(unjoined, 1) })
		times[side] = append(times[side], time.Since(start).Seconds())
	})
	return []row{{name: "Start until pruning, with no other querier", label: "Start until pruning", unit: seconds, sides: times}}
}
