package ports

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// maxReady bounds one Wait. The kernel takes ready sockets in turn.
const maxReady = 128

// Poller waits for frames on many sockets. One goroutine at a time may Wait;
// any may call the other methods. After Close they return os.ErrClosed.
type Poller struct {
	// open is held shared by each call that uses the two descriptors.
	open          sync.RWMutex
	closed        atomic.Bool
	epoll, wakeup int

	mu sync.Mutex
	// sockets and descriptors are inverses, by the descriptor at the time of Add.
	sockets     map[int32]*Socket
	descriptors map[*Socket]int32

	events [maxReady]unix.EpollEvent
	ready  [maxReady]*Socket
}

// NewPoller returns a Poller without sockets.
func NewPoller() (*Poller, error) {
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("create poller: %w", err)
	}
	wakeup, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("create poller: %w", err), unix.Close(epoll))
	}
	p := &Poller{epoll: epoll, wakeup: wakeup, sockets: map[int32]*Socket{}, descriptors: map[*Socket]int32{}}
	if err := p.control(unix.EPOLL_CTL_ADD, wakeup); err != nil {
		return nil, errors.Join(fmt.Errorf("create poller: %w", err), p.Close())
	}
	return p, nil
}

func (p *Poller) control(operation, fd int) error {
	p.open.RLock()
	defer p.open.RUnlock()
	if p.closed.Load() || fd < 0 {
		return os.ErrClosed
	}
	return unix.EpollCtl(p.epoll, operation, fd, &unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(fd)})
}

// Add makes Wait watch s.
func (p *Poller) Add(s *Socket) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if err := p.control(unix.EPOLL_CTL_ADD, s.fd); err != nil {
		return fmt.Errorf("poll interface %d: %w", s.index, err)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	fd := int32(s.fd)
	delete(p.descriptors, p.sockets[fd]) // closed without Remove
	p.sockets[fd], p.descriptors[s] = s, fd
	return nil
}

// Remove makes Wait forget s, which may be closed already.
func (p *Poller) Remove(s *Socket) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	p.mu.Lock()
	fd, added := p.descriptors[s]
	if added {
		delete(p.descriptors, s)
		delete(p.sockets, fd)
	}
	p.mu.Unlock()
	if !added || s.fd < 0 {
		return nil
	}
	if err := p.control(unix.EPOLL_CTL_DEL, s.fd); err != nil {
		return fmt.Errorf("stop polling interface %d: %w", s.index, err)
	}
	return nil
}

// Wait blocks its thread until sockets need a Read, and returns them; they are
// returned again until they are drained. The slice is valid until the next
// Wait. It may be empty: after Wake, a signal or the timeout, which is rounded
// up to a millisecond. A negative timeout is none.
func (p *Poller) Wait(timeout time.Duration) ([]*Socket, error) {
	milliseconds := -1
	if timeout >= 0 {
		milliseconds = int((min(timeout, math.MaxInt32*time.Millisecond) + time.Millisecond - 1) / time.Millisecond)
	}
	p.open.RLock()
	defer p.open.RUnlock()
	if p.closed.Load() {
		return nil, os.ErrClosed
	}
	n, err := unix.EpollWait(p.epoll, p.events[:], milliseconds)
	switch {
	case p.closed.Load():
		return nil, os.ErrClosed
	case errors.Is(err, unix.EINTR):
		n = 0
	case err != nil:
		return nil, fmt.Errorf("wait for frames: %w", err)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	ready := p.ready[:0]
	for _, event := range p.events[:n] {
		if int(event.Fd) == p.wakeup {
			var count [8]byte
			_, _ = unix.Read(p.wakeup, count[:]) // It is readable, and has no other reader.
		} else if s := p.sockets[event.Fd]; s != nil {
			ready = append(ready, s)
		}
	}
	return ready, nil
}

// Wake ends the current Wait, or else the next one.
func (p *Poller) Wake() {
	p.open.RLock()
	defer p.open.RUnlock()
	if !p.closed.Load() {
		p.signal()
	}
}

func (p *Poller) signal() {
	var one [8]byte
	binary.NativeEndian.PutUint64(one[:], 1)
	_, _ = unix.Write(p.wakeup, one[:]) // It fails only with a wake-up pending.
}

// Close releases the poller and ends Wait. The sockets stay open.
func (p *Poller) Close() error {
	if p.closed.Swap(true) {
		return nil
	}
	p.signal()
	p.open.Lock()
	defer p.open.Unlock()
	return errors.Join(unix.Close(p.epoll), unix.Close(p.wakeup))
}
