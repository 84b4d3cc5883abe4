package lab

import (
	"bytes"
	"errors"

	"golang.org/x/sys/unix"
)

// A Capture holds the frames that arrive on a host's interface, byte for byte
// and with their tags. Unlike a Tap it costs nothing until it is read.
type Capture struct {
	sockets []int
	reader  reader
	frames  [][]byte
}

// Capture starts capturing. Without EtherTypes it sees the wire. With some it
// sees what the host's stack is given of those, after the tc programs.
func (h *Host) Capture(etherTypes ...uint16) *Capture {
	if len(etherTypes) == 0 {
		etherTypes = []uint16{unix.ETH_P_ALL}
	}
	c := &Capture{}
	c.reader.lab, c.reader.handle = h.Lab, c.record
	for _, etherType := range etherTypes {
		fd := h.socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK, 0)
		h.Lab.onClose(func() { _ = unix.Close(fd) })
		h.Lab.Check(errors.Join(
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 32<<20),
			unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_AUXDATA, 1),
			unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
			unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: h.index, Protocol: networkOrder(etherType)}),
		), "capture on %s", h)
		c.sockets = append(c.sockets, fd)
	}
	return c
}

func (c *Capture) record(data, oob []byte, _ unix.Sockaddr) {
	if _, protocol, control := parseAncillary(oob); protocol != 0 {
		c.frames = append(c.frames, Tag(data, protocol, control))
	} else {
		c.frames = append(c.frames, bytes.Clone(data))
	}
}

// Take returns the frames that have arrived since the last call.
func (c *Capture) Take() [][]byte {
	c.frames = nil
	for _, fd := range c.sockets {
		c.reader.drain(fd)
	}
	return c.frames
}
