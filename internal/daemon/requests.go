package daemon

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
)

var errStopping = errors.New("snoopd is stopping")

// Bridge is a served bridge, as Inspect shows it.
type Bridge struct {
	Link   *ports.Bridge
	Config *config.Bridge
	// Engine may be used only during Inspect.
	Engine   *snoop.Engine
	Counters []Count
}

// Inspect runs a function on the loop, which it must not hold up for long.
func (d *Daemon) Inspect(ctx context.Context, inspect func(now time.Time, bridges []Bridge)) error {
	return d.call(ctx, func() error {
		var bridges []Bridge
		for _, b := range d.bridges {
			if b.started() {
				bridges = append(bridges, Bridge{Link: b.link, Config: b.config, Engine: b.engine, Counters: b.counts()})
			}
		}
		inspect(d.now, bridges)
		return nil
	})
}

// Reload applies the difference between a configuration and the running one.
// It returns when the bridges that it adds are served. Calls must not overlap.
func (d *Daemon) Reload(ctx context.Context, next *config.Config) error {
	for _, wanted := range next.Bridges {
		if _, err := ports.Lookup(wanted.Name); errors.Is(err, ports.ErrNotBridge) {
			return fmt.Errorf("%w (the running configuration stays)", err)
		}
	}
	var added []*bridge
	err := d.call(ctx, func() error {
		d.options.Config = next
		clear(d.retryAt)
		for _, b := range d.bridges {
			if wanted := next.Bridge(b.link.Name); wanted != nil {
				b.configure(wanted)
			}
		}
		err := d.reconcile()
		added = slices.DeleteFunc(slices.Clone(d.bridges), (*bridge).started)
		return err
	})
	for _, b := range added {
		select {
		case failure := <-b.outcome:
			err = errors.Join(err, failure)
		case <-d.done:
			return errStopping
		}
	}
	if err != nil && !errors.Is(err, errStopping) && ctx.Err() == nil {
		return fmt.Errorf("%w (the rest of the configuration was applied)", err)
	}
	return err
}

// Clear asks the listeners of a bridge, or of all if the name is empty, to
// report again, and forgets those that do not.
func (d *Daemon) Clear(ctx context.Context, name string) error {
	return d.call(ctx, func() error {
		found := name == ""
		for _, b := range d.bridges {
			if b.started() && (name == "" || name == b.link.Name) {
				found = true
				b.engine.Clear(d.now)
				b.flush()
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
	if !d.post(func() { result <- work() }) {
		return errStopping
	}
	select {
	case err := <-result:
		return err
	case <-d.done:
		return errStopping
	}
}
