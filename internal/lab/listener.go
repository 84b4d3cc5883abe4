package lab

import (
	"encoding/binary"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A Listener is a UDP socket that has joined a group, so that the host's own
// stack reports it and answers queries.
type Listener struct {
	host   *Host
	group  netip.Addr
	reader *reader
	tally  tally
}

// Join listens to a group from any source.
func (h *Host) Join(group netip.Addr) *Listener { return h.JoinExclude(group) }

// JoinExclude listens to a group from all sources but the given ones.
func (h *Host) JoinExclude(group netip.Addr, sources ...netip.Addr) *Listener {
	l := h.listen(group)
	l.request(unix.MCAST_JOIN_GROUP, group)
	for _, source := range sources {
		l.Block(source)
	}
	return l
}

// JoinInclude listens to a group from the given sources only.
func (h *Host) JoinInclude(group netip.Addr, sources ...netip.Addr) *Listener {
	l := h.listen(group)
	for _, source := range sources {
		l.AddSource(source)
	}
	return l
}

func (h *Host) listen(group netip.Addr) *Listener {
	l := &Listener{host: h, group: group, tally: tally{}}
	var address unix.Sockaddr
	domain := unix.AF_INET
	if group.Is4() {
		address = &unix.SockaddrInet4{Addr: group.As4(), Port: DataPort}
	} else {
		domain, address = unix.AF_INET6, &unix.SockaddrInet6{Addr: group.As16(), Port: DataPort}
	}
	l.reader = h.newReader(domain, unix.SOCK_DGRAM, 0, func(payload, _ []byte, _ unix.Sockaddr) {
		if stream, sequence, ok := parsePayload(payload); ok {
			l.tally.add(stream, sequence)
		}
	})
	h.Lab.Check(l.reader.control(func(fd int) error {
		if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1); err != nil {
			return err
		}
		if err := unix.BindToDevice(fd, h.Interface); err != nil {
			return err
		}
		return unix.Bind(fd, address)
	}), "bind to %v on %s", group, h)
	return l
}

// AddSource widens a JoinInclude.
func (l *Listener) AddSource(source netip.Addr) {
	l.request(unix.MCAST_JOIN_SOURCE_GROUP, l.group, source)
}

// DropSource narrows a JoinInclude.
func (l *Listener) DropSource(source netip.Addr) {
	l.request(unix.MCAST_LEAVE_SOURCE_GROUP, l.group, source)
}

// Block narrows a Join or a JoinExclude.
func (l *Listener) Block(source netip.Addr) { l.request(unix.MCAST_BLOCK_SOURCE, l.group, source) }

// Unblock undoes Block.
func (l *Listener) Unblock(source netip.Addr) { l.request(unix.MCAST_UNBLOCK_SOURCE, l.group, source) }

// Leave leaves the group. What was received can still be read.
func (l *Listener) Leave() { l.request(unix.MCAST_LEAVE_GROUP, l.group) }

// Rejoin undoes Leave, for any source.
func (l *Listener) Rejoin() { l.request(unix.MCAST_JOIN_GROUP, l.group) }

// Delivery tells what the socket has received of a stream.
func (l *Listener) Delivery(s *Stream) Delivery { return s.delivery(l.reader, l.tally) }

// request passes a group_req or a group_source_req (RFC 3678 section 5.1).
func (l *Listener) request(option int, addresses ...netip.Addr) {
	// The interface index is padded to the alignment of sockaddr_storage.
	request := make([]byte, unsafe.Sizeof(uintptr(0)))
	binary.NativeEndian.PutUint32(request, uint32(l.host.index))
	level, family, offset := unix.IPPROTO_IP, uint16(unix.AF_INET), 4
	if l.group.Is6() {
		level, family, offset = unix.IPPROTO_IPV6, unix.AF_INET6, 8
	}
	for _, address := range addresses {
		var storage [128]byte
		binary.NativeEndian.PutUint16(storage[:], family)
		copy(storage[offset:], address.AsSlice())
		request = append(request, storage[:]...)
	}
	l.host.Lab.Check(l.reader.control(func(fd int) error {
		return unix.SetsockoptString(fd, level, option, string(request))
	}), "change the membership %v on %s", addresses, l.host)
}
