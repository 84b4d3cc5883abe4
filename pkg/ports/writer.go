package ports

import (
	"encoding/binary"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Writer holds the buffers with which one goroutine sends on any number of
// sockets, many frames to a system call. The zero value is ready.
type Writer struct {
	headers   [BatchSize]mmsghdr
	envelopes [BatchSize]envelope
}

// Write is [Socket.Send] for several frames, in order. It carries on past one
// that cannot be sent, and returns the number of those.
func (w *Writer) Write(s *Socket, frames []Frame, mark uint32) (failed int) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.fd < 0 {
		return len(frames)
	}
	for len(frames) > 0 {
		n := 0
		for ; n < BatchSize && len(frames) > 0; frames = frames[1:] {
			if len(frames[0].Data) < ethernetHeader {
				failed++
				continue
			}
			w.headers[n].Msghdr = w.envelopes[n].wrap(s.index, frames[0], mark)
			n++
		}
		failed += sendAll(s.fd, w.headers[:n])
		clear(w.envelopes[:n])
	}
	return failed
}

func sendAll(fd int, messages []mmsghdr) (failed int) {
	for retried := false; len(messages) > 0; {
		sent, _, errno := unix.RawSyscall6(unix.SYS_SENDMMSG, uintptr(fd), uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), unix.MSG_DONTWAIT, 0, 0)
		switch {
		case errno == 0:
			messages = messages[sent:]
		case errno == unix.ENETDOWN && !retried: // it may be left over from when the device was down
			retried = true
		default:
			messages, failed = messages[1:], failed+1
		}
	}
	return failed
}

// An envelope is what the kernel needs beside a frame to send it.
type envelope struct {
	to      unix.RawSockaddrLinklayer
	parts   [3]unix.Iovec
	tag     [4]byte
	control struct {
		unix.Cmsghdr
		mark uint32
	}
}

// wrap returns a message that points into the envelope and the frame.
func (e *envelope) wrap(ifindex int, frame Frame, mark uint32) unix.Msghdr {
	message := unix.Msghdr{Name: (*byte)(unsafe.Pointer(&e.to)), Namelen: unix.SizeofSockaddrLinklayer, Iov: &e.parts[0]}
	data, protocol := frame.Data, frame.Tag.Protocol
	e.parts[0].Base = &data[0]
	if protocol == 0 {
		protocol = binary.BigEndian.Uint16(data[etherTypeOffset:])
		e.parts[0].SetLen(len(data))
		message.SetIovlen(1)
	} else {
		binary.BigEndian.PutUint16(e.tag[:], protocol)
		binary.BigEndian.PutUint16(e.tag[2:], uint16(frame.Tag.Priority)<<priorityShift|frame.Tag.VLAN&vlanMask)
		e.parts[1].Base, e.parts[2].Base = &e.tag[0], &data[etherTypeOffset]
		e.parts[0].SetLen(etherTypeOffset)
		e.parts[1].SetLen(len(e.tag))
		e.parts[2].SetLen(len(data) - etherTypeOffset)
		message.SetIovlen(len(e.parts))
	}
	e.to = unix.RawSockaddrLinklayer{Family: unix.AF_PACKET, Protocol: networkOrder(protocol), Ifindex: int32(ifindex)}
	if mark != 0 {
		e.control.Level, e.control.Type, e.control.mark = unix.SOL_SOCKET, unix.SO_MARK, mark
		e.control.SetLen(unix.CmsgLen(int(unsafe.Sizeof(mark))))
		message.Control = (*byte)(unsafe.Pointer(&e.control))
		message.SetControllen(int(unsafe.Sizeof(e.control)))
	}
	return message
}
