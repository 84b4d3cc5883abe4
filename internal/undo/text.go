package undo

import (
	"errors"
	"io"
	"iter"
)

// pieceSize is how much of a long file is held before it is written.
const pieceSize = 64 << 10

// Text is what follows the headers of some files. It stays in them, since it is about
// as large as the table that it describes. The zero value is empty.
type Text struct {
	parts []part
	size  int
}

type part struct {
	io.ReadSeekCloser
	start int64
}

// add reports whether a file could be read and begins with a header.
func (t *Text) add(files Files, name, header string) (ours bool, err error) {
	file, err := files.Open(name)
	if err != nil {
		return false, err
	}
	t.parts = append(t.parts, part{file, int64(len(header))})
	start, err := io.ReadAll(io.LimitReader(file, int64(len(header))))
	if err != nil || string(start) != header {
		return false, err
	}
	end, err := file.Seek(0, io.SeekEnd)
	t.size += int(min(end, maxFileSize)) - len(header)
	return err == nil, err
}

// Rewind returns the text, to be read from its start.
func (t *Text) Rewind() io.Reader {
	var rests []io.Reader
	for _, p := range t.parts {
		_, _ = p.Seek(p.start, io.SeekStart) // it has worked on this file before
		rests = append(rests, io.LimitReader(p, maxFileSize))
	}
	return io.MultiReader(rests...)
}

// Close closes the files.
func (t *Text) Close() {
	for _, p := range t.parts {
		_ = p.Close() // it was only read
	}
}

// replaceWithLines is Replace for a text that may be long. It returns the size of the lines.
func replaceWithLines(files Files, name, header string, lines iter.Seq[[]byte]) (size int, err error) {
	piece, write, long := []byte(header), files.Replace, false
	for line := range lines {
		if piece, size = append(piece, line...), size+len(line); len(piece) >= pieceSize {
			if err = write(name+unfinished, piece); err != nil {
				break
			}
			piece, write, long = piece[:0], files.Append, true
		}
	}
	if err == nil && !long {
		return size, write(name, piece)
	}
	if err == nil {
		err = write(name+unfinished, piece)
	}
	if err == nil {
		return size, files.Rename(name+unfinished, name)
	}
	return size, errors.Join(err, files.Remove(name+unfinished))
}
