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

	"github.com/snoopd/snoopd/internal/quiet"
)

const (
	// maxReady bounds one Wait. The kernel takes ready sockets in turn.
	maxReady = 128
	// So many events, with no lull between them, are a run, which is likely to go on.
	runLength, lull = 8, 20 * time.Millisecond
	// longest is the timeout that stands for none.
	longest = math.MaxInt32 * time.Millisecond
)

// Poller waits for frames on many sockets. One goroutine at a time may Wait;
// any may call the other methods. After Close they return os.ErrClosed.
type Poller struct {
	// open is held shared by each call that uses the descriptors.
	open          sync.RWMutex
	closed        atomic.Bool
	epoll, wakeup int
	dozer         *dozer

	mu sync.Mutex
	// sockets and descriptors are inverses, by the descriptor at the time of Add.
	sockets     map[int32]*Socket
	descriptors map[*Socket]int32

	events [maxReady]unix.EpollEvent
	ready  [maxReady]*Socket
	// eventAt is when Wait last found something, and sinceLull how often it has, up to runLength.
	eventAt   time.Time
	sinceLull int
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
	if p.dozer, err = newDozer(epoll, p.events[:]); err != nil {
		return nil, errors.Join(fmt.Errorf("create poller: %w", err), unix.Close(epoll), unix.Close(wakeup))
	}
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

// Wait blocks until sockets need a Read, and returns them; they are
// returned again until they are drained. The slice is valid until the next
// Wait. It may be empty: after Wake, now and then for no reason, or after the timeout,
// which is rounded up to a millisecond. A negative timeout is none.
func (p *Poller) Wait(timeout time.Duration) ([]*Socket, error) {
	if timeout < 0 || timeout > longest {
		timeout = longest
	}
	p.open.RLock()
	defer p.open.RUnlock()
	if p.closed.Load() {
		return nil, os.ErrClosed
	}
	n, err := p.await((timeout + time.Millisecond - 1).Truncate(time.Millisecond))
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
			_, _ = quiet.Read(p.wakeup, count[:]) // It is readable, and has no other reader.
		} else if s := p.sockets[event.Fd]; s != nil {
			ready = append(ready, s)
		}
	}
	now := time.Now()
	if now.Sub(p.eventAt) >= lull {
		p.sinceLull = 0
	}
	if n > 0 {
		p.eventAt, p.sinceLull = now, min(p.sinceLull+1, runLength)
	}
	return ready, nil
}

// await fills in the events. During a run it blocks its thread, which the kernel wakes soonest
// however busy other goroutines are. Otherwise it dozes, which wakes the fewest threads.
func (p *Poller) await(timeout time.Duration) (int, error) {
	if p.sinceLull == runLength {
		if err := p.dozer.arm(false); err != nil {
			return 0, err
		}
		brief := min(timeout, lull)
		if n, err := unix.EpollWait(p.epoll, p.events[:], int(brief.Milliseconds())); n != 0 || brief == timeout {
			return n, err
		}
		timeout -= brief
	}
	if err := p.dozer.arm(true); err != nil {
		return 0, err
	}
	return p.dozer.wait(timeout)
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
	_, _ = quiet.Write(p.wakeup, one[:]) // It fails only with a wake-up pending.
}

// Close releases the poller and ends Wait. The sockets stay open.
func (p *Poller) Close() error {
	if p.closed.Swap(true) {
		return nil
	}
	p.signal()
	p.open.Lock()
	defer p.open.Unlock()
	return errors.Join(p.dozer.close(), unix.Close(p.epoll), unix.Close(p.wakeup))
}
