// Package config reads snoopd's configuration, written in TOML or in OpenWrt's
// UCI syntax. Both readers make the same tree of sections, and one set of key
// tables validates it.
package config

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/snoopd/snoopd/internal/memory"
	"github.com/snoopd/snoopd/pkg/snoop"
)

// MaxSize is the size in bytes of the largest file that Load reads.
const MaxSize = 1 << 20

// Bridge is the configuration of one bridge, or an entry that is for several.
type Bridge struct {
	Name string
	// Exclude holds the names and globs that an entry is not for.
	Exclude []string
	Engine  snoop.Config
	// Observe leaves the bridge alone, and only learns what snoopd would do.
	Observe bool
	// PruneChip has a switch chip prune its ports, where that is safe.
	PruneChip bool
	// FloodOverlay sends what leaves by a VXLAN port to every remote end.
	FloodOverlay bool

	ports      []portRule
	static     []staticRule
	staticMACs []staticRule
	written    map[uint16]map[string]string // by VLAN; 0 is the bridge
}

// Defaults returns the engine's configuration where a file says nothing. Unlike
// snoop.DefaultConfig it serves any-source joins in the SSM range, as a bridge
// without snooping does, and fits the safety limit to this box.
func Defaults() snoop.Config {
	c := snoop.DefaultConfig()
	c.AnySourceInSSM = true
	c.SafetyLimit = memory.Share(c.SafetyLimit)
	return c
}

// Load reads a file. An error about its content is an *Error.
func Load(path string) (*Config, error) {
	data, err := readHead(path)
	if err != nil {
		if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
			err = pathErr.Err
		}
		return nil, fmt.Errorf("read configuration %s: %w", path, err)
	}
	return Parse(path, data)
}

// readHead reads just enough to tell that a file is too large, even an endless one.
func readHead(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return io.ReadAll(io.LimitReader(f, MaxSize+1))
}

// Parse reads the content of a file, which errors call by name.
func Parse(name string, data []byte) (*Config, error) {
	c, err := parse(data)
	if err != nil {
		return nil, inFile(name, err)
	}
	c.file = name
	return c, nil
}

func inFile(name string, err error) error {
	if located, ok := errors.AsType[*Error](err); ok {
		located.File = name
	}
	return err
}

func parse(data []byte) (*Config, error) {
	root, err := readSections(data)
	if err != nil {
		return nil, err
	}
	return buildConfig(root)
}

func readSections(data []byte) (*section, error) {
	text, err := decodeText(data)
	if err != nil {
		return nil, err
	}
	read := readTOML
	if isUCI(text) {
		read = readUCI
	}
	return read(text)
}

// Error is a mistake in a file.
type Error struct {
	File    string
	Line    int    // zero if it concerns the whole file
	Key     string // empty if it concerns no key
	Message string
}

func (e *Error) Error() string {
	place := cmp.Or(e.File, "configuration")
	if e.Line > 0 {
		place += fmt.Sprintf(":%d", e.Line)
	}
	if e.Key != "" {
		place += ": " + e.Key
	}
	return place + ": " + e.Message
}

func errorAt(line int, key, format string, args ...any) error {
	return &Error{Line: line, Key: key, Message: fmt.Sprintf(format, args...)}
}
