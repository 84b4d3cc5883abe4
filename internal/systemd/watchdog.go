package systemd

import (
	"errors"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/quiet"
)

// A watchdog is fed through a socket that stays open, so that feeding it wakes no other thread.
type watchdog struct {
	feedInterval time.Duration // zero without a watchdog
	fedAt        time.Time
	socket       int // negative while it is not connected
}

// Alive feeds the watchdog when that is due, or has failed. It never blocks. Only one goroutine may call it.
func (w *watchdog) Alive() {
	if w.feedInterval == 0 || time.Since(w.fedAt) < w.feedInterval {
		return
	}
	switch err := w.feed(); {
	case err == nil:
		w.fedAt = time.Now()
	case w.socket >= 0 && !errors.Is(err, unix.EAGAIN): // the manager may have a new socket
		_ = unix.Close(w.socket)
		w.socket = -1
	}
}

func (w *watchdog) feed() (err error) {
	if w.socket < 0 {
		w.socket, err = connect(unix.SOCK_NONBLOCK)
	}
	if err == nil {
		_, err = quiet.Write(w.socket, []byte(daemon.SdNotifyWatchdog))
	}
	return err
}
