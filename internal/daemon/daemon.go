// Package daemon joins the engines to the kernel. One goroutine, the loop, owns
// all state; watchers and slow system calls run beside it and post their results.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/box"
	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
)

// Protocol marks snoopd's entries in the MDB, where the kernel can record it.
const Protocol = 93

// Options are what Start needs.
type Options struct {
	// RunDir holds the state files.
	RunDir string
	Config *config.Config
	// WaitForBridges makes a missing bridge something to wait for, not an error.
	WaitForBridges bool
	Log            *slog.Logger
	// Alive, if set, is called by the loop whenever it renews the lease.
	Alive func()
	// Observe, if set, is shown the events of each flush, on the loop. It must not keep the slice.
	Observe func(now time.Time, link *ports.Bridge, events []snoop.Event)
}

// Daemon serves the configured bridges.
type Daemon struct {
	options Options
	log     *limitedLog

	programs *bpf.Programs
	kernel   *mdb.Conn
	dumper   *mdb.Conn // a long dump must not hold up the loop's writes
	fdb      *ports.FDB
	poller   *ports.Poller
	reader   *ports.Reader
	writer   ports.Writer
	courier  *courier
	closers  []io.Closer

	inbox      chan func()
	done       chan struct{}
	background sync.WaitGroup
	devices    deviceQueue

	facts box.Facts

	// links holds every bridge of the namespace, and bridges those that are served.
	links   map[int]*ports.Bridge
	bridges []*bridge
	sockets map[*ports.Socket]*port
	// retryAt is when to try again a bridge that failed to start.
	retryAt map[string]time.Time

	// now is read once for each piece of the loop's work.
	now time.Time
	// polledAt is as far as the engines' timers may run: an answer that came
	// before it has been read, however long the loop was held up.
	polledAt  time.Time
	renewedAt time.Time
	running   bool
	failure   error
}

// Start attaches to the bridges. If it fails, they are as they were. If not,
// the caller must call Run, which alone restores them.
func Start(options Options) (*Daemon, error) {
	d := &Daemon{
		options: options,
		log:     newLimitedLog(options.Log),
		reader:  ports.NewReader(),
		inbox:   make(chan func(), inboxSize),
		done:    make(chan struct{}),
		links:   map[int]*ports.Bridge{},
		sockets: map[*ports.Socket]*port{},
		retryAt: map[string]time.Time{},
		now:     time.Now(),
	}
	if err := d.start(); err != nil {
		_ = d.shutDown() // the first error is the one that explains
		return nil, err
	}
	return d, nil
}

func (d *Daemon) start() error {
	for _, wanted := range d.options.Config.Bridges {
		_, err := ports.Lookup(wanted.Name)
		if errors.Is(err, ports.ErrNotFound) && d.options.WaitForBridges {
			d.log.Warn("waiting for the bridge to appear", "bridge", wanted.Name)
		} else if err != nil {
			return err
		}
	}
	if err := d.open(); err != nil {
		return err
	}
	links, err := ports.Bridges()
	if err != nil {
		return err
	}
	for _, link := range links {
		d.links[link.Index] = link
	}
	// A second snoopd should hear which bridge is taken, even if it shares the folder.
	if err := d.lockBridges(); err != nil {
		return err
	}
	runDir, err := lockRunDir(d.options.RunDir)
	if err != nil {
		return err
	}
	d.closers = append(d.closers, runDir)
	d.restoreAbandoned()
	for _, b := range d.bridges {
		if err := b.open(); err != nil {
			return err
		}
	}
	for d.failure == nil && d.attaching() {
		(<-d.inbox)()
	}
	if d.failure != nil {
		return d.failure
	}

	// The watchers come first, so that nothing falls between a reading and the events.
	if err := d.watch(); err != nil {
		return err
	}
	d.now = time.Now()
	d.renewLease()
	for _, b := range d.bridges {
		if err := b.start(); err != nil {
			return err
		}
	}
	d.running = true
	return d.failure
}

func (d *Daemon) open() (err error) {
	if d.programs, err = bpf.Load(); err != nil {
		return err
	}
	d.closers = append(d.closers, d.programs)
	for _, conn := range []**mdb.Conn{&d.kernel, &d.dumper} {
		if *conn, err = mdb.Open(); err != nil {
			return err
		}
		d.closers = append(d.closers, *conn)
	}
	if d.fdb, err = ports.OpenFDB(); err != nil {
		return err
	}
	d.closers = append(d.closers, d.fdb)
	if d.poller, err = ports.NewPoller(); err != nil {
		return err
	}
	watcher, facts := box.Watch()
	d.facts, d.closers = facts, append(d.closers, watcher)
	d.background.Go(func() {
		for {
			facts, err := watcher.Next()
			if err != nil || !d.post(func() { d.hearBox(facts) }) {
				return
			}
		}
	})
	d.courier = newCourier()
	d.background.Go(d.courier.run)
	d.closers = append(d.closers, d.poller, d.courier)
	return nil
}

// Run serves the bridges until the context ends, and then hands them back to the kernel.
func (d *Daemon) Run(ctx context.Context) error {
	defer context.AfterFunc(ctx, d.poller.Wake)()
	for ctx.Err() == nil && d.failure == nil {
		d.turn()
	}
	return errors.Join(d.failure, d.shutDown())
}

func (d *Daemon) shutDown() error {
	close(d.done)
	var errs []error
	for _, b := range d.bridges {
		if err := b.release(); err != nil {
			errs = append(errs, fmt.Errorf("restore %s: %w", b.link.Name, err))
		}
	}
	d.devices.wait()
	for _, closer := range d.closers {
		if err := closer.Close(); !errors.Is(err, os.ErrClosed) {
			errs = append(errs, err)
		}
	}
	d.background.Wait()
	return errors.Join(errs...)
}

// fail ends the daemon, cleanly, for an error that it cannot work around.
func (d *Daemon) fail(err error) {
	if d.failure == nil {
		d.failure = err
	}
}
