package ports

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/memory"
)

const (
	// notificationBuffer holds some ten thousand notifications.
	notificationBuffer = 8 << 20
	// maxNotification fits a port's message with 4094 separate VLANs and tunnels.
	maxNotification = 192 << 10
	// The bounds of one Next, which keep a Move from waiting behind much work.
	maxMessages, maxEvents = 256, 16
	// topologyInterval is well below the 8 s that the shortest STP timers give
	// a topology change.
	topologyInterval = time.Second
)

// Event is one piece of news. It has either Bridge, Move or Overrun set.
type Event struct {
	// Bridge is the current snapshot, or with Gone the last one.
	Bridge *Bridge
	// Gone says that Bridge was deleted.
	Gone bool
	// Settings says that the multicast settings of Bridge, or of one of its
	// VLANs, may have changed. The snapshot may be the same as before.
	Settings bool
	// Filters says that Bridge or one of its ports has a new tc filter. The snapshot may be the same as before.
	Filters bool
	Move    *Move
	// Overrun says that events were lost. Gone for each vanished bridge follows,
	// and a snapshot of each other one.
	Overrun bool
}

// Watcher follows every bridge of a network namespace.
//
// The kernel announces no change to the options of a bridge that is down, so
// these appear when it comes up.
type Watcher struct {
	followsQdiscs bool

	requests      *netlink.Conn
	notifications *netlink.Conn
	raw           syscall.RawConn
	buffer        []byte
	closed        atomic.Bool

	model *model
	// lost is set from an overrun until the model has been loaded afresh.
	lost    bool
	started bool
	// nextPoll is zero while no bridge runs STP.
	nextPoll time.Time
}

// Watch starts to follow the bridges.
func Watch() (*Watcher, error) {
	requests, err := dial(nil)
	if err != nil {
		return nil, err
	}
	notifications, err := dial(nil)
	if err != nil {
		return nil, errors.Join(err, requests.Close())
	}
	w := &Watcher{requests: requests, notifications: notifications, buffer: make([]byte, maxNotification)}
	// Subscribing before the dump leaves no gap between the two.
	if err := w.subscribe(); err != nil {
		return nil, errors.Join(fmt.Errorf("subscribe to netlink notifications: %w", err), w.Close())
	}
	if w.model, err = load(requests); err != nil {
		return nil, errors.Join(err, w.Close())
	}
	w.model.succeed(map[int]*Bridge{})
	return w, nil
}

func (w *Watcher) subscribe() error {
	err := w.setFilter()
	if err != nil {
		return err
	}
	if w.raw, err = w.notifications.SyscallConn(); err != nil {
		return err
	}
	var bufferErr error
	err = w.raw.Control(func(fd uintptr) {
		bufferErr = setBuffer(int(fd), unix.SO_RCVBUFFORCE, unix.SO_RCVBUF, memory.Share(notificationBuffer))
	})
	if err := errors.Join(err, bufferErr); err != nil {
		return err
	}
	for _, group := range []uint32{
		unix.RTNLGRP_LINK, unix.RTNLGRP_NEIGH, unix.RTNLGRP_BRVLAN, unix.RTNLGRP_TC,
		unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV6_IFADDR, unix.RTNLGRP_IPV4_NETCONF, unix.RTNLGRP_IPV6_NETCONF,
	} {
		if err := w.notifications.JoinGroup(group); err != nil {
			return err
		}
	}
	return nil
}

func (w *Watcher) setFilter() error {
	filter, err := bpf.Assemble(notificationFilter(w.followsQdiscs))
	if err != nil {
		return err
	}
	return w.notifications.SetBPF(filter)
}

// notificationFilter leaves ARP, neighbour discovery and the bridge's ageing in the kernel,
// and the entries for a port's own address, of which a new trunk brings 4,094. It can do the same with qdiscs.
func notificationFilter(qdiscs bool) []bpf.Instruction {
	// The filter loads in network order what netlink stores in the host's.
	loaded := func(kind uint16) uint32 {
		return uint32(binary.BigEndian.Uint16(binary.NativeEndian.AppendUint16(nil, kind)))
	}
	unwanted := loaded(unix.RTM_NEWQDISC)
	if qdiscs {
		unwanted = loaded(unix.RTM_NEWTCLASS)
	}
	return []bpf.Instruction{
		bpf.LoadAbsolute{Off: 4, Size: 2}, // nlmsg_type
		bpf.JumpIf{Val: unwanted, SkipFalse: 1},
		bpf.RetConstant{},
		bpf.JumpIf{Val: loaded(unix.RTM_NEWNEIGH), SkipFalse: 2},
		bpf.LoadAbsolute{Off: unix.SizeofNlMsghdr + neighbourState, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpBitsSet, Val: loaded(unix.NUD_PERMANENT), SkipTrue: 1, SkipFalse: 3},
		bpf.JumpIf{Val: loaded(unix.RTM_DELNEIGH), SkipFalse: 4},
		bpf.LoadAbsolute{Off: unix.SizeofNlMsghdr + neighbourFlags, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpBitsSet, Val: unix.NTF_SELF | unix.NTF_EXT_LEARNED, SkipFalse: 3},
		bpf.LoadAbsolute{Off: unix.SizeofNlMsghdr, Size: 1}, // ndm_family
		bpf.JumpIf{Val: unix.AF_BRIDGE, SkipFalse: 1},
		bpf.RetConstant{Val: wholePacket},
		bpf.RetConstant{},
	}
}

// Next waits for events. The first call returns at once, with an event for each
// bridge, if any. Changes to different ports may share a snapshot, but a change
// and its reversal never do. Only one goroutine may call Next at a time. After
// Close the error is os.ErrClosed.
func (w *Watcher) Next() ([]Event, error) {
	var err error
	for err == nil && w.started && len(w.model.events) == 0 {
		err = w.advance()
	}
	if w.closed.Load() {
		return nil, os.ErrClosed
	}
	if err != nil {
		return nil, fmt.Errorf("watch bridges: %w", err)
	}
	events := w.model.events
	w.started, w.model.events = true, nil
	return events, nil
}

// Close releases the watcher and unblocks Next. Any goroutine may call it.
func (w *Watcher) Close() error {
	if w.closed.Swap(true) {
		return nil
	}
	return errors.Join(w.notifications.Close(), w.requests.Close())
}

// advance waits for notifications or for the next poll, and handles them.
func (w *Watcher) advance() error {
	if w.lost {
		return w.resynchronise()
	}
	if err := errors.Join(w.followQdiscs(), w.schedulePoll()); err != nil {
		return err
	}
	err := w.receive()
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = w.pollTopology()
	}
	if err == nil {
		err = w.rereadVLANs()
	}
	if err == nil {
		err = w.model.readVXLANs(w.requests)
	}
	w.model.publish()
	return err
}

// receive waits for one notification, and then takes those that are ready.
func (w *Watcher) receive() error {
	var failure error
	err := w.raw.Read(func(fd uintptr) bool {
		for count := 0; count < maxMessages && len(w.model.events) < maxEvents; count++ {
			n, err := unix.Read(int(fd), w.buffer)
			switch {
			case errors.Is(err, unix.EAGAIN):
				return count > 0
			case errors.Is(err, unix.ENOBUFS), n == len(w.buffer):
				w.lost = true
				return true
			case err != nil:
				failure = err
				return true
			}
			for kind, body := range messages(w.buffer[:n]) {
				w.model.apply(kind, body)
			}
		}
		return true
	})
	return errors.Join(err, failure)
}

func (w *Watcher) resynchronise() error {
	// What is queued predates the loss, and would undo the dump. The kernel
	// queues nothing more until the socket has been empty.
	err := w.raw.Control(func(fd uintptr) {
		const smallestMessage = 256 // as charged to the socket
		for range 2 * notificationBuffer / smallestMessage {
			if _, err := unix.Read(int(fd), w.buffer); err != nil && !errors.Is(err, unix.ENOBUFS) {
				return
			}
		}
	})
	if err != nil {
		return err
	}
	m, err := load(w.requests)
	if err != nil {
		return err
	}
	m.events = []Event{{Overrun: true}}
	m.succeed(w.model.published)
	w.model, w.lost = m, false
	return nil
}

// spanningTrees returns the bridges that are up and run the kernel's STP.
func (m *model) spanningTrees() []link {
	if !m.sawSTP {
		return nil
	}
	var bridges []link
	for index := range m.published {
		if d := m.devices[index]; d.up && d.bridge.stp {
			bridges = append(bridges, d.link)
		}
	}
	return bridges
}

func (w *Watcher) schedulePoll() error {
	needed := len(w.model.spanningTrees()) > 0
	if needed && w.nextPoll.IsZero() {
		w.nextPoll = time.Now().Add(topologyInterval)
	} else if !needed {
		w.nextPoll = time.Time{}
	}
	return w.notifications.SetReadDeadline(w.nextPoll)
}

// pollTopology reads the topology change flag, which the kernel never announces.
func (w *Watcher) pollTopology() error {
	w.nextPoll = time.Time{}
	for _, bridge := range w.model.spanningTrees() {
		replies, err := w.requests.Execute(requestOf(unix.RTM_GETLINK, 0, linkRequest(bridge.index)))
		if err != nil && !errors.Is(err, unix.ENODEV) {
			return fmt.Errorf("read STP state of %s: %w", bridge.name, err)
		}
		for _, r := range replies {
			// Only the flag: the rest must not overtake queued notifications.
			if now, _, ok := parseLink(r.Data); ok {
				bridge.bridge.topologyChange = now.bridge.topologyChange
				w.model.setLink(bridge)
			}
		}
	}
	return nil
}

func (w *Watcher) rereadVLANs() error {
	if len(w.model.staleVLANs) == 0 {
		return nil
	}
	fresh := newModel()
	fresh.loading = true
	for index := range w.model.staleVLANs {
		if d := w.model.devices[index]; d != nil && (d.master != 0 || d.isBridge()) {
			switch err := dump(w.requests, unix.RTM_GETVLAN, vlanRequest(index), fresh); {
			case err == nil:
				fresh.device(index)
			case !errors.Is(err, unix.ENODEV) && !errors.Is(err, unix.EINVAL): // no port any more
				return fmt.Errorf("list VLANs of %s: %w", d.name, err)
			}
		}
	}
	fresh.findHiddenVLANs(w.requests)
	for index, d := range fresh.devices {
		known := w.model.device(index)
		w.model.setVLANs(known, keepHiddenVLANs(d.vlans, known.vlans), changed)
	}
	clear(w.model.staleVLANs)
	return nil
}
