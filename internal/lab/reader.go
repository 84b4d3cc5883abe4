package lab

import (
	"errors"
	"os"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// A reader empties a socket in the background, and also whenever its results
// are read, so that they hold everything that the kernel has delivered.
type reader struct {
	lab    *Lab
	conn   syscall.RawConn
	handle func(data, oob []byte, from unix.Sockaddr)

	mu   sync.Mutex // guards what handle writes, too
	data [10240]byte
	oob  [128]byte
}

func (n *Namespace) newReader(domain, kind, protocol int, handle func(data, oob []byte, from unix.Sockaddr)) *reader {
	fd := n.socket(domain, kind|unix.SOCK_NONBLOCK, protocol)
	file := os.NewFile(uintptr(fd), "socket")
	var running sync.WaitGroup
	n.Lab.onClose(func() {
		_ = file.Close()
		running.Wait()
	})
	n.Lab.Check(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 32<<20), "enlarge a socket's buffer")
	conn, err := file.SyscallConn()
	n.Lab.Check(err, "poll a socket")

	r := &reader{lab: n.Lab, conn: conn, handle: handle}
	running.Go(func() {
		_ = conn.Read(func(fd uintptr) bool { // until the file is closed
			r.mu.Lock()
			defer r.mu.Unlock()
			r.drain(int(fd))
			return false
		})
	})
	return r
}

// drain holds the streams up when it falls behind, or on a busy machine it might never end.
func (r *reader) drain(fd int) {
	const longRun = 1024
	for frames := 0; ; frames++ {
		if frames == longRun {
			r.lab.lagging.Add(1)
			defer r.lab.lagging.Add(-1)
		}
		n, oobn, _, from, err := unix.Recvmsg(fd, r.data[:], r.oob[:], 0)
		switch {
		case err == nil:
			r.handle(r.data[:n], r.oob[:oobn], from)
		case !errors.Is(err, unix.ENETDOWN): // reported once, when the link goes down
			return
		}
	}
}

// view calls fn once everything in the socket has been handled.
func (r *reader) view(fn func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	_ = r.conn.Control(func(fd uintptr) { r.drain(int(fd)) }) // a closed socket holds nothing
	fn()
}

func (r *reader) control(fn func(fd int) error) error {
	var err error
	closed := r.conn.Control(func(fd uintptr) { err = fn(int(fd)) })
	return errors.Join(closed, err)
}
