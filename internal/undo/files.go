// Package undo keeps the files from which a later snoopd can restore a bridge
// after a crash. Each is written before the change that it covers.
package undo

import (
	"cmp"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

const (
	maxFileSize = 64 << 20
	// unfinished ends the name of a file until it replaces another.
	unfinished = ".new"
)

// Files is a folder. Nothing is synced, since the kernel's state does not outlive the machine either.
type Files interface {
	// Open fails with fs.ErrNotExist for a missing file.
	Open(name string) (io.ReadSeekCloser, error)
	// Replace is atomic against the death of the process.
	Replace(name string, data []byte) error
	Append(name string, data []byte) error
	Rename(from, to string) error
	// Remove does not mind a missing file.
	Remove(name string) error
}

// Dir is the Files at a path.
type Dir string

func (d Dir) path(name string) string { return filepath.Join(string(d), name) }

// Open implements Files.
func (d Dir) Open(name string) (io.ReadSeekCloser, error) { return os.Open(d.path(name)) }

// ReadFile returns a whole file.
func ReadFile(files Files, name string) ([]byte, error) {
	file, err := files.Open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, maxFileSize))
}

// Replace implements Files.
func (d Dir) Replace(name string, data []byte) error {
	if err := os.WriteFile(d.path(name+unfinished), data, 0o600); err != nil {
		return err
	}
	return d.Rename(name+unfinished, name)
}

// Append implements Files. A join waits for it, so it spares the five further system calls of an os.File.
func (d Dir) Append(name string, data []byte) error {
	fd, err := unix.Open(d.path(name), unix.O_WRONLY|unix.O_APPEND|unix.O_CLOEXEC, 0)
	if err == nil {
		for err == nil && len(data) > 0 {
			var written int
			written, err = unix.Write(fd, data)
			data = data[max(written, 0):]
		}
		err = cmp.Or(err, unix.Close(fd))
	}
	if err != nil {
		return &fs.PathError{Op: "append to", Path: d.path(name), Err: err}
	}
	return nil
}

// Rename implements Files.
func (d Dir) Rename(from, to string) error { return os.Rename(d.path(from), d.path(to)) }

// Remove implements Files.
func (d Dir) Remove(name string) error {
	if err := os.Remove(d.path(name)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
