// Package systemd tells a service manager how the daemon is doing, in the
// protocol of sd_notify(3).
package systemd

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// patience is how long a change of state waits for a manager whose queue is full.
const patience = 5 * time.Second

// Notifier sends to the manager's socket. A nil Notifier does nothing.
type Notifier struct {
	fd      int
	address string

	feedInterval time.Duration // zero without a watchdog
	fedAt        time.Time

	mutex    sync.Mutex
	stopping bool
}

// Open returns nil if no manager listens, which is when $NOTIFY_SOCKET is unset.
func Open() (*Notifier, error) {
	address := os.Getenv("NOTIFY_SOCKET")
	if address == "" {
		return nil, nil
	}
	if address[0] != '/' && address[0] != '@' {
		return nil, fmt.Errorf("$NOTIFY_SOCKET is %q, neither an absolute path nor an abstract name that begins with @", address)
	}
	// The socket stays unconnected, so that it reaches a manager that was restarted.
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open a socket to the service manager: %w", err)
	}
	if err := unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_SNDTIMEO, new(unix.NsecToTimeval(int64(patience)))); err != nil {
		unix.Close(fd)
		return nil, fmt.Errorf("set a timeout on the socket to the service manager: %w", err)
	}
	return &Notifier{fd: fd, address: address, feedInterval: watchdogTimeout() / 4}, nil
}

func watchdogTimeout() time.Duration {
	if pid := os.Getenv("WATCHDOG_PID"); pid != "" && pid != strconv.Itoa(os.Getpid()) {
		return 0
	}
	timeout, err := time.ParseDuration(os.Getenv("WATCHDOG_USEC") + "us")
	if err != nil {
		return 0
	}
	return timeout
}

// Ready says that the start, or a reload, is over.
func (n *Notifier) Ready() error { return n.announce("READY=1", false) }

// Reloading must be followed by Ready, even if the reload fails.
func (n *Notifier) Reloading() error {
	var now unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_MONOTONIC, &now); err != nil {
		return fmt.Errorf("read the monotonic clock: %w", err)
	}
	return n.announce(fmt.Sprintf("RELOADING=1\nMONOTONIC_USEC=%d", now.Nano()/1000), false)
}

// Stopping is the last state: those that come after it are not sent.
func (n *Notifier) Stopping() error { return n.announce("STOPPING=1", true) }

// Alive feeds the watchdog when that is due. It never blocks: what cannot be
// sent now is tried at the next call. Only one goroutine may call it.
func (n *Notifier) Alive() {
	if n == nil || n.feedInterval <= 0 || time.Since(n.fedAt) < n.feedInterval {
		return
	}
	if n.send("WATCHDOG=1", unix.MSG_DONTWAIT) == nil {
		n.fedAt = time.Now()
	}
}

// Close must come after every other call has returned.
func (n *Notifier) Close() error {
	if n == nil {
		return nil
	}
	return unix.Close(n.fd)
}

func (n *Notifier) announce(state string, last bool) error {
	if n == nil {
		return nil
	}
	n.mutex.Lock()
	defer n.mutex.Unlock()
	if n.stopping {
		return nil
	}
	n.stopping = last
	return n.send(state, 0)
}

func (n *Notifier) send(message string, flags int) error {
	for {
		err := unix.Sendto(n.fd, []byte(message), flags, &unix.SockaddrUnix{Name: n.address})
		if err == nil {
			return nil
		}
		if !errors.Is(err, unix.EINTR) {
			return fmt.Errorf("send to $NOTIFY_SOCKET (%s): %w", n.address, err)
		}
	}
}
