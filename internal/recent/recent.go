// Package recent keeps the last control frames of all bridges, for a bug report.
package recent

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/snoopd/snoopd/pkg/ports"
)

// The ring has 256 KiB, which is some 3,000 reports. The oldest segment goes as a whole.
const (
	segments    = 8
	segmentSize = 32 << 10
	headerSize  = 24
)

// Origin is where and when a batch of frames passed.
type Origin struct {
	Time         time.Time
	Bridge, Port int
	Sent         bool
}

// Frame is one that was kept.
type Frame struct {
	Origin
	ports.Frame
}

// Ring holds the frames. Its zero value is ready. It is not safe for concurrent use.
type Ring struct {
	segments [segments][]byte
	current  int
}

// Add copies frames. It allocates nothing once each segment has been used.
func (r *Ring) Add(at Origin, frames []ports.Frame) {
	var header [headerSize]byte
	order := binary.LittleEndian
	order.PutUint64(header[0:], uint64(at.Time.UnixNano()))
	order.PutUint32(header[8:], uint32(at.Bridge))
	order.PutUint32(header[12:], uint32(at.Port))
	if at.Sent {
		header[16] = 1
	}
	for i := range frames {
		tag, data := frames[i].Tag, frames[i].Data
		data = data[:min(len(data), segmentSize-headerSize)]
		header[17] = tag.Priority
		order.PutUint16(header[18:], tag.Protocol)
		order.PutUint16(header[20:], tag.VLAN)
		order.PutUint16(header[22:], uint16(len(data)))
		segment := r.room(headerSize + len(data))
		*segment = append(append(*segment, header[:]...), data...)
	}
}

func (r *Ring) room(size int) *[]byte {
	if len(r.segments[r.current])+size > segmentSize {
		r.current = (r.current + 1) % segments
		r.segments[r.current] = r.segments[r.current][:0]
	}
	if r.segments[r.current] == nil {
		r.segments[r.current] = make([]byte, 0, segmentSize)
	}
	return &r.segments[r.current]
}

// Snapshot is a copy of a ring, which is quick to take and can be read elsewhere.
type Snapshot []byte

// Snapshot copies the ring.
func (r *Ring) Snapshot() Snapshot {
	var oldestFirst [segments][]byte
	for i := range oldestFirst {
		oldestFirst[i] = r.segments[(r.current+1+i)%segments]
	}
	return slices.Concat(oldestFirst[:]...)
}

// Frames returns the frames, oldest first.
func (s Snapshot) Frames() []Frame {
	var frames []Frame
	for order := binary.LittleEndian; len(s) > 0; {
		end := headerSize + int(order.Uint16(s[22:]))
		frames = append(frames, Frame{
			Origin{time.Unix(0, int64(order.Uint64(s))), int(order.Uint32(s[8:])), int(order.Uint32(s[12:])), s[16] == 1},
			ports.Frame{Data: s[headerSize:end:end], Tag: ports.Tag{Protocol: order.Uint16(s[18:]), VLAN: order.Uint16(s[20:]), Priority: s[17]}},
		})
		s = s[end:]
	}
	return frames
}
