package replay

import (
	"fmt"
	"time"
)

// The magic numbers of pcap, which also tell the unit of its timestamps.
const (
	pcapMicroseconds = 0xa1b2c3d4
	pcapNanoseconds  = 0xa1b23c4d
)

type pcapReader struct {
	*stream
	unit     time.Duration
	linkType uint16
}

func openPcap(s *stream, unit time.Duration) (reader, error) {
	header, err := s.read(24)
	if err != nil {
		return nil, badHeader("pcap", err)
	}
	// The upper bits describe the frame check sequence.
	r := &pcapReader{stream: s, unit: unit, linkType: uint16(s.order.Uint32(header[20:]))}
	if !knownLinkType(r.linkType) {
		return nil, errLinkType(r.linkType)
	}
	return r, nil
}

func (r *pcapReader) next() (packet, error) {
	header, err := r.start(16)
	if err != nil {
		return packet{}, err
	}
	seconds, fraction := r.order.Uint32(header), r.order.Uint32(header[4:])
	captured, original := r.order.Uint32(header[8:]), r.order.Uint32(header[12:])
	if captured > maxRecord {
		return packet{}, fmt.Errorf("a frame claims to have %d bytes", captured)
	}
	p := packet{time: time.Unix(int64(seconds), int64(fraction)*int64(r.unit)), linkType: r.linkType, snapped: captured < original}
	p.data, err = r.readData(int(captured))
	return p, err
}
