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

// chunkSize bounds what one call on the loop copies.
const chunkSize = 256

// EachBridge lets a function read each bridge away from the daemon's loop, as
// slowly as it likes. The bridge's Engine fetches its items a chunk at a time,
// so they are no snapshot: what changes meanwhile may or may not be seen.
func EachBridge(ctx context.Context, d Daemon, read func(*view.Bridge) error) error {
	var bridges []view.Bridge
	if err := d.Inspect(ctx, func(live []view.Bridge) { bridges = slices.Clone(live) }); err != nil {
		return err
	}
	for _, b := range bridges {
		var failure error
		onLoop := func(f func()) bool {
			if failure == nil {
				failure = d.OnLoop(ctx, func(now time.Time) {
					b.Now = now
					f()
				})
			}
			return failure == nil
		}
		b.Engine = chunkedEngine{b.Engine, onLoop}
		for port, live := range b.RemoteEnds {
			b.RemoteEnds[port] = func(vlan uint16, group netip.Addr) (ends []netip.Addr) {
				onLoop(func() { ends = live(vlan, group) })
				return ends
			}
		}
		if err := read(&b); err != nil {
			return err
		}
		if failure != nil {
			return failure
		}
	}
	return nil
}

type chunkedEngine struct {
	live   view.Engine
	onLoop func(func()) bool // reports whether the function ran
}

func (e chunkedEngine) Memberships() iter.Seq[snoop.Membership] {
	return chunked(e, e.live.Memberships)
}
func (e chunkedEngine) Routers() iter.Seq[snoop.Router]   { return chunked(e, e.live.Routers) }
func (e chunkedEngine) Queriers() iter.Seq[snoop.Querier] { return chunked(e, e.live.Queriers) }
func (e chunkedEngine) Ports() iter.Seq[snoop.PortState]  { return chunked(e, e.live.Ports) }
func (e chunkedEngine) Counts() iter.Seq[snoop.Count]     { return chunked(e, e.live.Counts) }

func chunked[T any](e chunkedEngine, items func() iter.Seq[T]) iter.Seq[T] {
	return func(yield func(T) bool) {
		chunk := make([]T, 0, chunkSize)
		e.alternate(func(pause func(None) bool) {
			items()(func(item T) bool {
				chunk = append(chunk, item)
				return len(chunk) < chunkSize || pause(None{})
			})
		}, func() bool {
			for i := range chunk {
				if !yield(chunk[i]) {
					return false
				}
			}
			chunk = chunk[:0]
			return true
		})
	}
}

// alternate runs fill on the loop until it pauses or ends, and then drain beside the loop, for
// as long as both go on. It is not generic, so that the binary holds it once.
func (e chunkedEngine) alternate(fill iter.Seq[None], drain func() bool) {
	resume, stop := iter.Pull(fill)
	defer stop()
	for more := true; more; {
		if !e.onLoop(func() { _, more = resume() }) || !drain() {
			return
		}
	}
}
