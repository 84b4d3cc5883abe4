//go:build small

package report

import (
	"bufio"
	"encoding/binary"
	"hash/crc32"
	"io"
	"math"
)

// storedGzip writes gzip (RFC 1952) of blocks that are not compressed (RFC 1951, section 3.2.4).
// The small build has no room for a compressor. Close returns the first error.
type storedGzip struct {
	out       *bufio.Writer
	sum, size uint32
}

func newGzipWriter(w io.Writer) io.WriteCloser {
	g := &storedGzip{out: bufio.NewWriter(w)}
	_, _ = g.out.WriteString("\x1f\x8b\x08\x00\x00\x00\x00\x00\x00\x03")
	return g
}

func (g *storedGzip) Write(p []byte) (int, error) {
	g.sum, g.size = crc32.Update(g.sum, crc32.IEEETable, p), g.size+uint32(len(p))
	for rest := p; len(rest) > 0; {
		n := min(len(rest), math.MaxUint16)
		g.block(0, rest[:n])
		rest = rest[n:]
	}
	return len(p), nil
}

func (g *storedGzip) block(last byte, data []byte) {
	low, high := byte(len(data)), byte(len(data)>>8)
	_, _ = g.out.Write([]byte{last, low, high, ^low, ^high})
	_, _ = g.out.Write(data)
}

func (g *storedGzip) Close() error {
	g.block(1, nil)
	_, _ = g.out.Write(binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(nil, g.sum), g.size))
	return g.out.Flush()
}
