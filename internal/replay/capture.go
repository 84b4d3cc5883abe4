package replay

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"
)

// The readers are not gopacket's pcapgo, whose tables would cost every daemon 3 MB of memory,
// and which misreads big-endian flags and binary timestamps and sets no bound on a block.

const (
	// maxFrame holds the largest IP packet behind any link header. The rest of a frame is skipped.
	maxFrame = 1<<16 + 256
	// maxRecord is far above any snapshot length, so a larger record is damage.
	maxRecord  = 1 << 27
	bufferSize = 64 << 10
)

// packet is one frame of a capture. Its data is valid until the next is read.
type packet struct {
	time     time.Time // zero if the file gives none
	linkType uint16
	// iface tells the capturing interfaces apart, and name is what the file calls it.
	iface    uint32
	name     string
	bridge   string // in the capture of a report
	outbound bool
	// snapped tells that the frame was longer on the wire.
	snapped bool
	data    []byte
}

// A reader returns io.EOF only between two records.
type reader interface {
	next() (packet, error)
}

// stream reads the fields of a capture file.
type stream struct {
	in     *bufio.Reader
	order  binary.ByteOrder
	fields [32]byte
	frame  []byte
}

// start reads the first bytes of a record, where the file may end.
func (s *stream) start(n int) ([]byte, error) {
	_, err := io.ReadFull(s.in, s.fields[:n])
	return s.fields[:n], err
}

func (s *stream) read(n int) ([]byte, error) {
	fields, err := s.start(n)
	return fields, midRecord(err)
}

// readData reads n bytes, and returns at most maxFrame of them.
func (s *stream) readData(n int) ([]byte, error) {
	data := s.frame[:min(n, maxFrame)]
	if _, err := io.ReadFull(s.in, data); err != nil {
		return nil, midRecord(err)
	}
	return data, s.skip(n - len(data))
}

func (s *stream) skip(n int) error {
	_, err := s.in.Discard(n)
	return midRecord(err)
}

func midRecord(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

// open tells the format by its first bytes.
func open(in io.Reader) (reader, error) {
	buffered := bufio.NewReaderSize(in, bufferSize)
	if magic, _ := buffered.Peek(2); bytes.Equal(magic, []byte{0x1f, 0x8b}) {
		unzipped, err := gzip.NewReader(buffered)
		if err != nil {
			return nil, fmt.Errorf("its gzip header is damaged: %w", err)
		}
		buffered = bufio.NewReaderSize(unzipped, bufferSize)
	}
	return openCapture(buffered, true)
}

func openCapture(buffered *bufio.Reader, orArchive bool) (reader, error) {
	magic, err := buffered.Peek(4)
	switch {
	case len(magic) == 0 && errors.Is(err, io.EOF):
		return nil, errors.New("it is empty, not a pcap or pcapng capture")
	case err != nil && !errors.Is(err, io.EOF):
		return nil, err
	case len(magic) < 4:
		return nil, notCapture(magic)
	}
	s := &stream{in: buffered, frame: make([]byte, maxFrame)}
	for _, s.order = range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
		switch s.order.Uint32(magic) {
		case pcapMicroseconds:
			return openPcap(s, time.Microsecond)
		case pcapNanoseconds:
			return openPcap(s, time.Nanosecond)
		case blockSection:
			return openPcapng(s)
		}
	}
	unknown := notCapture(magic)
	if orArchive && isArchive(buffered) {
		return openArchive(buffered)
	}
	return nil, unknown
}

func notCapture(magic []byte) error {
	for _, other := range [...]struct{ magic, tool string }{
		{"\x28\xb5\x2f\xfd", "zstd"}, {"\xfd7zX", "xz"}, {"BZh", "bzip2"}, {"\x04\x22\x4d\x18", "lz4"},
	} {
		if bytes.HasPrefix(magic, []byte(other.magic)) {
			return fmt.Errorf(`it is compressed with %s, not a pcap or pcapng capture (try "%[1]s -dc FILE | snoopd replay -")`, other.tool)
		}
	}
	return errors.New(`it is not a pcap or pcapng capture (make one with "tcpdump -w FILE", or convert one with editcap)`)
}

func badHeader(format string, err error) error {
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return fmt.Errorf("it is cut short within its %s header, and holds no frame", format)
	}
	return fmt.Errorf("it is not a readable %s capture: %w", format, err)
}
