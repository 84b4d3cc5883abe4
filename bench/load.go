package main

import (
	"fmt"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/wire"
)

const (
	// loadPorts are the router's, the one that is timed, and the loaded one.
	loadPorts = 3
	loadPort  = 2
	// answerTime is the default time in which hosts answer a query.
	answerTime = 10 * time.Second
	// busyBatches lengthens a round under load, so that its 99th percentile rests on ten joins, not two.
	busyBatches = 5
)

// reports builds reports of the groups, with so many records each.
func (e *end) reports(kind wire.RecordType, groups []netip.Addr, records int) (frames [][]byte) {
	for part := range slices.Chunk(groups, records) {
		frames = append(frames, e.report(kind, part...))
	}
	return frames
}

// fill adds memberships on the loaded port, as fast as the snooper takes them.
func (r *rig) fill(count int) []netip.Addr {
	const recordsPerReport, groupsPerWait = 100, 5000
	at, groups := r.end(loadPort), r.newGroups(count)
	for part := range slices.Chunk(groups, groupsPerWait) {
		for _, frame := range at.reports(wire.ChangeToExclude, part, recordsPerReport) {
			at.send(frame)
		}
		r.await("joins", func() bool { return r.reaches(part[len(part)-1], loadPort) })
	}
	r.assertPruning(loadPort)
	return groups
}

// burstResult is what became of a burst of joins.
type burstResult struct {
	rate    float64 // at which they were really sent
	lag     float64 // from the last until it took effect; never if any was lost
	cpu     float64 // snoopd's seconds for each
	highest float64 // snoopd's peak memory
}

func (r *rig) sendBurst(rate, records int) (result burstResult) {
	at, groups := r.listener(loadPort), r.newGroups(r.table)
	frames := at.reports(wire.ChangeToExclude, groups, records)
	last := len(frames) - 1
	var busyBefore float64
	if r.daemon != nil {
		busyBefore, _ = r.daemon.busyTime()
	}
	start := time.Now()
	for i, frame := range frames[:last] {
		// A sender that slept would draw snoopd onto its own core.
		for due := time.Duration(i*records) * time.Second / time.Duration(rate); time.Since(start) < due; {
			continue
		}
		at.send(frame)
	}
	result.rate = float64(last*records) / time.Since(start).Seconds()
	result.lag = r.timeUntil(true, groups[len(groups)-1], loadPort, frames[last], answerTime)
	if r.daemon != nil {
		busy, _ := r.daemon.busyTime()
		result.cpu, result.highest = (busy-busyBefore)/float64(len(groups)), r.daemon.memory(peakResident)
	}
	// snoopd floods a port on which it has lost frames.
	missing := func(group netip.Addr) bool { return !r.reaches(group, loadPort) }
	if !missing(groupAt(wire.IPv4, 0)) || slices.ContainsFunc(groups, missing) {
		result.lag = never
	}
	return result
}

func (b *bench) burst() []row {
	var rows []row
	// One core cannot send 300,000 frames a second, so the faster burst packs its records.
	for _, load := range []struct{ rate, records int }{{100_000, 1}, {300_000, 10}} {
		var rates, lags, cpu, memory [2]samples
		rigs := b.rigs(loadPorts, slices.Repeat([]int{kernel, snoopd}, b.slowRounds)...)
		alternate(b.slowRounds, func(side int) {
			result := rigs[2*len(lags[side])+side].sendBurst(load.rate, load.records)
			rates[side], lags[side] = append(rates[side], result.rate), append(lags[side], result.lag)
			if side == snoopd {
				cpu[side], memory[side] = append(cpu[side], result.cpu), append(memory[side], result.highest)
			}
		})
		name := fmt.Sprintf("%s joins at %s a second, %d to a report", thousands(b.table), thousands(load.rate), load.records)
		rows = append(rows,
			row{name: name + ": from the last until all are in force", unit: seconds, sides: lags},
			row{name: "The same: rate that the sender reached", unit: perSecond, sides: rates},
			row{name: "The same: processor time for a join", unit: seconds, sides: cpu},
			row{name: "The same: peak resident memory", unit: size, sides: memory},
		)
	}
	return rows
}

// stormStep returns a step that sends a millisecond's worth of the answers to a query.
func (r *rig) stormStep(groups []netip.Addr) func() error {
	at := r.end(loadPort)
	frames, sent, start := at.reports(wire.ModeIsExclude, groups, 1), 0, time.Now()
	return func() error {
		pause(time.Millisecond)
		for due := int(time.Since(start).Seconds() / answerTime.Seconds() * float64(len(frames))); sent < due; sent++ {
			if err := at.trySend(frames[sent%len(frames)]); err != nil {
				return err
			}
		}
		return nil
	}
}

// listStep returns a step that reads the whole table, and what ends its use.
func (r *rig) listStep() (step, release func() error) {
	if r.daemon != nil {
		return func() error { return r.daemon.command("show", "mdb").Run() }, func() error { return nil }
	}
	var conn *mdb.Conn
	r.Check(r.bridge.Do(func() (err error) {
		conn, err = mdb.Open()
		return err
	}), "connect to the kernel")
	index := r.bridge.Index(r.bridge.Name)
	return func() error {
		_, err := conn.Dump(index)
		return err
	}, conn.Close
}

// joinsUnder times joins while a load repeats its step. They begin after one step and span at least one
// more, so that they meet every phase of it. It also returns how long a step took.
func (r *rig) joinsUnder(step func() error, joins func(*rig) samples) (times samples, stepTime float64) {
	var steps atomic.Int64
	var took samples
	stop := r.repeat(func() error {
		start := time.Now()
		err := step()
		took = append(took, time.Since(start).Seconds())
		steps.Add(1)
		return err
	})
	r.await("the load", func() bool { return steps.Load() > 0 })
	for start := time.Now(); len(times) < busyBatches*r.joins || steps.Load() < 2 && time.Since(start) < patience; {
		times = append(times, joins(r)...)
	}
	stop()
	return times, took.median()
}

func (b *bench) busy() []row {
	rigs := b.rigs(loadPorts, kernel, snoopd)
	groups := map[*rig][]netip.Addr{}
	for _, r := range rigs {
		groups[r] = r.fill(b.table)
	}
	filled := rigs[snoopd].daemon.memory(peakResident)
	var rows []row
	var listings [2]samples
	add := func(name string, round func(*rig) samples) {
		medians, tails := compareJoins(rigs, b.slowRounds, round)
		rows = append(rows, row{name: name + ", median", unit: seconds, sides: medians}, row{name: "The same, 99th percentile", unit: seconds, sides: tails})
	}
	// The prober spins, so where the kernel wakes snoopd on its processor the two take turns. The first rows show what that alone does.
	table := thousands(b.table) + " memberships"
	add("Probed join among "+table+" at rest", func(r *rig) samples {
		times, _ := r.joinsUnder(func() error { time.Sleep(time.Second / 10); return nil }, (*rig).probedJoins)
		return times
	})
	for _, way := range []struct {
		name  string
		joins func(*rig) samples
	}{{"Probed join", (*rig).probedJoins}, {"Join to first packet", (*rig).streamJoins}} {
		add(way.name+" while "+table+" answer a query", func(r *rig) samples {
			times, _ := r.joinsUnder(r.stormStep(groups[r]), way.joins)
			return times
		})
		add(way.name+" while "+table+" are listed", func(r *rig) samples {
			step, release := r.listStep()
			defer func() { _ = release() }()
			times, listing := r.joinsUnder(step, way.joins)
			side := slices.Index(rigs, r)
			listings[side] = append(listings[side], listing)
			return times
		})
	}
	return append(rows,
		row{name: "Time for a listing", unit: seconds, sides: listings},
		row{name: "Peak resident memory before these joins", unit: size, sides: alone(filled)},
		row{name: "Peak resident memory after them", unit: size, sides: alone(rigs[snoopd].daemon.memory(peakResident))},
	)
}

// alone is for figures that only snoopd has.
func alone(figures ...float64) [2]samples { return [2]samples{snoopd: figures} }
