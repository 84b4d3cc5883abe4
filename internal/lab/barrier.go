package lab

import (
	"bytes"
	"encoding/binary"
	"errors"
	"runtime"
	"sync"

	"golang.org/x/sys/unix"
)

// A frame crosses at most so many veth pairs in any Lab, and so many guests' cables.
const maxHops, maxGuestHops = 8, 2

// A barrier is a UDP socket that is connected to itself over loopback.
type barrier struct {
	open sync.Once
	mu   sync.Mutex
	fd   int
	sent uint64
	// shuttles pass on the frames that wait in tap devices.
	shuttles []func()
}

// Settle returns when every frame sent so far has arrived or been dropped, so
// that its absence can be asserted without a sleep. It does not wait for a
// process to react to a frame.
//
// Veth and loopback devices pass frames through the same queue, one for each
// processor, in order. A marker that has come back over loopback has therefore
// pushed every earlier frame on its processor one hop further. Unlike a marker
// sent across the bridge, it also works for hosts that nothing should reach.
func (l *Lab) Settle() {
	b := &l.barrier
	b.open.Do(func() {
		b.fd = l.Namespace().socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
		l.onClose(func() { _ = unix.Close(b.fd) })
		self := &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}, Port: DataPort}
		l.Check(errors.Join(
			unix.Bind(b.fd, self),
			unix.Connect(b.fd, self),
			unix.SetsockoptTimeval(b.fd, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &unix.Timeval{Sec: 1}),
		), "set up the barrier")
	})
	b.mu.Lock()
	defer b.mu.Unlock()
	l.Check(onEachProcessor(b.flush), "wait for frames on their way")
	for i := 0; i < maxGuestHops && len(b.shuttles) > 0; i++ {
		for _, pass := range b.shuttles {
			pass()
		}
		l.Check(onEachProcessor(b.flush), "wait for the guests' frames")
	}
}

func (b *barrier) flush() error {
	for range maxHops {
		if err := b.roundTrip(); err != nil {
			return err
		}
	}
	return nil
}

// roundTrip numbers its marker, so that a late copy of an earlier one cannot pass for it.
func (b *barrier) roundTrip() error {
	b.sent++
	marker := binary.BigEndian.AppendUint64(nil, b.sent)
	reply := make([]byte, len(marker))
	_, err := unix.Write(b.fd, marker)
	for !bytes.Equal(reply, marker) {
		if err != nil && !errors.Is(err, unix.EINTR) {
			return err
		}
		if _, err = unix.Read(b.fd, reply); errors.Is(err, unix.EAGAIN) { // a full queue drops markers too
			_, err = unix.Write(b.fd, marker)
		}
	}
	return nil
}

func onEachProcessor(fn func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var allowed unix.CPUSet
	err := unix.SchedGetaffinity(0, &allowed)
	if err != nil {
		return err
	}
	for cpu, left := 0, allowed.Count(); left > 0 && err == nil; cpu++ {
		if !allowed.IsSet(cpu) {
			continue
		}
		left--
		var one unix.CPUSet
		one.Set(cpu)
		if err = unix.SchedSetaffinity(0, &one); err == nil {
			err = fn()
		}
	}
	return errors.Join(err, unix.SchedSetaffinity(0, &allowed))
}
