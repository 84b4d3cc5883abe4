package undo

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"strings"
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
	header     []byte
	// target is the file that is added to. It is empty before the first lines, and after a failure.
	target      string
	begun       bool
	size, whole int
}

// NewCheckpoint touches no file.
func NewCheckpoint(files Files, bridge string, index int) *Checkpoint {
	name := bridge + ".checkpoint"
	return &Checkpoint{files: files, name: name, next: name + ".next", header: fmt.Appendf(nil, "snoopd checkpoint %d %d\n", Version, index)}
}

// Read returns a predecessor's lines: none if they are of another bridge or version.
func (c *Checkpoint) Read() (string, error) {
	var lines strings.Builder
	for _, name := range []string{c.name, c.next} {
		text, err := c.files.Read(name)
		if errors.Is(err, fs.ErrNotExist) {
			break
		}
		text, ours := bytes.CutPrefix(text, c.header)
		if !ours {
			return "", err
		}
		if lines.Len()+len(text) > maxCheckpoint {
			return "", fmt.Errorf("%s has more than %d MiB", name, maxCheckpoint>>20)
		}
		lines.Write(text)
	}
	return lines.String(), nil
}

// Add replaces the predecessor's lines, the first time. After an error there is no checkpoint until a rewrite ends.
func (c *Checkpoint) Add(lines []byte) error {
	switch c.size += len(lines); {
	case !c.begun:
		c.begun, c.target, c.whole = true, c.name, c.size
		return c.check(errors.Join(c.files.Replace(c.name, append(bytes.Clone(c.header), lines...)), c.files.Remove(c.next)))
	case c.target == "" || len(lines) == 0:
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
	return c.check(c.files.Replace(c.next, c.header))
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

// Remove removes both files.
func (c *Checkpoint) Remove() error {
	c.target = ""
	return errors.Join(c.files.Remove(c.name), c.files.Remove(c.next))
}
