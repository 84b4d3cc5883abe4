package daemon

import (
	"io"

	"github.com/snoopd/snoopd/internal/traffic"
)

// NewMeter returns a meter on the programs' counters, which lasts until the
// daemon stops. Call it at most once, between Start and Run.
func (d *Daemon) NewMeter() *traffic.Meter {
	meter := traffic.NewMeter(d.programs)
	d.closers = append([]io.Closer{meter}, d.closers...) // before the programs
	return meter
}
