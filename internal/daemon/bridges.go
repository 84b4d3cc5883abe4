package daemon

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/pkg/ports"
)

// This file decides which bridges are served.

// retryDelay keeps the events of a failed start from setting off the next one.
const retryDelay = 10 * time.Second

func (d *Daemon) served(index int) *bridge {
	for _, b := range d.bridges {
		if b.link.Index == index {
			return b
		}
	}
	return nil
}

func (d *Daemon) attaching() bool {
	return slices.ContainsFunc(d.bridges, func(b *bridge) bool { return b.attaching > 0 })
}

// unserved returns a bridge of that name if there is one and it is not served yet.
func (d *Daemon) unserved(name string) *ports.Bridge {
	for _, link := range d.links {
		if link.Name == name && d.served(link.Index) == nil {
			return link
		}
	}
	return nil
}

// lockBridges claims every configured bridge that exists, and touches none.
func (d *Daemon) lockBridges() error {
	var errs []error
	for i := range d.options.Config.Bridges {
		wanted := &d.options.Config.Bridges[i]
		link := d.unserved(wanted.Name)
		if link == nil || d.now.Before(d.retryAt[link.Name]) {
			continue
		}
		b, err := newBridge(d, link, wanted)
		if err != nil {
			errs = append(errs, err)
			d.retryLater(link.Name)
			continue
		}
		d.bridges = append(d.bridges, b)
	}
	return errors.Join(errs...)
}

// reconcile brings the served bridges into line with the configuration and the kernel.
func (d *Daemon) reconcile() error {
	for _, b := range slices.Clone(d.bridges) {
		link := d.links[b.link.Index]
		switch {
		case link == nil:
			d.log.Warn("the bridge is gone; waiting for it to come back", "bridge", b.link.Name)
			d.drop(b)
			b.forget()
		case link.Name != b.link.Name, d.options.Config.Bridge(link.Name) == nil,
			// Every VLAN is another one then, so it is simplest to start afresh.
			link.VLANFiltering != b.link.VLANFiltering, link.VLANProtocol != b.link.VLANProtocol:
			d.abandon(b, nil)
		}
	}
	known := len(d.bridges)
	errs := []error{d.lockBridges()}
	for _, b := range slices.Clone(d.bridges[known:]) {
		if err := b.open(); err != nil {
			errs = append(errs, err)
			d.retryLater(b.link.Name)
			d.abandon(b, nil)
		}
	}
	return errors.Join(errs...)
}

func (d *Daemon) reconcileOrLog() {
	if err := d.reconcile(); err != nil {
		d.log.Error("cannot serve a bridge", "error", err)
	}
}

func (d *Daemon) retryLater(name string) { d.retryAt[name] = d.now.Add(retryDelay) }

// retry starts the bridges again whose pause is over.
func (d *Daemon) retry() {
	waiting := len(d.retryAt)
	maps.DeleteFunc(d.retryAt, func(_ string, at time.Time) bool { return !at.After(d.now) })
	if len(d.retryAt) < waiting {
		d.reconcileOrLog()
	}
}

func (d *Daemon) drop(b *bridge) {
	b.conclude(nil)
	// A copy, since the loop may be ranging over the old slice.
	d.bridges = slices.DeleteFunc(slices.Clone(d.bridges), func(other *bridge) bool { return other == b })
}

// abandon hands one bridge back to the kernel while the daemon runs on.
func (d *Daemon) abandon(b *bridge, cause error) {
	if cause != nil {
		d.log.Error("cannot serve a bridge", "bridge", b.link.Name, "error", cause)
		d.retryLater(b.link.Name)
		b.conclude(fmt.Errorf("serve %s: %w", b.link.Name, cause))
	}
	d.drop(b)
	if err := b.release(); err != nil {
		d.log.Error("cannot restore a bridge", "bridge", b.link.Name, "error", err)
	}
}

// restoreAbandoned cleans up after a snoopd that was killed while it served
// bridges which are no longer configured.
func (d *Daemon) restoreAbandoned() {
	for _, link := range d.links {
		if d.served(link.Index) != nil || !hasState(d.options.RunDir, link.Name) {
			continue
		}
		b, err := newBridge(d, link, &config.ForBridges([]string{link.Name}).Bridges[0])
		if err != nil {
			continue // another snoopd has it
		}
		if err = b.open(); err == nil {
			for b.attaching > 0 {
				(<-d.inbox)()
			}
			b.changed = b.inherited
		}
		d.abandon(b, err)
	}
}
