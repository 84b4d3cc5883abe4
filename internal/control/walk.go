package control

import (
	"context"
	"iter"
	"net/netip"
	"slices"
	"time"

	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/snoop"
)

const (
	// pieceBudget bounds what the loop does for a reader between two looks at its ports: some 30 µs.
	pieceBudget = 64
	// A membership costs one, and one more for each listener. The engine's other items are dearer to put into words.
	itemCost = 4
)

// EachBridge lets a function read each bridge, as slowly as it likes. A range over the bridge's
// Engine runs on the daemon's loop, body and all, a piece at a time, and the rest runs beside it.
// So nothing is copied, and there is no snapshot: what changes meanwhile may or may not be seen.
func EachBridge(ctx context.Context, d Daemon, read func(*view.Bridge) error) error {
	return (&walker{ctx: ctx, daemon: d}).eachBridge(read)
}

// A walker moves a reader's code onto the loop and off it. While it is a view.Engine, it stands for live.
type walker struct {
	ctx     context.Context
	daemon  Daemon
	bridge  *view.Bridge
	live    view.Engine
	failure error

	budget int
	// pause is set while the reader is on the loop. It ends the piece, and has an errand, if any, run beside the loop.
	pause func(errand func()) bool
}

func (w *walker) eachBridge(read func(*view.Bridge) error) error {
	var bridges []view.Bridge
	if err := w.daemon.Inspect(w.ctx, func(live []view.Bridge) { bridges = slices.Clone(live) }); err != nil {
		return err
	}
	for _, b := range bridges {
		w.bridge, w.live, b.Engine = &b, b.Engine, w
		for port, live := range b.RemoteEnds {
			b.RemoteEnds[port] = func(vlan uint16, group netip.Addr) (ends []netip.Addr) {
				w.onLoop(func() { ends = live(vlan, group) })
				w.budget -= len(ends)
				return ends
			}
		}
		if err := read(&b); err != nil {
			return err
		}
		if w.failure != nil {
			return w.failure
		}
	}
	return nil
}

// onLoop makes work a coroutine that the loop resumes. The pieces follow each other without waking any
// thread, so they leave the other processors free, and a frame never has to wait for the loop to get one.
func (w *walker) onLoop(work func()) {
	if w.failure != nil {
		return
	}
	if w.pause != nil {
		work()
		return
	}
	resume, stop := iter.Pull(func(pause func(func()) bool) {
		w.pause = pause
		work()
		w.pause = nil
	})
	defer stop()
	var errand func()
	more := true
	piece := func(now time.Time) bool {
		w.bridge.Now, w.budget = now, pieceBudget
		errand, more = resume()
		return more && errand == nil
	}
	for more && w.failure == nil {
		if w.failure = w.daemon.OnLoop(w.ctx, piece); w.failure == nil && errand != nil {
			errand()
		}
	}
}

// besideLoop runs what may wait, from wherever the reader is. It returns the error that ends the walk.
func (w *walker) besideLoop(errand func()) error {
	if w.pause == nil {
		errand()
	} else if w.failure == nil {
		w.pause(errand)
	}
	return w.failure
}

// spend ends the piece when its budget is gone, and reports whether the walk goes on.
func (w *walker) spend(cost int) bool {
	if w.budget -= cost; w.budget <= 0 && w.failure == nil {
		w.pause(nil)
	}
	return w.failure == nil
}

func (w *walker) BorrowMemberships() iter.Seq[snoop.Membership] {
	return func(yield func(snoop.Membership) bool) {
		w.onLoop(func() {
			w.live.BorrowMemberships()(func(m snoop.Membership) bool { return yield(m) && w.spend(1+len(m.Listeners)) })
		})
	}
}

func (w *walker) Routers() iter.Seq[snoop.Router]   { return paced(w, w.live.Routers) }
func (w *walker) Queriers() iter.Seq[snoop.Querier] { return paced(w, w.live.Queriers) }
func (w *walker) Ports() iter.Seq[snoop.PortState]  { return paced(w, w.live.Ports) }
func (w *walker) Counts() iter.Seq[snoop.Count]     { return paced(w, w.live.Counts) }

func paced[T any](w *walker, items func() iter.Seq[T]) iter.Seq[T] {
	return func(yield func(T) bool) {
		w.onLoop(func() {
			items()(func(item T) bool { return yield(item) && w.spend(itemCost) })
		})
	}
}
