package ports

import (
	"bytes"
	"encoding/binary"
	"iter"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/wire"
)

// value is the payload of a netlink attribute. One that is too short for the
// type asked for reads as zero.
type value []byte

// attributes yields the attributes nested in v, up to the first damaged one.
// Unlike the libraries' decoders it neither copies nor allocates.
func (v value) attributes() iter.Seq2[uint16, value] {
	return func(yield func(uint16, value) bool) {
		for rest := v; len(rest) >= unix.SizeofNlAttr; {
			size := int(rest.uint16())
			if size < unix.SizeofNlAttr || size > len(rest) {
				return
			}
			kind := rest[2:].uint16() &^ (unix.NLA_F_NESTED | unix.NLA_F_NET_BYTEORDER)
			if !yield(kind, rest[unix.SizeofNlAttr:size]) {
				return
			}
			rest = rest[min(align(size), len(rest)):]
		}
	}
}

// messages yields the type and body of each netlink message in a datagram.
func messages(datagram value) iter.Seq2[uint16, value] {
	return func(yield func(uint16, value) bool) {
		for rest := datagram; len(rest) >= unix.SizeofNlMsghdr; {
			size := rest.int()
			if size < unix.SizeofNlMsghdr || size > len(rest) {
				return
			}
			if !yield(rest[4:].uint16(), rest[unix.SizeofNlMsghdr:size]) {
				return
			}
			rest = rest[min(align(size), len(rest)):]
		}
	}
}

func align(size int) int { return (size + unix.NLA_ALIGNTO - 1) &^ (unix.NLA_ALIGNTO - 1) }

func (v value) uint8() uint8 {
	if len(v) < 1 {
		return 0
	}
	return v[0]
}

func (v value) bool() bool { return v.uint8() != 0 }

func (v value) uint16() uint16 {
	if len(v) < 2 {
		return 0
	}
	return binary.NativeEndian.Uint16(v)
}

func (v value) bigEndian16() uint16 {
	if len(v) < 2 {
		return 0
	}
	return binary.BigEndian.Uint16(v)
}

// int reads a signed 32-bit number.
func (v value) int() int {
	if len(v) < 4 {
		return 0
	}
	return int(int32(binary.NativeEndian.Uint32(v)))
}

func (v value) string() string { return string(bytes.TrimRight(v, "\x00")) }

func (v value) mac() wire.MAC {
	if len(v) != len(wire.MAC{}) {
		return wire.MAC{}
	}
	return wire.MAC(v)
}

// router reads an mcast_router value, without the temporary mark.
func (v value) router() mdb.RouterMode {
	if mode := mdb.RouterMode(v.uint8()); mode != mdb.RouterTemporary {
		return mode
	}
	return mdb.RouterAuto
}
