package daemon

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/internal/reconcile"
)

var errStopping = errors.New("snoopd is stopping")

// Inspect runs a function on the loop, which it must not hold up for long. It
// may read the bridges, which are sorted by name, but neither change nor keep them.
func (d *Daemon) Inspect(ctx context.Context, inspect func(now time.Time, bridges []*reconcile.Bridge)) error {
	return d.call(ctx, func() error {
		var bridges []*reconcile.Bridge
		for _, b := range d.served() {
			bridges = append(bridges, b.Bridge)
		}
		inspect(time.Now(), bridges)
		return nil
	})
}

// A chore is work that the loop does a piece at a time.
type chore struct {
	ctx    context.Context
	piece  func(now time.Time) (more bool)
	result chan error
}

// OnLoop runs a brief function on the loop, again and again until it reports that no more is left. Frames
// are read between any two calls. Like Inspect, it never returns while the function is under way.
func (d *Daemon) OnLoop(ctx context.Context, piece func(now time.Time) (more bool)) error {
	c := chore{ctx, piece, make(chan error, 1)}
	return d.await(c.result, func() { d.chores = append(d.chores, c) })
}

// doChore does one piece, however many chores there are. They take turns.
func (d *Daemon) doChore(now time.Time) {
	if len(d.chores) == 0 {
		return
	}
	c := d.chores[0]
	d.chores = slices.Delete(d.chores, 0, 1)
	switch err := c.ctx.Err(); {
	case d.stopping:
		c.result <- errStopping
	case err == nil && c.piece(now):
		d.chores = append(d.chores, c)
	default:
		c.result <- err
	}
}

func (d *Daemon) served() []*bridge {
	served := slices.DeleteFunc(slices.Collect(maps.Values(d.bridges)), func(b *bridge) bool { return !b.Started() })
	slices.SortFunc(served, func(a, b *bridge) int { return strings.Compare(a.name, b.name) })
	return served
}

// Reload applies the difference between a configuration and the running one.
// It returns when the bridges that it adds are served, and those that it drops restored. Calls must not overlap.
func (d *Daemon) Reload(ctx context.Context, next *config.Config) error {
	if err := checkNames(next, true); err != nil {
		return fmt.Errorf("%w (the running configuration stays)", err)
	}
	outcomes, applied := map[string]chan error{}, false
	err := d.call(ctx, func() error {
		wanted := map[string]*config.Bridge{}
		for _, topology := range d.known {
			cfg, err := next.Bridge(topology.Name)
			if err != nil {
				return fmt.Errorf("%w (for %s; the running configuration stays)", err, topology.Name)
			}
			wanted[topology.Name] = cfg
			d.keepLease()
		}
		observed := d.options.Config.OnlyObserves()
		d.options.Config, applied = next, true
		clear(d.refusals)
		for _, b := range d.bridges {
			if cfg := wanted[b.name]; cfg != nil {
				b.Configure(cfg)
				d.step(b)
			}
		}
		err := d.chooseAll()
		if d.announceMissing(); observed {
			d.restoreAbandoned()
		}
		for _, b := range d.bridges {
			if !b.Started() && (b.awaited || !next.Serves(b.name)) {
				b.outcome = make(chan error, 1)
				outcomes[b.name] = b.outcome
			}
		}
		return err
	})
	for name, outcome := range outcomes {
		if failure := <-outcome; failure != nil && next.Names(name) {
			err = errors.Join(err, fmt.Errorf("serve %s: %w", name, failure))
		}
	}
	if err != nil && applied && ctx.Err() == nil {
		return fmt.Errorf("%w (the rest of the configuration was applied)", err)
	}
	return err
}

// Clear asks the listeners of a bridge, or of all if the name is empty, to
// report again, and forgets those that do not.
func (d *Daemon) Clear(ctx context.Context, name string) error {
	return d.callEach(ctx, name, func(b *bridge) error {
		d.pace(&b.queued.clear, func() {
			if b.Started() {
				b.Clear()
				d.step(b)
			}
		})
		d.pacer.Run(time.Now(), false)
		return nil
	})
}

// callEach is call for the bridge of a name, or for all if that is empty.
func (d *Daemon) callEach(ctx context.Context, name string, work func(*bridge) error) error {
	return d.call(ctx, func() error {
		found := name == ""
		for _, b := range d.served() {
			if name == "" || name == b.name {
				if err := work(b); err != nil {
					return err
				}
				found = true
			}
		}
		if !found {
			return fmt.Errorf("snoopd does not serve a bridge named %q", name)
		}
		return nil
	})
}

// call runs a function on the loop. It never returns while that is under way,
// since the function may use the caller's variables.
func (d *Daemon) call(ctx context.Context, work func() error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	result := make(chan error, 1)
	return d.await(result, func() {
		if d.stopping {
			result <- errStopping
		} else {
			result <- work()
		}
	})
}

// await posts work, and waits for the result that it leads to.
func (d *Daemon) await(result <-chan error, work func()) error {
	if !d.Post(work) {
		return errStopping
	}
	select {
	case err := <-result:
		return err
	case <-d.done:
		return errStopping
	}
}
