package ports

import (
	"fmt"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// BatchSize is the most frames that one Read returns.
const BatchSize = 64

const (
	// maxFrame fits jumbo frames. Only the pages that frames reach become resident.
	maxFrame = 16 << 10

	vlanMask      = 0x0fff
	priorityShift = 13
)

// Frame is an Ethernet frame, received or to be sent.
type Frame struct {
	// Data is the frame without its tag.
	Data []byte
	Tag  Tag
}

// Reader holds the buffers with which one goroutine reads any number of sockets.
type Reader struct {
	headers [BatchSize]mmsghdr
	vectors [BatchSize]unix.Iovec
	control [BatchSize]auxiliary
	frames  [BatchSize]Frame
	buffer  []byte
}

type mmsghdr struct {
	unix.Msghdr
	length uint32
}

// auxiliary is the only control message that a Socket asks for.
type auxiliary struct {
	_    unix.Cmsghdr
	data unix.TpacketAuxdata
}

// NewReader returns a Reader for frames of up to 16 KiB.
func NewReader() *Reader {
	r := &Reader{buffer: make([]byte, BatchSize*maxFrame)}
	for i := range r.headers {
		r.vectors[i].Base = &r.buffer[i*maxFrame]
		r.vectors[i].SetLen(maxFrame)
		h := &r.headers[i]
		h.Iov, h.Control = &r.vectors[i], (*byte)(unsafe.Pointer(&r.control[i]))
		h.SetIovlen(1)
		h.SetControllen(int(unsafe.Sizeof(auxiliary{})))
	}
	return r
}

// Read returns frames that wait in s, or none; it does not block. They are
// valid until the next Read.
func (r *Reader) Read(s *Socket) ([]Frame, error) {
	n, err := r.receive(s)
	if err != nil {
		return nil, err
	}
	frames := r.frames[:0]
	for i := range n {
		h := &r.headers[i]
		h.SetControllen(int(unsafe.Sizeof(auxiliary{})))
		if h.Flags&unix.MSG_TRUNC != 0 {
			s.missed.Add(1)
			continue
		}
		data := r.buffer[i*maxFrame:][:h.length:h.length]
		if s.mailroom != nil {
			frames = append(frames, s.unlabel(data))
		} else {
			frames = append(frames, Frame{Data: data, Tag: r.control[i].tag()})
		}
	}
	return frames, nil
}

func (r *Reader) receive(s *Socket) (int, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.fd < 0 {
		return 0, os.ErrClosed
	}
	for {
		n, _, errno := unix.RawSyscall6(unix.SYS_RECVMMSG, uintptr(s.fd), uintptr(unsafe.Pointer(&r.headers)), BatchSize, unix.MSG_DONTWAIT, 0, 0)
		if errno == 0 {
			return int(n), nil
		}
		if errno == unix.EAGAIN {
			return 0, nil
		}
		// ENETDOWN comes once each time that the device goes down.
		if errno != unix.ENETDOWN {
			return 0, fmt.Errorf("receive on interface %d: %w", s.index, errno)
		}
	}
}

func (a *auxiliary) tag() Tag {
	if a.data.Status&unix.TP_STATUS_VLAN_VALID == 0 {
		return Tag{}
	}
	return tagOf(a.data.Vlan_tpid, a.data.Vlan_tci)
}

func tagOf(protocol, tci uint16) Tag {
	return Tag{Protocol: protocol, VLAN: tci & vlanMask, Priority: uint8(tci >> priorityShift)}
}
