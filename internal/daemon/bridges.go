package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sort"
	"time"

	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/internal/monitor"
	"github.com/snoopd/snoopd/internal/reconcile"
	"github.com/snoopd/snoopd/internal/rota"
	"github.com/snoopd/snoopd/internal/undo"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
)

// This file decides which bridges are served.

// retryDelay keeps the events of a failed start from setting off the next one.
const retryDelay = 10 * time.Second

type bridge struct {
	*reconcile.Bridge
	name    string
	release func() error
	// outcome, if a reload waits, gets nil once the bridge is served or restored, or else why it cannot be served.
	outcome chan error
	// awaited tells that the start or the reload that claimed it waits for it.
	awaited bool
	slot    rota.Slot
	queued  queued
}

// A refusal is why a bridge could not be served, and when to try again: at once, if that is zero.
type refusal struct {
	reason  string
	retryAt time.Time
}

func (d *Daemon) starting() bool {
	for _, b := range d.bridges {
		if b.awaited && !b.Started() {
			return true
		}
	}
	return false
}

// chooseAll brings the served bridges into line with the configuration and the kernel.
// Its error is about those that the configuration names. What a glob merely matches is only logged.
func (d *Daemon) chooseAll() error {
	var errs []error
	// The bridge that others are wired to should be their querier, so the largest come first.
	all := slices.Collect(maps.Values(d.known))
	sort.Slice(all, func(i, j int) bool { return cmp.Or(len(all[j].Ports)-len(all[i].Ports), all[i].Index-all[j].Index) < 0 })
	for _, topology := range all {
		d.keepLease()
		if err := d.choose(topology); d.options.Config.Names(topology.Name) {
			errs = append(errs, err)
		} else if err != nil {
			d.refuse(topology.Name, err)
		}
	}
	return errors.Join(errs...)
}

// choose takes a bridge over or hands it back, if need be.
func (d *Daemon) choose(now *ports.Bridge) error {
	if b := d.bridges[now.Index]; b != nil {
		switch before := b.Plan.Topology(); {
		case b.Restoring():
		case now.Name != b.name, !d.options.Config.Serves(now.Name),
			// Every VLAN is another one then, so it is simplest to start afresh.
			now.VLANFiltering != before.VLANFiltering, now.VLANProtocol != before.VLANProtocol:
			b.Stop()
		}
		return nil
	}
	if d.stopping || d.taken[now.Name] || !d.refusals[now.Name].retryAt.IsZero() {
		return nil
	}
	wanted, err := d.options.Config.Bridge(now.Name)
	if wanted != nil && !d.options.Config.Names(now.Name) {
		err = d.kernel.CheckRoom(now)
	}
	if wanted != nil && err == nil {
		_, err = d.claim(now, wanted)
	}
	if err != nil {
		d.refusals[now.Name] = refusal{d.refusals[now.Name].reason, time.Now().Add(retryDelay)}
	}
	return err
}

func (d *Daemon) chooseOrLog(topology *ports.Bridge) {
	if err := d.choose(topology); err != nil {
		d.refuse(topology.Name, err)
	}
}

// refuse logs a reason once, however long it lasts.
func (d *Daemon) refuse(name string, err error) {
	if d.refusals[name].reason != err.Error() {
		d.log.Error("cannot serve a bridge", "bridge", name, "error", err)
	}
	d.refusals[name] = refusal{err.Error(), time.Now().Add(retryDelay)}
}

func (d *Daemon) claim(topology *ports.Bridge, cfg *config.Bridge) (*bridge, error) {
	kernel, release, err := d.kernel.Claim(topology)
	if err != nil {
		return nil, err
	}
	b := &bridge{name: topology.Name, release: release}
	if d.pacer.Waiting() >= crowd {
		cfg.Engine.ProbeSeed = d.probeSeed
	}
	b.Bridge = reconcile.New(topology, cfg, d.box, reconcile.Options{
		Kernel: kernel, Files: undo.Dir(d.options.RunDir), Namespace: d.namespace, Strict: !d.running,
		Touched: func() { d.schedule.Hasten(&b.slot, time.Now()) }, Devices: d.kernel.Devices,
		OthersWait: func() bool { return d.pacer.Waiting() > 0 },
		Clock:      time.Now, Random: rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())), Log: d.log,
		Publish: func(now time.Time, topology *ports.Bridge, events []snoop.Event) {
			d.options.Observe(now, topology, events)
			monitor.Log(d.log, topology, events)
		},
	})
	d.bridges[topology.Index], d.taken[b.name] = b, true
	b.slot.Work = func() { d.step(b) }
	d.queueStart(b)
	return b, nil
}

// follow acts on a bridge that has started, or has been handed back.
func (d *Daemon) follow(b *bridge) {
	done, cause, err := b.Done()
	index := b.Plan.Topology().Index
	if outcome := b.outcome; outcome != nil && (done || b.Started()) {
		b.outcome = nil
		defer func() {
			if next := d.bridges[index]; done && next != nil {
				next.outcome = outcome // it is served afresh, as an observer is
			} else {
				outcome <- cause
			}
		}()
	}
	if b.Started() {
		delete(d.refusals, b.name)
	}
	if !done || d.bridges[index] != b {
		return
	}
	delete(d.bridges, index)
	delete(d.taken, b.name)
	d.schedule.Drop(&b.slot) // answers from the kernel may still come for it
	switch err = errors.Join(err, b.release()); {
	case err != nil && d.stopping:
		d.unrestored = errors.Join(d.unrestored, fmt.Errorf("restore %s: %w", b.name, err))
	case err != nil:
		d.log.Error("cannot restore a bridge", "bridge", b.name, "error", err)
	}
	switch {
	case cause != nil && !d.running && d.options.Config.Names(b.name):
		d.fail(cause)
		return
	case cause != nil:
		d.refuse(b.name, cause)
	}
	// It may want serving under another name, and another bridge under its.
	for _, topology := range d.known {
		if topology.Index == index || topology.Name == b.name {
			d.chooseOrLog(topology)
		}
	}
}

// retry starts the bridges again whose pause is over.
func (d *Daemon) retry(now time.Time) {
	if len(d.refusals) == 0 || now.Before(d.nextRetry) {
		return
	}
	d.nextRetry = now.Add(time.Second)
	for _, topology := range d.known {
		if r := d.refusals[topology.Name]; !r.retryAt.IsZero() && !r.retryAt.After(now) {
			d.refusals[topology.Name] = refusal{reason: r.reason}
			d.chooseOrLog(topology)
		}
	}
}

// announceMissing says what snoopd waits for.
func (d *Daemon) announceMissing() {
	for i := range d.options.Config.Bridges {
		entry, found := &d.options.Config.Bridges[i], false
		for _, topology := range d.known {
			if found = entry.Covers(topology.Name); found {
				break
			}
		}
		switch {
		case found:
		case config.IsGlob(entry.Name):
			d.log.Warn("no bridge matches; waiting for one to appear", "glob", entry.Name)
		default:
			d.log.Warn("waiting for the bridge to appear", "bridge", entry.Name)
		}
	}
}

// restoreAbandoned cleans up after a snoopd that was killed while it served
// bridges which are no longer configured. A mere observer writes to no bridge.
func (d *Daemon) restoreAbandoned() {
	if d.options.Config.OnlyObserves() {
		return
	}
	for index, topology := range d.known {
		if _, err := undo.ReadFile(undo.Dir(d.options.RunDir), undo.StateFile(topology.Name)); err != nil || d.bridges[index] != nil {
			continue
		}
		// It fails if another snoopd has the bridge.
		if b, err := d.claim(topology, &config.Bridge{Name: topology.Name, Engine: config.Defaults()}); err == nil {
			b.Restore()
		}
	}
}
