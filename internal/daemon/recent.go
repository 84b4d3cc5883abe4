package daemon

import (
	"context"
	"maps"

	"github.com/snoopd/snoopd/internal/recent"
	"github.com/snoopd/snoopd/pkg/ports"
)

// Recent returns the last control frames, and the bridges of the namespace by index.
func (d *Daemon) Recent(ctx context.Context) (frames recent.Snapshot, bridges map[int]*ports.Bridge, err error) {
	err = d.call(ctx, func() error {
		frames, bridges = d.kernel.Recent.Snapshot(), maps.Clone(d.known)
		return nil
	})
	return frames, bridges, err
}
