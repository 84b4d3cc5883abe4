package control

import (
	"context"
	"iter"
	"slices"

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
		b.Engine = chunkedEngine{b.Engine, func(f func()) bool {
			if failure == nil {
				failure = d.Inspect(ctx, func(live []view.Bridge) {
					if len(live) > 0 {
						b.Now = live[0].Now
					}
					f()
				})
			}
			return failure == nil
		}}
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
		// The closure delays even the call of items until the loop asks for the first.
		next, stop := iter.Pull(func(yield func(T) bool) { items()(yield) })
		defer stop()
		chunk := make([]T, 0, chunkSize)
		fill := func() {
			for chunk = chunk[:0]; len(chunk) < chunkSize; {
				item, ok := next()
				if !ok {
					return
				}
				chunk = append(chunk, item)
			}
		}
		for e.onLoop(fill) {
			for _, item := range chunk {
				if !yield(item) {
					return
				}
			}
			if len(chunk) < chunkSize {
				return
			}
		}
	}
}
