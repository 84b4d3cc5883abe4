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
	text := f.spare[:0]
	if f.fd >= 0 || !f.forbidden && quiet.Exists(f.path) {
		var err error
		if text, err = f.readInto(text); err != nil {
			// The file of a module that was unloaded fails for good, even when that is back.
			f.release()
			return false // the last reading is the best there is
		}
	}
	f.text, f.spare = text, f.text
	return !bytes.Equal(f.text, f.spare)
}

func (f *procFile) readInto(text []byte) ([]byte, error) {
	if f.fd < 0 {
		fd, err := unix.Open(f.path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
		if f.forbidden = errors.Is(err, unix.EACCES); err != nil {
			return nil, err
		}
		f.fd = fd
	}
	if err := quiet.Rewind(f.fd); err != nil {
		return nil, err
	}
	for {
		text = slices.Grow(text, 1024)
		n, err := quiet.Read(f.fd, text[len(text):cap(text)])
		if n == 0 {
			return text, err
		}
		text = text[:len(text)+n]
	}
}

func (f *procFile) release() {
	if f.fd >= 0 {
		_ = unix.Close(f.fd)
	}
	f.fd = -1
}

func (f *procFile) close() {
	f.release()
	f.path = ""
}
