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

// A dozer waits for a descriptor in Go's own poller, which costs the process one wake-up. A blocking
// system call costs six or more, and so does a timer of Go's: both set the runtime's monitor thread going.
type dozer struct {
	// epoll holds the other two. Each wait arms them for one event, so that they wake nobody between waits.
	epoll, timer, watched int
	file                  *os.File
	conn                  syscall.RawConn
	// isOver is kept so that a wait allocates nothing.
	isOver func(uintptr) bool
}

func newDozer(watched int) (*dozer, error) {
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, err
	}
	timer, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_CLOEXEC)
	if err != nil {
		return nil, errors.Join(err, unix.Close(epoll))
	}
	err = cmp.Or(
		unix.SetNonblock(epoll, true), // or Go would not poll it
		unix.EpollCtl(epoll, unix.EPOLL_CTL_ADD, timer, &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLET}),
		unix.EpollCtl(epoll, unix.EPOLL_CTL_ADD, watched, &unix.EpollEvent{Events: unix.EPOLLONESHOT}),
	)
	d := &dozer{epoll: epoll, timer: timer, watched: watched, file: os.NewFile(uintptr(epoll), "poller")}
	if err == nil {
		d.conn, err = d.file.SyscallConn()
	}
	if err != nil {
		return nil, errors.Join(err, d.close())
	}
	d.isOver = func(uintptr) bool {
		var events [2]unix.EpollEvent
		n, err := quiet.Ready(epoll, events[:])
		return n > 0 || err != nil
	}
	return d, nil
}

// wait returns when the descriptor is readable or the timeout, which must be positive, has passed.
func (d *dozer) wait(timeout time.Duration) error {
	if err := quiet.SetTimer(d.timer, timeout); err != nil {
		return err
	}
	if err := unix.EpollCtl(d.epoll, unix.EPOLL_CTL_MOD, d.watched, &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLONESHOT}); err != nil {
		return err
	}
	return d.conn.Read(d.isOver)
}

func (d *dozer) close() error { return errors.Join(d.file.Close(), unix.Close(d.timer)) }
