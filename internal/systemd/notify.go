// Package systemd tells a service manager how the daemon is doing, and keeps a
// manager that does not read from blocking it. Without $NOTIFY_SOCKET it does nothing.
package systemd

import (
	"errors"
	"sync"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
)

// patience is how long a change of state waits for a manager whose queue is full.
const patience = 5 * time.Second

// Notifier sends states in the background, so that none is lost to a manager that reads late.
type Notifier struct {
	watchdog

	mutex    sync.Mutex
	sent     chan struct{} // closed once the latest state has gone out
	stopping bool
}

// New returns a usable Notifier even with an error, which is about the watchdog's variables.
func New() (*Notifier, error) {
	timeout, err := daemon.SdWatchdogEnabled(false)
	return &Notifier{watchdog: watchdog{feedInterval: timeout / 4, socket: -1}}, err
}

// Ready says that the start, or a reload, is over.
func (n *Notifier) Ready() error { return n.announce(daemon.SdNotifyReady) }

// Reloading must be followed by Ready, even if the reload fails.
func (n *Notifier) Reloading() error {
	return n.announce(daemon.SdNotifyReloading + "\n" + daemon.SdNotifyMonotonicUsec())
}

// Stopping is the last state: those that come after it are not sent.
func (n *Notifier) Stopping() error { return n.announce(daemon.SdNotifyStopping) }

func (n *Notifier) announce(state string) error {
	n.mutex.Lock()
	defer n.mutex.Unlock()
	if n.stopping {
		return nil
	}
	n.stopping = state == daemon.SdNotifyStopping
	previous, done := n.sent, make(chan struct{})
	n.sent = done
	var err error
	go func() {
		defer close(done)
		if previous != nil {
			<-previous // so that states that come late keep their order
		}
		err = send(state)
	}()
	select {
	case <-done:
		return err
	case <-time.After(patience):
		return errors.New("it does not read $NOTIFY_SOCKET")
	}
}
