package lab

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/pkg/wire"
)

// A Tap records what arrives on a host's interface, whether or not the host wants it.
type Tap struct {
	host   *Host
	reader *reader

	packets  []Packet
	tally    tally
	arrived  []Frame
	sent     []Frame
	watchers []func(Frame)
	dropped  int
}

// A Packet is an arrival of a Flow's data.
type Packet struct {
	Time                      time.Time
	VLAN                      uint16 // of the outer tag; zero if untagged
	SourceMAC, DestinationMAC wire.MAC
	Source, Group             netip.Addr
	Stream, Sequence          uint32
}

// A Frame is anything but a Flow's data.
type Frame struct {
	// Message has no Type unless the frame is a valid control message.
	wire.Message
	// Err is the error of Parse.
	Err   error
	Time  time.Time
	VLAN  uint16 // of the outer tag; zero if untagged
	Bytes []byte // without the outer tag
}

// Mentions reports whether the message, or one of its records, is about a group.
func (f Frame) Mentions(group netip.Addr) bool {
	return f.Group == group || slices.ContainsFunc(f.Records, func(r wire.Record) bool { return r.Group == group })
}

// Tap returns the host's tap. It records from the first call on.
func (h *Host) Tap() *Tap {
	if h.tap != nil {
		return h.tap
	}
	t := &Tap{host: h, tally: tally{}}
	t.reader = h.newReader(unix.AF_PACKET, unix.SOCK_RAW, 0, t.record)
	h.Lab.Check(t.reader.control(func(fd int) error {
		return errors.Join(
			unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_AUXDATA, 1),
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS_NEW, 1),
			unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: h.index, Protocol: networkOrder(unix.ETH_P_ALL)}),
		)
	}), "tap %s", h)
	h.tap = t
	return t
}

func (t *Tap) record(data, oob []byte, from unix.Sockaddr) {
	link, ok := from.(*unix.SockaddrLinklayer)
	outgoing := ok && link.Pkttype == unix.PACKET_OUTGOING
	when, _, control := parseAncillary(oob)
	vlan := control & 0xfff
	if p, ok := parsePacket(data); ok {
		if !outgoing {
			p.Time, p.VLAN = when, vlan
			t.packets = append(t.packets, p)
			t.tally.add(p.Stream, p.Sequence)
		}
		return
	}
	f := Frame{Time: when, VLAN: vlan, Bytes: bytes.Clone(data)}
	if f.Err = f.Parse(f.Bytes); f.Err != nil {
		f.Message = wire.Message{}
	}
	if outgoing {
		t.sent = append(t.sent, f)
		return
	}
	t.arrived = append(t.arrived, f)
	for _, watch := range t.watchers {
		watch(f)
	}
}

// parseAncillary returns the time and the two halves of the outer tag, which are zero without one.
func parseAncillary(oob []byte) (when time.Time, protocol, control uint16) {
	messages, _ := unix.ParseSocketControlMessage(oob)
	native := binary.NativeEndian
	for _, m := range messages {
		switch m.Header.Level {
		case unix.SOL_SOCKET:
			when = time.Unix(int64(native.Uint64(m.Data)), int64(native.Uint64(m.Data[8:])))
		case unix.SOL_PACKET: // struct tpacket_auxdata
			if native.Uint32(m.Data)&unix.TP_STATUS_VLAN_VALID != 0 {
				control, protocol = native.Uint16(m.Data[16:]), native.Uint16(m.Data[18:])
			}
		}
	}
	return when, protocol, control
}

// Packets returns the data that has arrived for a group.
func (t *Tap) Packets(group netip.Addr) (packets []Packet) {
	t.reader.view(func() { packets = filter(t.packets, func(p Packet) bool { return p.Group == group }) })
	return packets
}

// Frames returns the frames that have arrived and that match.
func (t *Tap) Frames(match func(Frame) bool) (frames []Frame) {
	t.reader.view(func() { frames = t.arrived })
	return filter(frames, match)
}

// Sent returns the frames that the host has sent and that match.
func (t *Tap) Sent(match func(Frame) bool) (frames []Frame) {
	t.reader.view(func() { frames = t.sent })
	return filter(frames, match)
}

// Delivery tells what has arrived of a stream.
func (t *Tap) Delivery(s *Stream) Delivery { return s.delivery(t.reader, t.tally) }

// Reset forgets what was recorded.
func (t *Tap) Reset() {
	t.reader.view(func() {
		t.packets, t.arrived, t.sent = nil, nil, nil
		clear(t.tally)
	})
}

// Watch calls fn for every Frame that arrives from now on. It runs on any
// goroutine, and must not use the Tap.
func (t *Tap) Watch(fn func(Frame)) {
	t.reader.view(func() { t.watchers = append(t.watchers, fn) })
}

// Dropped counts the frames that the tap was too slow to record.
func (t *Tap) Dropped() int {
	t.host.Lab.Check(t.reader.control(func(fd int) error {
		stats, err := unix.GetsockoptTpacketStats(fd, unix.SOL_PACKET, unix.PACKET_STATISTICS)
		if err == nil {
			t.dropped += int(stats.Drops) // reading resets the kernel's count
		}
		return err
	}), "read the statistics of the tap on %s", t.host)
	return t.dropped
}

func filter[T any](all []T, match func(T) bool) (matches []T) {
	for _, item := range all {
		if match(item) {
			matches = append(matches, item)
		}
	}
	return matches
}
