package replay

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"
	"strings"
	"time"

	bugreport "github.com/snoopd/snoopd/internal/report"
)

// The block types.
const (
	blockSection        = 0x0a0d0d0a
	blockInterface      = 1
	blockObsoletePacket = 2
	blockSimplePacket   = 3
	blockEnhancedPacket = 6
	// Wireshark gives these a frame number too.
	blockJournal      = 9
	blockCustom       = 0x00000bad
	blockCustomNoCopy = 0x40000bad
)

const (
	byteOrderMagic = 0x1a2b3c4d

	optionEnd         = 0
	optionName        = 2 // of an interface
	optionDescription = 3
	optionResolution  = 9
	optionOffset      = 14
	optionFlags       = 2 // of a packet

	directionMask, directionOutbound = 3, 2

	maxInterfaces = 1 << 16
	maxNameLength = 64
)

var errShortBlock = errors.New("a block is too short for what it holds")

type pcapngInterface struct {
	linkType uint16
	snapshot uint32
	name     string
	bridge   string
	// perSecond is the resolution of the timestamps, and offset is added to their seconds.
	perSecond uint64
	offset    int64
}

type pcapngReader struct {
	*stream
	interfaces []pcapngInterface
	// left is what remains of the body of the current block.
	left int
}

func openPcapng(s *stream) (reader, error) {
	r := &pcapngReader{stream: s}
	if _, _, err := r.block(); err != nil {
		return nil, badHeader("pcapng", err)
	}
	return r, nil
}

func (r *pcapngReader) next() (packet, error) {
	for {
		if p, isFrame, err := r.block(); isFrame || err != nil {
			return p, err
		}
	}
}

func (r *pcapngReader) block() (p packet, isFrame bool, err error) {
	header, err := r.start(8)
	if err != nil {
		return p, false, err
	}
	kind := r.order.Uint32(header)
	if kind == blockSection {
		if err := r.beginSection(); err != nil {
			return p, false, err
		}
	}
	const frameSize = 12 // the type, and the length at both ends
	length := r.order.Uint32(header[4:])
	if length < frameSize || length > maxRecord || length%4 != 0 {
		return p, false, fmt.Errorf("a block claims to have %d bytes", length)
	}
	r.left = int(length) - frameSize

	switch kind {
	case blockInterface:
		err = r.readInterface()
	case blockEnhancedPacket, blockObsoletePacket:
		isFrame = true
		p, err = r.readPacket(kind)
	case blockSimplePacket:
		isFrame = true
		p, err = r.readSimplePacket()
	case blockJournal, blockCustom, blockCustomNoCopy:
		isFrame, p = true, packet{linkType: linkEthernet}
	}
	if err == nil {
		err = r.endBlock(length)
	}
	return p, isFrame, err
}

func (r *pcapngReader) beginSection() error {
	magic, err := r.in.Peek(4)
	switch {
	case err != nil:
		return midRecord(err)
	case binary.LittleEndian.Uint32(magic) == byteOrderMagic:
		r.order = binary.LittleEndian
	case binary.BigEndian.Uint32(magic) == byteOrderMagic:
		r.order = binary.BigEndian
	default:
		return errors.New("a section has no byte order mark")
	}
	r.interfaces = r.interfaces[:0]
	return nil
}

func (r *pcapngReader) endBlock(length uint32) error {
	if err := r.skip(r.left); err != nil {
		return err
	}
	trailer, err := r.read(4)
	if err == nil && r.order.Uint32(trailer) != length {
		return errors.New("the lengths at the two ends of a block differ")
	}
	return err
}

// take reads fixed fields from the body of the block.
func (r *pcapngReader) take(n int) ([]byte, error) {
	if r.left -= n; r.left < 0 {
		return nil, errShortBlock
	}
	return r.read(n)
}

func padded(n int) int { return (n + 3) &^ 3 }

func (r *pcapngReader) takeData(n uint32) ([]byte, error) {
	if n > uint32(r.left) {
		return nil, errShortBlock
	}
	r.left -= padded(int(n))
	data, err := r.readData(int(n))
	if err != nil {
		return nil, err
	}
	return data, r.skip(padded(int(n)) - int(n))
}

// readOptions passes on the first bytes of each value.
func (r *pcapngReader) readOptions(each func(code uint16, value []byte)) error {
	for r.left >= 4 {
		header, err := r.take(4)
		if err != nil {
			return err
		}
		code, size := r.order.Uint16(header), int(r.order.Uint16(header[2:]))
		if code == optionEnd || size > r.left {
			break
		}
		value, err := r.in.Peek(min(size, maxNameLength))
		if err != nil {
			return midRecord(err)
		}
		each(code, value)
		r.left -= padded(size)
		if err := r.skip(padded(size)); err != nil {
			return err
		}
	}
	return nil
}

func (r *pcapngReader) readInterface() error {
	fields, err := r.take(8)
	if err != nil {
		return err
	}
	i := pcapngInterface{linkType: r.order.Uint16(fields), snapshot: r.order.Uint32(fields[4:]), perSecond: 1e6}
	err = r.readOptions(func(code uint16, value []byte) {
		switch {
		case code == optionName:
			i.name = strings.TrimRight(string(value), "\x00")
		case code == optionDescription && strings.HasPrefix(string(value), bugreport.BridgeLabel):
			i.bridge = string(value[len(bugreport.BridgeLabel):])
		case code == optionResolution && len(value) == 1:
			i.perSecond = resolution(value[0])
		case code == optionOffset && len(value) == 8:
			i.offset = int64(r.order.Uint64(value))
		}
	})
	switch {
	case err != nil:
		return err
	case i.perSecond == 0:
		return errors.New("an interface has an impossible time resolution")
	case len(r.interfaces) == maxInterfaces:
		return fmt.Errorf("a section has more than %d interfaces", maxInterfaces)
	}
	r.interfaces = append(r.interfaces, i)
	return nil
}

// resolution returns the ticks in a second, or zero if they overflow.
func resolution(code byte) uint64 {
	const binaryFlag, maxDecimals = 0x80, 19
	if code&binaryFlag != 0 {
		return 1 << (code &^ binaryFlag)
	}
	if code > maxDecimals {
		return 0
	}
	perSecond := uint64(1)
	for range code {
		perSecond *= 10
	}
	return perSecond
}

func (i *pcapngInterface) time(ticks uint64) time.Time {
	high, low := bits.Mul64(ticks%i.perSecond, uint64(time.Second))
	nanoseconds, _ := bits.Div64(high, low, i.perSecond)
	return time.Unix(int64(ticks/i.perSecond)+i.offset, int64(nanoseconds))
}

func (r *pcapngReader) lookUp(id uint32) (*pcapngInterface, error) {
	if id >= uint32(len(r.interfaces)) {
		return nil, fmt.Errorf("a frame comes from interface %d, which is not described", id)
	}
	return &r.interfaces[id], nil
}

func (r *pcapngReader) readPacket(kind uint32) (packet, error) {
	fields, err := r.take(20)
	if err != nil {
		return packet{}, err
	}
	id := r.order.Uint32(fields)
	if kind == blockObsoletePacket {
		id = uint32(r.order.Uint16(fields))
	}
	i, err := r.lookUp(id)
	if err != nil {
		return packet{}, err
	}
	ticks := uint64(r.order.Uint32(fields[4:]))<<32 | uint64(r.order.Uint32(fields[8:]))
	captured, original := r.order.Uint32(fields[12:]), r.order.Uint32(fields[16:])
	p := packet{time: i.time(ticks), linkType: i.linkType, iface: id, name: i.name, bridge: i.bridge, snapped: captured < original}
	if p.data, err = r.takeData(captured); err != nil {
		return packet{}, err
	}
	err = r.readOptions(func(code uint16, value []byte) {
		if code == optionFlags && len(value) == 4 {
			p.outbound = r.order.Uint32(value)&directionMask == directionOutbound
		}
	})
	return p, err
}

func (r *pcapngReader) readSimplePacket() (packet, error) {
	fields, err := r.take(4)
	if err != nil {
		return packet{}, err
	}
	i, err := r.lookUp(0)
	if err != nil {
		return packet{}, err
	}
	original := r.order.Uint32(fields)
	captured := min(original, uint32(r.left))
	if i.snapshot != 0 {
		captured = min(captured, i.snapshot)
	}
	p := packet{linkType: i.linkType, name: i.name, snapped: captured < original}
	p.data, err = r.takeData(captured)
	return p, err
}
