package ports

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync"
	"unsafe"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/memory"
)

// Package bpf posts a copy of a control frame under this mark and type. The label at its end has the
// device's index, a number that changes with each loss, the mailbox, the frame's own type and its tag.
const (
	postedMark = 0x5d000008
	postedType = 0x88b5

	labelSize                                                = 16
	labelIndex, labelLoss, labelMailbox, labelType, labelTag = 0, 5, 6, 8, 10

	maxMailboxes = 16384
)

// Mailroom opens sockets that no frame passes on its way through a device. They get only what the
// programs of package bpf post to their mailbox. The zero value is ready, and it is safe for concurrent use.
type Mailroom struct {
	mu sync.Mutex
	// The sockets are one fanout group, in which the kernel picks by position. Closing one
	// moves the last into its place, so a vacant one stays until it is used again, or is the last.
	group uint16
	all   []mailbox
	// closing counts those that may still have their position.
	closing sync.WaitGroup
}

type mailbox struct {
	fd     int
	vacant bool
}

// Listen returns a socket with the frames that [Listen] would have, and the number of its mailbox, which is not zero.
func (m *Mailroom) Listen(ifindex int) (socket *Socket, number int, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	i := 0
	for i < len(m.all) && !m.all[i].vacant {
		i++
	}
	if i == len(m.all) {
		err = m.grow()
	}
	if err == nil {
		err = dedicate(m.all[i].fd, ifindex)
	}
	if err != nil {
		return nil, 0, explainOpen(ifindex, err)
	}
	m.all[i].vacant = false
	return &Socket{index: ifindex, fd: m.all[i].fd, mailroom: m, position: i}, i + 1, nil
}

// Taken counts the open sockets. Listen gives out the lowest vacant number.
func (m *Mailroom) Taken() (count int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, box := range m.all {
		if !box.vacant {
			count++
		}
	}
	return count
}

// vacate closes side by side, since the kernel takes milliseconds over each.
func (m *Mailroom) vacate(i int) {
	const atOnce = 32
	m.mu.Lock()
	m.all[i].vacant = true
	var spare []int
	for len(m.all) > 0 && m.all[len(m.all)-1].vacant {
		spare, m.all = append(spare, m.all[len(m.all)-1].fd), m.all[:len(m.all)-1]
	}
	m.closing.Add(1)
	defer m.closing.Done()
	m.mu.Unlock()
	var workers sync.WaitGroup
	for first := range min(atOnce, len(spare)) {
		workers.Go(func() {
			for i := first; i < len(spare); i += atOnce {
				_ = unix.Close(spare[i])
			}
		})
	}
	workers.Wait()
}

func (m *Mailroom) grow() error {
	m.closing.Wait()
	fd, err := openPacketSocket(0, []bpf.Instruction{bpf.RetConstant{}})
	if err != nil {
		return err
	}
	if err = start(fd, 0, postedType, nil); err == nil {
		err = m.join(fd)
	}
	if err != nil {
		return errors.Join(err, unix.Close(fd))
	}
	m.all = append(m.all, mailbox{fd, true})
	return nil
}

func (m *Mailroom) join(fd int) error {
	kind, first := uint32(unix.PACKET_FANOUT_CBPF), len(m.all) == 0
	if first {
		kind, m.group = kind|unix.PACKET_FANOUT_FLAG_UNIQUEID, 0
	}
	request := binary.NativeEndian.AppendUint32(nil, kind<<16|uint32(m.group))
	request = binary.NativeEndian.AppendUint32(request, uint32(memory.Share(maxMailboxes)))
	if err := unix.SetsockoptString(fd, unix.SOL_PACKET, unix.PACKET_FANOUT, string(request)); err != nil || !first {
		return os.NewSyscallError("join the fanout group", err)
	}
	joined, err := unix.GetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_FANOUT)
	if err != nil {
		return os.NewSyscallError("getsockopt", err)
	}
	m.group = uint16(joined)
	return setProgram(fd, unix.SOL_PACKET, unix.PACKET_FANOUT_DATA, append(findLabel(), bpf.LoadIndirect{Off: labelMailbox, Size: 2}, bpf.RetA{}))
}

// dedicate has a socket take one device's frames, and drops those that it holds for another.
func dedicate(fd, ifindex int) error {
	filter := append(requireMark(postedMark), findLabel()...)
	filter = append(filter,
		bpf.LoadIndirect{Off: labelIndex, Size: 4},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(ifindex), SkipTrue: 1},
		bpf.RetConstant{},
		bpf.LoadIndirect{Off: labelType, Size: 2},
	)
	if err := setProgram(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, append(filter, filterByType()...)); err != nil {
		return err
	}
	for stale := make([]byte, 1); ; {
		if _, err := unix.Read(fd, stale); err != nil {
			break
		}
	}
	_, err := unix.GetsockoptTpacketStats(fd, unix.SOL_PACKET, unix.PACKET_STATISTICS)
	return os.NewSyscallError("getsockopt", err)
}

func findLabel() []bpf.Instruction {
	return []bpf.Instruction{bpf.LoadExtension{Num: bpf.ExtLen}, bpf.ALUOpConstant{Op: bpf.ALUOpSub, Val: labelSize}, bpf.TAX{}}
}

func setProgram(fd, level, option int, program []bpf.Instruction) error {
	raw, err := bpf.Assemble(program)
	if err == nil {
		err = unix.SetsockoptSockFprog(fd, level, option, &unix.SockFprog{Len: uint16(len(raw)), Filter: (*unix.SockFilter)(unsafe.Pointer(&raw[0]))})
	}
	if err != nil {
		return fmt.Errorf("set a socket's program: %w", err)
	}
	return nil
}

// unlabel makes a posted frame what it was on its device.
func (s *Socket) unlabel(data []byte) Frame {
	size := len(data) - labelSize
	label := data[size:]
	if losses := label[labelLoss]; losses != s.losses {
		if s.losses = losses; losses != 0 {
			s.missed.Add(1)
		}
	}
	copy(data[etherTypeOffset:], label[labelType:labelTag])
	return Frame{Data: data[:size:size], Tag: tagOf(binary.BigEndian.Uint16(label[labelTag:]), binary.BigEndian.Uint16(label[labelTag+2:]))}
}
