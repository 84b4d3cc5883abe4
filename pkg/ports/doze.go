package ports

import (
	"cmp"
	"errors"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/quiet"
)

// A dozer waits for an epoll descriptor in Go's own poller, which costs the process one wake-up. A blocking
// system call costs six or more, and so does a timer of Go's: both set the runtime's monitor thread going.
type dozer struct {
	// Go polls outer, which holds the timer and the watched descriptor.
	outer, timer, watched int
	file                  *os.File
	conn                  syscall.RawConn
	armed                 bool

	// The rest is the wait under way. It is kept here so that a wait allocates nothing.
	tryOnce func(uintptr) bool
	events  []unix.EpollEvent
	timeout time.Duration
	found   int
	err     error
}

func newDozer(watched int, events []unix.EpollEvent) (*dozer, error) {
	outer, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, err
	}
	timer, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_CLOEXEC)
	if err != nil {
		return nil, errors.Join(err, unix.Close(outer))
	}
	err = cmp.Or(
		unix.SetNonblock(outer, true), // or Go would not poll it
		unix.EpollCtl(outer, unix.EPOLL_CTL_ADD, timer, &unix.EpollEvent{Events: unix.EPOLLIN}),
		unix.EpollCtl(outer, unix.EPOLL_CTL_ADD, watched, &unix.EpollEvent{}),
	)
	d := &dozer{outer: outer, timer: timer, watched: watched, events: events, file: os.NewFile(uintptr(outer), "poller")}
	if d.tryOnce = d.try; err == nil {
		d.conn, err = d.file.SyscallConn()
	}
	if err != nil {
		return nil, errors.Join(err, d.close())
	}
	return d, nil
}

// arm says whether events are to wake Go's poller, which is a waste while somebody else waits for them.
func (d *dozer) arm(on bool) error {
	if on == d.armed {
		return nil
	}
	var event unix.EpollEvent
	if d.armed = on; on {
		event.Events = unix.EPOLLIN
	}
	return unix.EpollCtl(d.outer, unix.EPOLL_CTL_MOD, d.watched, &event)
}

// wait fills in the events and returns their number, which is zero after the timeout. The dozer must be armed.
func (d *dozer) wait(timeout time.Duration) (int, error) {
	d.timeout = timeout
	if err := d.conn.Read(d.tryOnce); err != nil {
		return 0, err
	}
	return d.found, d.err
}

// try reports whether the wait is over. Go calls it at once, and if it is not, again after the next event or the timer.
func (d *dozer) try(uintptr) bool {
	if d.found, d.err = quiet.Ready(d.watched, d.events); d.found > 0 || d.err != nil || d.timeout <= 0 {
		return true
	}
	d.err, d.timeout = quiet.SetTimer(d.timer, d.timeout), 0
	return d.err != nil
}

func (d *dozer) close() error { return errors.Join(d.file.Close(), unix.Close(d.timer)) }
