package dataplane

import (
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/snoopd/snoopd/pkg/mdb"
)

const (
	chunkBytes = 4096
	// maxPacked is five numbers, a length and an IPv6 group.
	maxPacked = 5*binary.MaxVarintLen64 + 1 + 16
)

// The bits of a packed entry's traits, above its protocol.
const (
	isPermanent = 1 << (8 + iota)
	isOffloaded
	isInclude
)

// EntryList holds the entries of a dump in no order, most in a seventh of their size. The zero value is empty.
type EntryList struct {
	// chunks hold the bare (*,G) entries, and detailed the rest.
	chunks   [][]byte
	detailed []mdb.Entry
	count    int
}

// Len returns the number of entries.
func (l *EntryList) Len() int { return l.count }

// Add copies an entry into the list.
func (l *EntryList) Add(e *mdb.Entry) {
	l.count++
	if !e.Group.IsValid() || e.Source.IsValid() || len(e.Sources) > 0 || e.Remote != nil {
		l.detailed = append(l.detailed, *e)
		return
	}
	if len(l.chunks) == 0 {
		l.chunks = [][]byte{nil} // most tables are small
	} else if len(l.chunks[len(l.chunks)-1]) > chunkBytes-maxPacked {
		l.chunks = append(l.chunks, make([]byte, 0, chunkBytes))
	}
	last := &l.chunks[len(l.chunks)-1]
	*last = appendPacked(*last, e)
}

// All yields each entry, which is valid until the next.
func (l *EntryList) All(yield func(*mdb.Entry) bool) {
	var e mdb.Entry
	for _, chunk := range l.chunks {
		for len(chunk) > 0 {
			if e, chunk = cutPacked(chunk); !yield(&e) {
				return
			}
		}
	}
	for i := range l.detailed {
		if !yield(&l.detailed[i]) {
			return
		}
	}
}

// Take removes an entry from a list that is not empty.
func (l *EntryList) Take() (e mdb.Entry) {
	if l.count--; len(l.chunks) == 0 {
		e, l.detailed = l.detailed[0], l.detailed[1:]
	} else if e, l.chunks[0] = cutPacked(l.chunks[0]); len(l.chunks[0]) == 0 {
		l.chunks[0], l.chunks = nil, l.chunks[1:]
	}
	return e
}

func appendPacked(chunk []byte, e *mdb.Entry) []byte {
	traits := uint64(e.Protocol)
	if e.Permanent {
		traits |= isPermanent
	}
	if e.Offloaded {
		traits |= isOffloaded
	}
	if e.Mode == mdb.Include {
		traits |= isInclude
	}
	for _, n := range [...]uint64{uint64(e.Bridge), uint64(e.Port), uint64(e.VLAN), uint64(e.Expires), traits} {
		chunk = binary.AppendUvarint(chunk, n)
	}
	group, length := e.Group.As16(), e.Group.BitLen()/8
	return append(append(chunk, byte(length)), group[len(group)-length:]...)
}

func cutPacked(chunk []byte) (e mdb.Entry, rest []byte) {
	number := func() uint64 {
		n, length := binary.Uvarint(chunk)
		chunk = chunk[length:]
		return n
	}
	e.Bridge, e.Port, e.VLAN, e.Expires = int(number()), int(number()), uint16(number()), time.Duration(number())
	traits, length := number(), number()
	e.Protocol, e.Permanent, e.Offloaded = uint8(traits), traits&isPermanent != 0, traits&isOffloaded != 0
	if traits&isInclude != 0 {
		e.Mode = mdb.Include
	}
	e.Group, _ = netip.AddrFromSlice(chunk[:length])
	return e, chunk[length:]
}
