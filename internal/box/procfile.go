package box

import (
	"bytes"
	"errors"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/quiet"
)

// procFile is a file that is read again and again, through one descriptor and into the same memory.
type procFile struct {
	path string
	fd   int // negative until the file exists
	// text is the latest reading, and spare the one before.
	text, spare []byte
	// forbidden tells that only root may read it.
	forbidden bool
}

// reread reports whether the text has changed. A missing file is empty, as one is without IPv6.
func (f *procFile) reread() bool {
	if f.fd < 0 {
		if f.forbidden || !quiet.Exists(f.path) {
			return false
		}
		fd, err := unix.Open(f.path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
		if f.forbidden = errors.Is(err, unix.EACCES); err != nil {
			return false
		}
		f.fd = fd
	}
	if quiet.Rewind(f.fd) != nil {
		return false
	}
	text := f.spare[:0]
	for {
		text = slices.Grow(text, 1024)
		n, err := quiet.Read(f.fd, text[len(text):cap(text)])
		if err != nil {
			return false // the last reading is the best there is
		}
		if n == 0 {
			break
		}
		text = text[:len(text)+n]
	}
	f.text, f.spare = text, f.text
	return !bytes.Equal(f.text, f.spare)
}

func (f *procFile) close() {
	if f.fd >= 0 {
		_ = unix.Close(f.fd)
	}
	f.path, f.fd = "", -1
}
