package ports

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/mdlayher/packet"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/memory"
)

// The kernel doubles these limits, charges about 900 bytes for a small frame,
// and takes memory only for frames that wait: here, for some 90 ms of 100,000
// reports a second. A box with little memory gets its share of receiveBuffer.
const (
	receiveBuffer = 4 << 20
	sendBuffer    = 1 << 20
	// frameRoom is the part of such a limit that holds one small frame, even with the long cache lines of s390x.
	frameRoom = 640
)

// Socket receives and sends the control frames of one device. It lives through
// the device going down and up. Its methods are safe for concurrent use; after
// Close they return os.ErrClosed.
type Socket struct {
	index int
	// mailroom is set if the frames are posted, with a label. It closes the descriptor, at its position.
	mailroom *Mailroom
	position int
	// losses is from the latest label.
	losses uint8
	// missed counts the frames that did not fit a Reader, or could not be posted.
	missed atomic.Uint32

	// mu keeps fd from being closed, and so reused, during a call.
	mu sync.RWMutex
	fd int

	// sending guards the buffers that spare Send and its caller an allocation.
	sending  sync.Mutex
	frame    []byte
	envelope envelope
}

// Listen opens a socket for the frames that arrive on a port and pass Filter.
// It sees them before tc and the bridge do.
func Listen(ifindex int) (*Socket, error) {
	return listen(ifindex, Filter(), unix.PACKET_AUXDATA, unix.PACKET_IGNORE_OUTGOING)
}

// ListenMarked opens a socket for the frames that cross a device in either
// direction, bear the given skb mark and pass Filter.
func ListenMarked(ifindex int, mark uint32) (*Socket, error) {
	return listen(ifindex, markedFilter(mark), unix.PACKET_AUXDATA)
}

func listen(ifindex int, filter []bpf.Instruction, options ...int) (*Socket, error) {
	if ifindex <= 0 { // 0 would mean every device
		return nil, explainOpen(ifindex, unix.ENODEV)
	}
	fd, err := openPacketSocket(ifindex, filter)
	if err == nil {
		if err = start(fd, ifindex, unix.ETH_P_ALL, options); err == nil {
			return &Socket{index: ifindex, fd: fd}, nil
		}
		_ = unix.Close(fd)
	}
	return nil, explainOpen(ifindex, err)
}

func explainOpen(ifindex int, err error) error {
	if errors.Is(err, unix.EPERM) {
		err = fmt.Errorf("%w (needs CAP_NET_RAW)", unix.EPERM)
	}
	return fmt.Errorf("open packet socket on interface %d: %w", ifindex, err)
}

// openPacketSocket returns a socket for protocol 0, which receives nothing. It
// is a duplicate, unknown to Go's poller, which would wake a thread per frame.
func openPacketSocket(ifindex int, filter []bpf.Instruction) (int, error) {
	assembled, err := bpf.Assemble(filter)
	if err != nil {
		return 0, err
	}
	conn, err := packet.Listen(&net.Interface{Index: ifindex}, packet.Raw, 0, &packet.Config{Filter: assembled})
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	raw, err := conn.SyscallConn()
	if err != nil {
		return 0, err
	}
	var fd int
	var dupErr error
	err = raw.Control(func(original uintptr) { fd, dupErr = unix.FcntlInt(original, unix.F_DUPFD_CLOEXEC, 0) })
	return fd, errors.Join(err, dupErr)
}

// start sets the options, and only then lets frames in.
func start(fd, ifindex int, protocol uint16, options []int) error {
	for _, option := range options {
		if err := unix.SetsockoptInt(fd, unix.SOL_PACKET, option, 1); err != nil {
			return os.NewSyscallError("setsockopt", err)
		}
	}
	if err := setBuffer(fd, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF, memory.Share(receiveBuffer)); err != nil {
		return err
	}
	if err := setBuffer(fd, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF, sendBuffer); err != nil {
		return err
	}
	return os.NewSyscallError("bind", unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: ifindex, Protocol: networkOrder(protocol)}))
}

// setBuffer settles for the system's limit where it may not exceed it.
func setBuffer(fd, forced, limited, size int) error {
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, forced, size) == nil {
		return nil
	}
	return os.NewSyscallError("setsockopt", unix.SetsockoptInt(fd, unix.SOL_SOCKET, limited, size))
}

func networkOrder(v uint16) uint16 {
	return binary.NativeEndian.Uint16([]byte{byte(v >> 8), byte(v)})
}

// Index returns the interface index of the device.
func (s *Socket) Index() int { return s.index }

// SetBacklog makes room for that many small frames to wait, but for no fewer
// than in a new socket: 8,192, or less on a box with under 1 GB. Each takes about
// 1 kB of the kernel's memory while it waits.
func (s *Socket) SetBacklog(frames int) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.fd < 0 {
		return os.ErrClosed
	}
	size := max(memory.Share(receiveBuffer), frameRoom*min(max(frames, 0), math.MaxInt32/frameRoom))
	if err := setBuffer(s.fd, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF, size); err != nil {
		return fmt.Errorf("set the backlog of interface %d: %w", s.index, err)
	}
	return nil
}

// Send transmits an untagged Ethernet frame with the given tag and skb mark. It
// does not block: a full queue is an error. An 802.1ad tag counts against the
// MTU of the device, and an 802.1Q tag does not.
func (s *Socket) Send(frame []byte, tag Tag, mark uint32) error {
	return s.send(s.index, frame, tag, mark)
}

// SendOn is Send without a tag, on another device.
func (s *Socket) SendOn(ifindex int, frame []byte, mark uint32) error {
	return s.send(ifindex, frame, Tag{}, mark)
}

func (s *Socket) send(ifindex int, frame []byte, tag Tag, mark uint32) error {
	if len(frame) < ethernetHeader {
		return fmt.Errorf("send on interface %d: %d bytes are too few for an Ethernet frame", ifindex, len(frame))
	}
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.fd < 0 {
		return os.ErrClosed
	}
	s.sending.Lock()
	defer s.sending.Unlock()
	s.frame = append(s.frame[:0], frame...)
	message := s.envelope.wrap(ifindex, Frame{s.frame, tag}, mark)
	for retried := false; ; retried = true {
		_, _, errno := unix.RawSyscall(unix.SYS_SENDMSG, uintptr(s.fd), uintptr(unsafe.Pointer(&message)), unix.MSG_DONTWAIT)
		if errno == 0 {
			return nil
		}
		// ENETDOWN may be left over, once, from when the device was down.
		if errno != unix.ENETDOWN || retried {
			return fmt.Errorf("send on interface %d: %w", ifindex, errno)
		}
	}
}

// Drops returns the number of frames lost since the last call, because the
// socket was full or they were too large for a Reader. Frames in a row that could not be posted count as one.
func (s *Socket) Drops() (uint64, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.fd < 0 {
		return 0, os.ErrClosed
	}
	stats, err := unix.GetsockoptTpacketStats(s.fd, unix.SOL_PACKET, unix.PACKET_STATISTICS)
	if err != nil {
		return 0, fmt.Errorf("read drops on interface %d: %w", s.index, err)
	}
	return uint64(stats.Drops) + uint64(s.missed.Swap(0)), nil
}

// HasMissed tells, without a system call, that Read has found signs of a loss which Drops has yet to report.
func (s *Socket) HasMissed() bool { return s.missed.Load() > 0 }

// Close releases the socket. The kernel takes milliseconds over it, but closes
// many sockets in parallel in about the same time.
func (s *Socket) Close() error {
	s.mu.Lock()
	fd := s.fd
	s.fd = -1
	s.mu.Unlock()
	if fd < 0 {
		return nil
	}
	if s.mailroom != nil {
		s.mailroom.vacate(s.position)
		return nil
	}
	return os.NewSyscallError("close", unix.Close(fd))
}
