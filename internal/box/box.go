// Package box follows what the machine does beside bridging, and that bears on
// snooping: its firewall, and the groups that its own stack has joined.
package box

import (
	"errors"
	"maps"
	"net/netip"
	"os"
	"slices"
	"sync"
	"time"
)

// pollInterval is how often the groups are read, since few kernels announce them.
const pollInterval = time.Second

// Facts are a snapshot of the box. They must not be changed.
type Facts struct {
	// Firewall names a firewall that sees the MAC addresses of bridged frames. It is empty if there is none.
	Firewall string
	// Groups holds the groups of each device, by its index.
	Groups map[int][]netip.Addr
}

func (f *Facts) equal(other *Facts) bool {
	return f.Firewall == other.Firewall && maps.EqualFunc(f.Groups, other.Groups, slices.Equal)
}

// Watcher follows the Facts of the process's network namespace.
type Watcher struct {
	facts    Facts
	firewall firewall
	stop     func()
	stopped  chan struct{}
	poll     *time.Ticker
}

// Watch returns a watcher, and the facts as they are now.
func Watch() (*Watcher, Facts) {
	w := &Watcher{stopped: make(chan struct{}), poll: time.NewTicker(pollInterval)}
	w.stop = sync.OnceFunc(func() { close(w.stopped) })
	w.firewall.open()
	w.facts = Facts{Firewall: w.firewall.name(), Groups: readGroups()}
	return w, w.facts
}

// Next waits for a change. After Close the error is os.ErrClosed.
func (w *Watcher) Next() (Facts, error) {
	for {
		next := w.facts
		select {
		case <-w.stopped:
			return Facts{}, os.ErrClosed
		case <-w.firewall.changed:
			w.firewall.stale = true
		case <-w.poll.C:
			next.Groups = readGroups()
		}
		if next.Firewall = w.firewall.name(); !next.equal(&w.facts) {
			w.facts = next
			return next, nil
		}
	}
}

// Close releases the watcher and unblocks Next.
func (w *Watcher) Close() error {
	w.stop()
	w.poll.Stop()
	if err := w.firewall.close(); !errors.Is(err, os.ErrClosed) {
		return err
	}
	return nil
}
