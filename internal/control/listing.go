package control

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"

	"github.com/snoopd/snoopd/internal/view"
)

// listingBuffer is how much of a table the loop encodes before it is written.
const listingBuffer = 64 << 10

// handleListing answers with the rows of a table. They are encoded on the loop and written beside it.
func (s *Server) handleListing(name string, d Daemon, encode func(*view.Bridge, view.Filter, func([]byte) error) error) {
	s.handlers[name] = func(ctx context.Context, args json.RawMessage, out *bufio.Writer) error {
		var filter view.Filter
		if err := decodeArgs(name, args, &filter); err != nil {
			return err
		}
		w := &walker{ctx: ctx, daemon: d}
		var lines []byte
		var writeErr error
		write := func() {
			_, writeErr = out.Write(lines)
			lines = lines[:0]
		}
		send := func(object []byte) error {
			lines = append(append(append(lines, `{"row":`...), object...), "}\n"...)
			if len(lines) < listingBuffer {
				return nil
			}
			err := w.besideLoop(write)
			return cmp.Or(err, writeErr)
		}
		if err := w.eachBridge(func(b *view.Bridge) error { return encode(b, filter, send) }); err != nil {
			return err
		}
		write()
		return writeErr
	}
}
