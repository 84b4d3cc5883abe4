// Package nlattr reads netlink messages and attributes where they lie. The
// libraries' decoders allocate for each one, and a large table has millions.
package nlattr

import (
	"bytes"
	"encoding/binary"
	"iter"

	"golang.org/x/sys/unix"
)

// Align rounds a size up to where the next message or attribute begins.
func Align(size int) int { return (size + unix.NLA_ALIGNTO - 1) &^ (unix.NLA_ALIGNTO - 1) }

// A Message is one of those in a datagram.
type Message struct {
	Kind, Flags uint16
	Sequence    uint32
	Body        Value
}

// CutMessage splits the first message off a datagram, unless that is damaged or missing.
func CutMessage(datagram Value) (m Message, rest Value, ok bool) {
	size := datagram.Int()
	if size < unix.SizeofNlMsghdr || size > len(datagram) {
		return m, nil, false
	}
	m = Message{datagram[4:].Uint16(), datagram[6:].Uint16(), uint32(datagram[8:].Int()), datagram[unix.SizeofNlMsghdr:size]}
	return m, datagram.After(Align(size)), true
}

// Value is the payload of a message or an attribute. One that is too short for
// the type asked for reads as zero.
type Value []byte

// Cut splits the first attribute off v, unless that is damaged or missing.
func (v Value) Cut() (kind uint16, value, rest Value, ok bool) {
	size := int(v.Uint16())
	if size < unix.SizeofNlAttr || size > len(v) {
		return 0, nil, nil, false
	}
	return v[2:].Uint16() &^ (unix.NLA_F_NESTED | unix.NLA_F_NET_BYTEORDER), v[unix.SizeofNlAttr:size], v.After(Align(size)), true
}

// After skips a fixed header.
func (v Value) After(size int) Value { return v[min(size, len(v)):] }

// Attributes yields the attributes nested in v, up to the first damaged one.
func (v Value) Attributes() iter.Seq2[uint16, Value] {
	return func(yield func(uint16, Value) bool) {
		kind, value, rest, ok := v.Cut()
		for ok && yield(kind, value) {
			kind, value, rest, ok = rest.Cut()
		}
	}
}

// Find returns the first attribute of a kind, or nil.
func (v Value) Find(kind uint16) Value {
	for k, value := range v.Attributes() {
		if k == kind {
			return value
		}
	}
	return nil
}

// Uint8 reads a byte.
func (v Value) Uint8() uint8 {
	if len(v) < 1 {
		return 0
	}
	return v[0]
}

// Bool reads a byte as a switch.
func (v Value) Bool() bool { return v.Uint8() != 0 }

// Uint16 reads a number in the host's byte order.
func (v Value) Uint16() uint16 {
	if len(v) < 2 {
		return 0
	}
	return binary.NativeEndian.Uint16(v)
}

// BigEndian16 reads a number in network byte order.
func (v Value) BigEndian16() uint16 {
	if len(v) < 2 {
		return 0
	}
	return binary.BigEndian.Uint16(v)
}

// Int reads a signed 32-bit number.
func (v Value) Int() int {
	if len(v) < 4 {
		return 0
	}
	return int(int32(binary.NativeEndian.Uint32(v)))
}

// Text reads a string without its final zeros.
func (v Value) Text() string { return string(bytes.TrimRight(v, "\x00")) }
