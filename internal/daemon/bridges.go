package daemon

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"time"

	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/internal/monitor"
	"github.com/snoopd/snoopd/internal/reconcile"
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
}

func (d *Daemon) starting() bool {
	for _, b := range d.bridges {
		if !b.Started() {
			return true
		}
	}
	return false
}

// choose brings the served bridges into line with the configuration and the kernel.
func (d *Daemon) choose() error {
	for index, b := range d.bridges {
		before := b.Plan.Topology()
		switch now := d.known[index]; {
		case now == nil, b.Restoring():
		case now.Name != before.Name, d.options.Config.Bridge(now.Name) == nil,
			// Every VLAN is another one then, so it is simplest to start afresh.
			now.VLANFiltering != before.VLANFiltering, now.VLANProtocol != before.VLANProtocol:
			b.Stop()
		}
	}
	var errs []error
	for index, topology := range d.known {
		wanted := d.options.Config.Bridge(topology.Name)
		if _, pausing := d.retryAt[topology.Name]; wanted == nil || d.stopping || pausing || d.bridges[index] != nil || d.isTaken(topology.Name) {
			continue
		}
		if _, err := d.claim(topology, wanted); err != nil {
			errs = append(errs, err)
			d.retryAt[topology.Name] = time.Now().Add(retryDelay)
		}
	}
	return errors.Join(errs...)
}

// isTaken reports whether an earlier bridge of a name still has the state files.
func (d *Daemon) isTaken(name string) bool {
	for _, b := range d.bridges {
		if b.name == name {
			return true
		}
	}
	return false
}

func (d *Daemon) chooseOrLog() {
	if err := d.choose(); err != nil {
		d.log.Error("cannot serve a bridge", "error", err)
	}
}

func (d *Daemon) claim(topology *ports.Bridge, cfg *config.Bridge) (*bridge, error) {
	kernel, release, err := d.kernel.Claim(topology)
	if err != nil {
		return nil, err
	}
	b := &bridge{name: topology.Name, release: release}
	b.Bridge = reconcile.New(topology, cfg, d.box, reconcile.Options{
		Kernel: kernel, Files: undo.Dir(d.options.RunDir), Namespace: d.namespace, Strict: !d.running,
		Clock: time.Now, Random: rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())), Log: d.log,
		Publish: func(now time.Time, topology *ports.Bridge, events []snoop.Event) {
			d.options.Observe(now, topology, events)
			monitor.Log(d.log, topology, events)
		},
	})
	d.bridges[topology.Index] = b
	return b, nil
}

// follow acts on a bridge that has started, or has been handed back.
func (d *Daemon) follow(b *bridge) {
	done, cause, err := b.Done()
	if b.outcome != nil && (done || b.Started()) {
		b.outcome <- cause
		b.outcome = nil
	}
	index := b.Plan.Topology().Index
	if !done || d.bridges[index] != b {
		return
	}
	delete(d.bridges, index)
	switch err = errors.Join(err, b.release()); {
	case err != nil && d.stopping:
		d.unrestored = errors.Join(d.unrestored, fmt.Errorf("restore %s: %w", b.name, err))
	case err != nil:
		d.log.Error("cannot restore a bridge", "bridge", b.name, "error", err)
	}
	switch {
	case cause != nil && !d.running && d.options.Config.Bridge(b.name) != nil:
		d.fail(cause)
		return
	case cause != nil:
		d.log.Error("cannot serve a bridge", "bridge", b.name, "error", cause)
		d.retryAt[b.name] = time.Now().Add(retryDelay)
	}
	d.chooseOrLog()
}

// retry starts the bridges again whose pause is over.
func (d *Daemon) retry(now time.Time) {
	waiting := len(d.retryAt)
	maps.DeleteFunc(d.retryAt, func(_ string, at time.Time) bool { return !at.After(now) })
	if len(d.retryAt) < waiting {
		d.chooseOrLog()
	}
}

// restoreAbandoned cleans up after a snoopd that was killed while it served
// bridges which are no longer configured.
func (d *Daemon) restoreAbandoned() {
	for index, topology := range d.known {
		if _, err := undo.Dir(d.options.RunDir).Read(undo.StateFile(topology.Name)); err != nil || d.bridges[index] != nil {
			continue
		}
		// It fails if another snoopd has the bridge.
		if b, err := d.claim(topology, &config.ForBridges([]string{topology.Name}).Bridges[0]); err == nil {
			b.Restore()
		}
	}
}
