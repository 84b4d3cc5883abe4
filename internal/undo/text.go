package undo

import (
	"bytes"
	"errors"
	"io"
	"iter"
	"os"
)

// partSize is how much of a long file is held before it is written.
const partSize = 64 << 10

// Text is what follows the headers of some files. It stays in them, since it is about
// as large as the table that it describes. The zero value is empty.
type Text struct {
	parts        []io.ReaderAt
	header, size int
	// The next Read begins at an offset in one of the parts.
	part, offset int
}

// add reports whether a file could be read and begins with a header, which all have in common.
func (t *Text) add(files Files, name, header string) (ours bool, err error) {
	size, err := t.open(files, name)
	if err != nil || size < len(header) {
		return false, err
	}
	start := make([]byte, len(header))
	_, err = t.parts[len(t.parts)-1].ReadAt(start, 0)
	t.header, t.size = len(header), t.size+size-len(header)
	return err == nil && string(start) == header, err
}

// open reads the whole file if the folder is no real one.
func (t *Text) open(files Files, name string) (size int, err error) {
	dir, isDir := files.(Dir)
	if !isDir {
		data, err := files.Read(name)
		t.parts = append(t.parts, bytes.NewReader(data))
		return len(data), err
	}
	file, err := os.Open(dir.path(name))
	if err != nil {
		return 0, err
	}
	t.parts = append(t.parts, file)
	end, err := file.Seek(0, io.SeekEnd)
	return int(min(end, maxFileSize)), err
}

// Rewind returns the text, to be read from its start.
func (t *Text) Rewind() io.Reader {
	t.part, t.offset = 0, 0
	return t
}

// Read implements io.Reader.
func (t *Text) Read(p []byte) (int, error) {
	if t.part == len(t.parts) {
		return 0, io.EOF
	}
	n, err := t.parts[t.part].ReadAt(p, int64(t.header+t.offset))
	if t.offset += n; errors.Is(err, io.EOF) || t.offset >= maxFileSize {
		t.part, t.offset, err = t.part+1, 0, nil
	}
	return n, err
}

// Close closes the files.
func (t *Text) Close() {
	for _, part := range t.parts {
		if file, isFile := part.(*os.File); isFile {
			_ = file.Close() // it was only read
		}
	}
}

// replaceWithLines is Replace for a text that may be long. It returns the size of the lines.
func replaceWithLines(files Files, name, header string, lines iter.Seq[[]byte]) (size int, err error) {
	part, write, long := []byte(header), files.Replace, false
	for line := range lines {
		if part, size = append(part, line...), size+len(line); len(part) >= partSize {
			if err = write(name+unfinished, part); err != nil {
				break
			}
			part, write, long = part[:0], files.Append, true
		}
	}
	if err == nil && !long {
		return size, write(name, part)
	}
	if err == nil {
		err = write(name+unfinished, part)
	}
	if err == nil {
		return size, files.Rename(name+unfinished, name)
	}
	return size, errors.Join(err, files.Remove(name+unfinished))
}
