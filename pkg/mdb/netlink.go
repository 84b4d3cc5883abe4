package mdb

import (
	"encoding/binary"
	"errors"
	"iter"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/nlattr"
)

// Netlink is encoded here, in place, because general libraries allocate for
// every message and attribute.

var native = binary.NativeEndian

var errMalformed = errors.New("malformed netlink message")

// An encoder appends netlink requests to a buffer.
type encoder struct {
	buf  []byte
	last int // where the latest request begins
}

func (e *encoder) reset() { e.buf = e.buf[:0] }

// grow appends n zero bytes, and padding, to the latest request.
func (e *encoder) grow(n int) []byte {
	at := len(e.buf)
	for range nlattr.Align(n) / 4 {
		e.buf = append(e.buf, 0, 0, 0, 0)
	}
	native.PutUint32(e.buf[e.last:], uint32(len(e.buf)-e.last))
	return e.buf[at : at+n]
}

// request begins a request. The family headers of links, MDB entries and
// VLANs differ in size, but keep the family and the index in the same places.
func (e *encoder) request(kind, flags uint16, headerSize int, family uint8, index int) {
	e.last = len(e.buf)
	b := e.grow(unix.NLMSG_HDRLEN + headerSize)
	native.PutUint16(b[4:], kind)
	native.PutUint16(b[6:], flags|unix.NLM_F_REQUEST)
	b[unix.NLMSG_HDRLEN] = family
	native.PutUint32(b[unix.NLMSG_HDRLEN+4:], uint32(index))
}

func (e *encoder) bridgeRequest(kind, flags uint16, index int) {
	e.request(kind, flags, bridgeHeaderSize, unix.AF_BRIDGE, index)
}

func (e *encoder) setSequence(seq uint32) { native.PutUint32(e.buf[e.last+8:], seq) }

func (e *encoder) askForAck() {
	flags := e.buf[e.last+6:]
	native.PutUint16(flags, native.Uint16(flags)|unix.NLM_F_ACK)
}

// attr appends an attribute and returns its value, to be filled in at once.
func (e *encoder) attr(kind uint16, size int) []byte {
	b := e.grow(unix.NLA_HDRLEN + size)
	native.PutUint16(b, uint16(len(b)))
	native.PutUint16(b[2:], kind)
	return b[unix.NLA_HDRLEN:]
}

func (e *encoder) uint8(kind uint16, v uint8)   { e.attr(kind, 1)[0] = v }
func (e *encoder) uint16(kind, v uint16)        { native.PutUint16(e.attr(kind, 2), v) }
func (e *encoder) uint32(kind uint16, v uint32) { native.PutUint32(e.attr(kind, 4), v) }

// ticks rounds up, so that a tiny interval does not become none.
func (e *encoder) ticks(kind uint16, d time.Duration) {
	native.PutUint64(e.attr(kind, 8), (uint64(d)+uint64(tick)-1)/uint64(tick))
}

// nest opens a nested attribute. It takes in all that follows, up to end.
func (e *encoder) nest(kind uint16) int {
	at := len(e.buf)
	e.attr(kind|unix.NLA_F_NESTED, 0)
	return at
}

func (e *encoder) end(nests ...int) {
	for _, at := range nests {
		native.PutUint16(e.buf[at:], uint16(len(e.buf)-at))
	}
}

func putAddr(b []byte, a netip.Addr) {
	raw := a.As16()
	copy(b, raw[16-a.BitLen()/8:])
}

// A decoder reads attributes. What is malformed reads as zero and sets err, so
// that one check at the end covers a whole message.
type decoder struct {
	err error
	// macs asks for the entries of MAC addresses too.
	macs bool
}

// attrs yields the type and the value of each attribute in b.
func (d *decoder) attrs(b []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for len(b) > 0 {
			kind, value, rest, ok := nlattr.Value(b).Cut()
			if !ok {
				d.err = errMalformed
			}
			if !ok || !yield(kind, value) {
				return
			}
			b = rest
		}
	}
}

// all yields the value of each attribute of a type.
func (d *decoder) all(b []byte, kind uint16) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for k, v := range d.attrs(b) {
			if k == kind && !yield(v) {
				return
			}
		}
	}
}

// find returns the value of the first attribute of a type, or nil.
func (d *decoder) find(b []byte, kind uint16) []byte {
	for k, v := range d.attrs(b) {
		if k == kind {
			return v
		}
	}
	return nil
}

var zeros [entrySize]byte

// cut splits a fixed part, no longer than an MDB entry, off b.
func (d *decoder) cut(b []byte, n int) (head, rest []byte) {
	if len(b) < n {
		d.err = errMalformed
		return zeros[:n], nil
	}
	return b[:n], b[n:]
}

func (d *decoder) head(b []byte, n int) []byte {
	head, _ := d.cut(b, n)
	return head
}

func (d *decoder) uint8(b []byte) uint8   { return d.head(b, 1)[0] }
func (d *decoder) uint16(b []byte) uint16 { return native.Uint16(d.head(b, 2)) }
func (d *decoder) uint32(b []byte) uint32 { return native.Uint32(d.head(b, 4)) }
func (d *decoder) index(b []byte) int     { return int(int32(d.uint32(b))) }

// ticks reads a timer, which has 32 bits in some messages and 64 in others.
func (d *decoder) ticks(b []byte) time.Duration {
	if len(b) == 8 {
		const longest = uint64(1<<63-1) / uint64(tick)
		return time.Duration(min(native.Uint64(b), longest)) * tick
	}
	return time.Duration(d.uint32(b)) * tick
}

func (d *decoder) addr(b []byte) netip.Addr {
	a, ok := netip.AddrFromSlice(b)
	if !ok {
		d.err = errMalformed
	}
	return a
}
