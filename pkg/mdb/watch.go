package mdb

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"syscall"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/memory"

	"github.com/snoopd/snoopd/internal/nlattr"
)

// ErrOverrun means that events were lost. The [Watcher] remains usable; read
// the tables afresh with [Conn.Dump].
var ErrOverrun = errors.New("multicast database events were lost")

const (
	// watchBuffer holds some 20,000 events. It costs memory only while they wait.
	watchBuffer = 8 << 20
	// eventSize is ample for an entry with the longest source list.
	eventSize = 4 << 10
	// maxEvents bounds one result of Next.
	maxEvents = 256
	// maxStale is more events than the buffer holds.
	maxStale = watchBuffer / 128
)

// An Event is a change to an entry or to a router port: one of the two is set.
// The kernel tells only the Bridge, Port and VLAN of a router port, when it is
// added in its first family and when it is removed in its last.
type Event struct {
	Deleted bool
	Entry   *Entry
	Router  *Router
}

// A Watcher follows all bridges in the network namespace of the thread that
// made it.
type Watcher struct {
	file *os.File
	raw  syscall.RawConn
	buf  []byte
	macs bool
}

// Watch starts to collect events. Unless ignoreProtocol is zero, the kernel
// drops those that add or replace an entry of that protocol, so that a program
// is not woken by its own writes. Deletions always pass, and so do host entries,
// which have no protocol.
func Watch(ignoreProtocol uint8) (*Watcher, error) {
	fd, err := openSocket()
	if err != nil {
		return nil, err
	}
	w := &Watcher{file: os.NewFile(uintptr(fd), "netlink"), buf: make([]byte, eventSize)}
	if err = subscribe(fd, ignoreProtocol); err == nil {
		w.raw, err = w.file.SyscallConn()
	}
	if err != nil {
		_ = w.Close()
		return nil, fmt.Errorf("watch multicast database: %w", err)
	}
	return w, nil
}

func subscribe(fd int, ignoreProtocol uint8) error {
	size := memory.Share(watchBuffer)
	// Going past net.core.rmem_max takes a privilege.
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, size) != nil {
		if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, size); err != nil {
			return fmt.Errorf("enlarge receive buffer: %w", err)
		}
	}
	if ignoreProtocol != 0 {
		if err := attachFilter(fd, ignoreFilter(ignoreProtocol)); err != nil {
			return fmt.Errorf("attach socket filter: %w", err)
		}
	}
	address := unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: 1 << (unix.RTNLGRP_MDB - 1)}
	return os.NewSyscallError("bind", unix.Bind(fd, &address))
}

// ignoreFilter drops RTM_NEWMDB for the entries of a protocol. An event holds
// one entry, three nests deep, so its attributes begin at a fixed place.
func ignoreFilter(protocol uint8) []bpf.Instruction {
	const (
		messageType = 4
		outerNest   = unix.NLMSG_HDRLEN + bridgeHeaderSize
		entryAttrs  = outerNest + 3*unix.NLA_HDRLEN + entrySize
	)
	// Filters load big-endian numbers, but netlink is in the machine's order.
	loaded := func(v uint16) uint32 { return uint32(binary.BigEndian.Uint16(native.AppendUint16(nil, v))) }
	return []bpf.Instruction{
		bpf.LoadAbsolute{Off: messageType, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: loaded(unix.RTM_NEWMDB), SkipTrue: 10},
		bpf.LoadAbsolute{Off: outerNest + 2, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: loaded(mdbaMDB), SkipTrue: 8},
		bpf.LoadConstant{Dst: bpf.RegA, Val: entryAttrs},
		bpf.LoadConstant{Dst: bpf.RegX, Val: mdbaEattrRtprot},
		bpf.LoadExtension{Num: bpf.ExtNetlinkAttr},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: 0, SkipTrue: 4},
		bpf.TAX{},
		bpf.LoadIndirect{Off: unix.NLA_HDRLEN, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: uint32(protocol), SkipTrue: 1},
		bpf.RetConstant{Val: 0},
		bpf.RetConstant{Val: eventSize},
	}
}

func attachFilter(fd int, program []bpf.Instruction) error {
	raw, err := bpf.Assemble(program)
	if err != nil {
		return err
	}
	filter := make([]unix.SockFilter, len(raw))
	for i, r := range raw {
		filter[i] = unix.SockFilter{Code: r.Op, Jt: r.Jt, Jf: r.Jf, K: r.K}
	}
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]})
}

// Next waits for at least one event and returns those that are ready, which
// are the caller's to keep. It fails with [ErrOverrun] if events were lost, and
// with [os.ErrClosed] after Close.
func (w *Watcher) Next() ([]Event, error) {
	var events []Event
	var err error
	closed := w.raw.Read(func(fd uintptr) bool {
		events, err = w.read(int(fd))
		return len(events) > 0 || err != nil
	})
	if closed != nil {
		return nil, os.ErrClosed
	}
	return events, err
}

func (w *Watcher) read(fd int) ([]Event, error) {
	var events []Event
	for len(events) < maxEvents {
		n, err := unix.Read(fd, w.buf)
		switch {
		case errors.Is(err, unix.EAGAIN):
			return events, nil
		case errors.Is(err, unix.ENOBUFS):
			w.discard(fd)
			return nil, ErrOverrun
		case err == nil:
			events, err = appendEvents(events, w.buf[:n], w.macs)
		}
		if err != nil {
			return nil, fmt.Errorf("watch multicast database: %w", err)
		}
	}
	return events, nil
}

// discard empties the queue after an overrun. Until it is empty the kernel
// drops events without a word, and those in it predate the caller's next dump.
func (w *Watcher) discard(fd int) {
	for range maxStale {
		if _, err := unix.Read(fd, w.buf); errors.Is(err, unix.EAGAIN) {
			return
		}
	}
}

func appendEvents(events []Event, datagram []byte, macs bool) ([]Event, error) {
	d := decoder{macs: macs}
	for len(datagram) > 0 {
		m, rest, ok := nlattr.CutMessage(datagram)
		if !ok {
			return nil, errMalformed
		}
		datagram = rest
		if m.Kind != unix.RTM_NEWMDB && m.Kind != unix.RTM_DELMDB {
			continue
		}
		var t Table
		bridge, attrs := d.bridgeMessage(m.Body)
		d.table(&t, bridge, attrs)
		for i := range t.Entries {
			events = append(events, Event{Deleted: m.Kind == unix.RTM_DELMDB, Entry: &t.Entries[i]})
		}
		for i := range t.Routers {
			events = append(events, Event{Deleted: m.Kind == unix.RTM_DELMDB, Router: &t.Routers[i]})
		}
	}
	return events, d.err
}

// Close stops the watcher and unblocks Next.
func (w *Watcher) Close() error { return w.file.Close() }
