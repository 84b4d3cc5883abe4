// Package daemon wires the kernel to a reconciler for each bridge. One goroutine,
// the loop, owns all state; watchers and slow system calls run beside it and post their results.
package daemon

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/box"
	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/internal/logqueue"
	"github.com/snoopd/snoopd/internal/memory"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/internal/rota"
	"github.com/snoopd/snoopd/internal/traffic"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
)

// Options are what Start needs.
type Options struct {
	// RunDir holds the state files.
	RunDir string
	Config *config.Config
	// WaitForBridges makes a named bridge that is missing something to wait for, not an error.
	WaitForBridges bool
	Log            *slog.Logger
	// Alive is called by the loop twice a second.
	Alive func()
	// Observe is shown the events of each step, on the loop. It must not keep the slice.
	Observe func(now time.Time, topology *ports.Bridge, events []snoop.Event)
}

// Daemon serves the configured bridges.
type Daemon struct {
	options   Options
	log       *slog.Logger
	kernel    *dataplane.Linux
	namespace uint64
	closers   []io.Closer

	inbox      chan func()
	chores     []chore
	trickle    trickle
	keeper     leaseKeeper
	done       chan struct{}
	background sync.WaitGroup

	// known holds every bridge of the namespace, and bridges those that are served or being handed back.
	known     map[int]*ports.Bridge
	bridges   map[int]*bridge
	schedule  rota.Schedule
	pacer     rota.Pacer
	probeSeed uint64
	// taken holds the names under which those have their state files.
	taken     map[string]bool
	refusals  map[string]refusal
	nextRetry time.Time
	box       plan.Box
	machine   *box.Watcher

	// heardUntil is as far as the engines' timers may run: an answer that came
	// before it has been read, however long the loop was held up.
	heardUntil                 time.Time
	running, stopping, swamped bool
	// failure is why the daemon has to end, and unrestored what went wrong then.
	failure, unrestored error
}

// Start takes the bridges over. If it fails, they are as they were. If not,
// the caller must call Run, which alone restores them.
func Start(options Options) (*Daemon, error) {
	d := &Daemon{
		options: options, log: logqueue.Limit(options.Log), probeSeed: rand.Uint64(),
		inbox: make(chan func(), inboxSize), done: make(chan struct{}),
		known: map[int]*ports.Bridge{}, bridges: map[int]*bridge{}, taken: map[string]bool{}, refusals: map[string]refusal{},
	}
	d.keeper = leaseKeeper{clock: time.Now, renew: d.renewLease, onBeat: d.onBeat}
	d.fail(d.open())
	for d.failure == nil && d.starting() {
		d.turn()
	}
	if d.failure != nil {
		_ = d.shutDown() // the first error is the one that explains
		return nil, d.failure
	}
	d.running = true
	return d, nil
}

func (d *Daemon) open() (err error) {
	if err := checkNames(d.options.Config, d.options.WaitForBridges); err != nil {
		return err
	}
	var namespace unix.Stat_t
	_ = unix.Stat("/proc/self/ns/net", &namespace) // without /proc, a bridge's index alone has to do
	d.namespace = namespace.Ino
	if d.kernel, err = dataplane.Open(d); err != nil {
		return err
	}
	if err := d.kernel.Programs.Own(grace); err != nil {
		d.log.Warn("a restart will flood", "error", err)
	}
	if err := d.watch(); err != nil {
		return err
	}
	d.keepLease()
	// A second snoopd should hear which bridge is taken, even if it shares the folder.
	if err := d.chooseAll(); err != nil {
		return err
	}
	runDir, err := dataplane.LockRunDir(d.options.RunDir)
	if err != nil {
		return err
	}
	d.closers = append(d.closers, runDir)
	d.restoreAbandoned()
	d.announceMissing()
	return nil
}

// checkNames refuses a name that is another kind of device's, or nobody's unless it may be waited for.
func checkNames(cfg *config.Config, wait bool) error {
	bridges, err := ports.Bridges()
	for i := 0; i < len(cfg.Bridges) && err == nil; i++ {
		name := cfg.Bridges[i].Name
		// A lookup reads every device, so it only explains a miss.
		if cfg.Names(name) && !slices.ContainsFunc(bridges, func(b *ports.Bridge) bool { return b.Name == name }) {
			if _, err = ports.Lookup(name); wait && errors.Is(err, ports.ErrNotFound) {
				err = nil
			}
		}
	}
	return err
}

// NewMeter returns a meter on the programs' counters, which lasts until the
// daemon stops. Call it at most once, between Start and Run.
func (d *Daemon) NewMeter() *traffic.Meter {
	meter := traffic.NewMeter(d.kernel.Programs)
	d.closers = append([]io.Closer{meter}, d.closers...)
	return meter
}

// Run serves the bridges until the context ends, and then hands them back to the kernel.
func (d *Daemon) Run(ctx context.Context) error {
	defer context.AfterFunc(ctx, d.kernel.Wake)()
	trimmer := memory.NewTrimmer(memory.Loop{Go: d.Go, Wake: d.kernel.Wake}, hotCode)
	defer trimmer.Close()
	for ctx.Err() == nil && d.failure == nil {
		d.turn()
		trimmer.Turn(time.Now())
	}
	if d.failure == nil && errors.Is(context.Cause(ctx), ErrHandOver) {
		d.handOver()
	}
	return errors.Join(d.failure, d.shutDown())
}

func (d *Daemon) shutDown() error {
	d.stopping = true
	for _, b := range d.bridges {
		b.Stop()
	}
	for len(d.bridges) > 0 {
		d.turn()
	}
	close(d.done)
	errs := []error{d.unrestored}
	if d.kernel != nil {
		d.closers = append(d.closers, d.kernel)
	}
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
