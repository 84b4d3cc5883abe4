package replay

import (
	"archive/tar"
	"bufio"
	"errors"
	"fmt"
	"io"
	"strings"
)

// isArchive reports whether a tar file follows, such as that of "snoopd report".
func isArchive(in *bufio.Reader) bool {
	const magicAt, magic = 257, "ustar"
	header, err := in.Peek(magicAt + len(magic))
	return err == nil && string(header[magicAt:]) == magic
}

// openArchive opens the first capture in it.
func openArchive(in io.Reader) (reader, error) {
	for archive := tar.NewReader(in); ; {
		switch header, err := archive.Next(); {
		case errors.Is(err, io.EOF):
			return nil, errors.New("it is an archive without a capture (a report has one only if snoopd was running)")
		case err != nil:
			return nil, fmt.Errorf("it is a damaged archive: %w", err)
		case strings.Contains("/"+header.Name, "/._"): // what macOS adds to each file
		case strings.HasSuffix(header.Name, ".pcapng"), strings.HasSuffix(header.Name, ".pcap"):
			return openCapture(bufio.NewReaderSize(archive, bufferSize), false)
		}
	}
}
