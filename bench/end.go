package main

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/pkg/wire"
)

// An end is the far end of a port, with a packet socket that sends as a host
// there would. Unlike a lab.Tap it starts no goroutine, which would compete
// with what is being timed.
type end struct {
	*bench
	host      lab.Host // only its addresses
	fd, index int
	listening bool
}

func (r *rig) end(port int) *end {
	if e := r.ends[port]; e != nil {
		return e
	}
	e := &end{bench: r.bench, host: hostAt(port), index: r.edge.Index(portName(port))}
	r.Check(r.edge.Do(func() (err error) {
		e.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
		return err
	}), "open a packet socket")
	r.ends[port], r.sockets = e, append(r.sockets, e.fd)
	e.listen(false)
	return e
}

// closeSockets works side by side, since each one waits for the kernel.
func (b *bench) closeSockets() {
	var closing sync.WaitGroup
	for _, fd := range b.sockets {
		closing.Go(func() { _ = unix.Close(fd) })
	}
	closing.Wait()
}

func hostAt(port int) lab.Host {
	high, low := byte(port>>8), byte(port)
	return lab.Host{
		MAC:       wire.MAC{2, 0, 0, 1, high, low},
		IPv4:      netip.AddrFrom4([4]byte{10, 0, 128 + high, low}),
		IPv6:      netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, 13: 1, high, low}),
		LinkLocal: netip.AddrFrom16([16]byte{0xfe, 0x80, 13: 1, high, low}),
	}
}

// report builds the IGMPv3 or MLDv2 report of the end's host.
func (e *end) report(kind wire.RecordType, groups ...netip.Addr) []byte {
	records := make([]wire.Record, len(groups))
	for i, group := range groups {
		records[i] = wire.Record{Type: kind, Group: group}
	}
	return e.reportOf(&e.host, records...)
}

func (b *bench) reportOf(host *lab.Host, records ...wire.Record) []byte {
	family := wire.FamilyOf(records[0].Group)
	message := wire.Message{
		Type: wire.Report, Family: family, Version: wire.IGMPv3, Records: records,
		SourceMAC: host.MAC, Source: host.ControlAddress(family),
	}
	frame, err := message.Append(nil)
	b.Check(err, "build a report")
	return frame
}

// data builds a small UDP packet that no other is like.
func (e *end) data(group netip.Addr) []byte {
	e.packets++
	return e.host.DataFrame(lab.Flow{Group: group}, 0, e.packets)
}

func (e *end) send(frame []byte) { e.Check(e.trySend(frame), "send a frame") }

// trySend is send for any goroutine.
func (e *end) trySend(frame []byte) error {
	_, err := unix.Write(e.fd, frame)
	return err
}

// listen makes the socket receive everything or nothing.
func (e *end) listen(on bool) {
	protocol := []byte{0, unix.ETH_P_LOOP} // a bound socket cannot go back to none, and nothing sends this
	if e.listening = on; on {
		protocol[1] = unix.ETH_P_ALL
	}
	limit := unix.NsecToTimeval(int64(patience))
	e.Check(errors.Join(
		unix.SetsockoptTimeval(e.fd, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &limit),
		unix.SetsockoptInt(e.fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
		unix.Bind(e.fd, &unix.SockaddrLinklayer{Ifindex: e.index, Protocol: binary.NativeEndian.Uint16(protocol)}),
	), "bind a packet socket")
}

// receive reads until it finds the frame or runs out of frames. With
// MSG_DONTWAIT that is at once, and otherwise after patience.
func (e *end) receive(frame []byte, flags int) bool {
	var buffer [128]byte
	for {
		n, _, _, _, err := unix.Recvmsg(e.fd, buffer[:], nil, flags)
		switch {
		case err == nil && bytes.Equal(buffer[:n], frame):
			return true
		case errors.Is(err, unix.EAGAIN):
			return false
		case !errors.Is(err, unix.EINTR):
			e.Check(err, "receive a frame")
		}
	}
}

// listener returns an end that receives, and has nothing waiting.
func (r *rig) listener(port int) *end {
	e := r.end(port)
	if !e.listening {
		e.listen(true)
	}
	e.receive(nil, unix.MSG_DONTWAIT)
	return e
}

// delivers sends a packet and tells whether it arrived. Across veth pairs a
// packet goes all the way within the system call that sends it.
func (e *end) delivers(packet []byte, to *end) bool {
	e.send(packet)
	return to.receive(packet, unix.MSG_DONTWAIT)
}

// reaches tells whether the bridge forwards a group to a port.
func (r *rig) reaches(group netip.Addr, port int) bool {
	source := r.end(0)
	return source.delivers(source.data(group), r.listener(port))
}

// timeUntil sends a frame from a port, and then packets of a group back to back
// until they arrive there, or no longer do. It returns the seconds that took.
func (r *rig) timeUntil(arrives bool, group netip.Addr, port int, frame []byte, limit time.Duration) float64 {
	const hurry = 20 * time.Millisecond // after this, a pause of 1 % costs little precision
	source, at := r.end(0), r.listener(port)
	packet, start := source.data(group), time.Now()
	at.send(frame)
	for source.delivers(packet, at) != arrives {
		if elapsed := time.Since(start); elapsed > limit {
			return never
		} else if elapsed > hurry {
			time.Sleep(elapsed / 100)
		}
	}
	return time.Since(start).Seconds()
}

// pause sleeps for less than the millisecond to which time.Sleep rounds up.
func pause(d time.Duration) {
	span := unix.NsecToTimespec(int64(d))
	_ = unix.Nanosleep(&span, nil) // a signal only shortens it
}
