package undo

import (
	"errors"
	"fmt"
	"io/fs"
	"iter"
)

const (
	// maxCheckpoint is as much as a start can read in about a second.
	maxCheckpoint = 32 << 20
	// checkpointSlack is how many spent bytes are too few to rewrite the file for.
	checkpointSlack = 16 << 10
)

// Checkpoint is the file BRIDGE.checkpoint, from which the next snoopd knows what this one has
// learned. After a header it holds the engine's lines. While it is being rewritten,
// they go to BRIDGE.checkpoint.next, which continues it until it can replace it.
type Checkpoint struct {
	files      Files
	name, next string
	header     string
	// target is the file that is added to. It is empty before the first lines, and after a failure.
	target      string
	begun       bool
	size, whole int
}

// NewCheckpoint touches no file.
func NewCheckpoint(files Files, bridge string, index int) *Checkpoint {
	name := bridge + ".checkpoint"
	return &Checkpoint{files: files, name: name, next: name + ".next", header: fmt.Sprintf("snoopd checkpoint %d %d\n", Version, index)}
}

// Open returns a predecessor's lines: none if they are of another bridge or version.
func (c *Checkpoint) Open() (Text, error) {
	var lines Text
	for _, name := range []string{c.name, c.next} {
		ours, err := lines.add(c.files, name, c.header)
		if errors.Is(err, fs.ErrNotExist) {
			break
		}
		if lines.size > maxCheckpoint {
			ours, err = false, fmt.Errorf("%s has more than %d MiB", name, maxCheckpoint>>20)
		}
		if !ours {
			lines.Close()
			return Text{}, err
		}
	}
	return lines, nil
}

// Begun reports whether Begin was called.
func (c *Checkpoint) Begun() bool { return c.begun }

// Begin replaces the predecessor's lines with a whole checkpoint.
func (c *Checkpoint) Begin(lines iter.Seq[[]byte]) error {
	size, err := replaceWithLines(c.files, c.name, c.header, lines)
	c.begun, c.target, c.size, c.whole = true, c.name, size, size
	return c.check(errors.Join(err, c.files.Remove(c.next)))
}

// Add comes after Begin. After an error there is no checkpoint until a rewrite ends.
func (c *Checkpoint) Add(lines []byte) error {
	if c.size += len(lines); c.target == "" || len(lines) == 0 {
		return nil
	}
	return c.check(c.files.Append(c.target, lines))
}

// Overgrown reports whether most of the file may be spent.
func (c *Checkpoint) Overgrown() bool {
	return c.target == c.name && c.size > 2*c.whole+checkpointSlack
}

// BeginRewrite comes before a whole checkpoint is added.
func (c *Checkpoint) BeginRewrite() error {
	c.target, c.size = c.next, 0
	return c.check(c.files.Replace(c.next, []byte(c.header)))
}

// EndRewrite comes after.
func (c *Checkpoint) EndRewrite() error {
	c.target, c.whole = c.name, c.size
	return c.check(c.files.Rename(c.next, c.name))
}

// check gives up the files after a failure, since one that lacks a line would mislead.
func (c *Checkpoint) check(err error) error {
	if err == nil {
		return nil
	}
	return errors.Join(err, c.Remove())
}

// Remove removes both files, and what a crash has left of a Begin.
func (c *Checkpoint) Remove() error {
	c.target = ""
	return errors.Join(c.files.Remove(c.name), c.files.Remove(c.next), c.files.Remove(c.name+unfinished))
}
