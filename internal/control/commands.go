package control

import (
	"context"
	"time"

	"github.com/snoopd/snoopd/internal/view"
)

// Daemon is what the commands of this package need of the daemon.
type Daemon interface {
	// Inspect runs a function on the daemon's loop, the only place where the
	// bridges' engines may be used. It does not return while the function runs.
	Inspect(ctx context.Context, f func(bridges []view.Bridge)) error
	// OnLoop runs a function there until it reports that no more is left, with other work between the calls.
	OnLoop(ctx context.Context, piece func(now time.Time) (more bool)) error
	// Reload reads the configuration file again, and returns its name.
	Reload(ctx context.Context) (string, error)
	// Clear forgets what one bridge has learned, or all for "".
	Clear(ctx context.Context, bridge string) error
}

var (
	// Reload is answered with the name of the file that was applied.
	Reload = Command[None, string]{Name: "reload"}
	// Clear takes the name of a bridge, or "" for all.
	Clear = Command[string, None]{Name: "clear"}
)

// Show returns the command that gets the rows of a table, in no order.
func Show[R view.Row](t *view.Table[R]) Command[view.Filter, R] {
	return Command[view.Filter, R]{Name: "show " + t.Name}
}

// HandleDaemon makes the server answer Reload, Clear and every Show.
func (s *Server) HandleDaemon(d Daemon) {
	handleShow(s, d, view.MDB)
	handleShow(s, d, view.Routers)
	handleShow(s, d, view.Queriers)
	handleShow(s, d, view.Hosts)
	handleShow(s, d, view.Ports)
	handleShow(s, d, view.Counters)
	handleDoctor(s, d)
	Handle(s, Reload, func(ctx context.Context, _ None, send func(string) error) error {
		file, err := d.Reload(ctx)
		if err != nil {
			return err
		}
		return send(file)
	})
	Handle(s, Clear, func(ctx context.Context, bridge string, _ func(None) error) error {
		return d.Clear(ctx, bridge)
	})
}

func handleShow[R view.Row](s *Server, d Daemon, t *view.Table[R]) {
	s.handleListing(Show(t).Name, d, t.Encode)
}
