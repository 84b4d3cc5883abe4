package config

import (
	"slices"
	"strconv"
)

// This file finds the entries that are for a bridge, and merges them.

// maxGlobs bounds the work for each name, which is held against them all.
const maxGlobs = 100

// Config is a valid configuration. It is not changed once made.
type Config struct {
	// Bridges are the entries, in their order. The Name of one may be a glob.
	Bridges []Bridge

	file     string
	trial    Trial
	sections []*section // one for each entry
	// named and globs hold places in Bridges.
	named map[string]int
	globs []int
}

// ForBridges returns the default configuration of some names and globs, less those excluded.
func ForBridges(patterns []string, exclude ...string) *Config {
	c := &Config{}
	for _, pattern := range patterns {
		if !c.Names(pattern) {
			c.add(&Bridge{Name: pattern, Exclude: exclude, Engine: Defaults()}, &section{})
		}
	}
	return c
}

func (c *Config) add(b *Bridge, s *section) {
	if c.named == nil {
		c.named = map[string]int{}
	}
	if IsGlob(b.Name) {
		c.globs = append(c.globs, len(c.Bridges))
	} else {
		c.named[b.Name] = len(c.Bridges)
	}
	c.Bridges, c.sections = append(c.Bridges, *b), append(c.sections, s)
}

// Names reports whether an entry has a bridge's very name, and no glob.
func (c *Config) Names(name string) bool {
	_, named := c.named[name]
	return named
}

// Serves reports whether any entry is for a bridge.
func (c *Config) Serves(name string) bool { return len(c.entriesFor(name)) > 0 }

// Bridge returns the configuration of a bridge, or nil if no entry is for it.
// Of several, the later wins, key by key. Globs that overlap only in part can
// contradict each other, which shows only here, as an *Error.
func (c *Config) Bridge(name string) (*Bridge, error) {
	entries := c.entriesFor(name)
	if len(entries) == 0 {
		return nil, nil
	}
	b, err := c.build(name, entries)
	return b, inFile(c.file, err)
}

func (c *Config) entriesFor(name string) []int {
	var entries []int
	for _, i := range c.globs {
		if c.Bridges[i].Covers(name) {
			entries = append(entries, i)
		}
	}
	if i, named := c.named[name]; named {
		at, _ := slices.BinarySearch(entries, i)
		entries = slices.Insert(entries, at, i)
	}
	return entries
}

func (c *Config) build(name string, entries []int) (*Bridge, error) {
	merged := &section{kind: "bridge"}
	for _, i := range entries {
		merged = merged.under(c.sections[i])
	}
	b, err := buildBridge(merged)
	if err == nil {
		b.Name, b.Exclude = name, nil
		c.trial.apply(b)
	}
	return b, err
}

func buildConfig(root *section) (*Config, error) {
	if err := root.apply(nil, "bridge"); err != nil {
		return nil, err
	}
	if len(root.children)+root.disabled == 0 {
		return nil, errorAt(0, "", `no bridge is configured; add [[bridge]] with name = "br0", or in UCI a bridge section`)
	}
	c := &Config{}
	for _, s := range root.children {
		if err := c.readEntry(s); err != nil {
			return nil, err
		}
	}
	for i := range c.Bridges {
		if err := c.finishEntry(i); err != nil {
			return nil, err
		}
	}
	return c, nil
}

// readEntry finds out which bridges a section is for.
func (c *Config) readEntry(s *section) error {
	b := &Bridge{}
	if err := s.apply(bridgeKeys(b), bridgeChildren...); err != nil {
		return err
	}
	switch glob := IsGlob(b.Name); {
	case b.Name == "":
		return s.missing("name")
	case c.Names(b.Name):
		return s.conflict([]string{"name"}, "bridge %q is already configured on line %d", b.Name, c.sections[c.named[b.Name]].line)
	case !glob && b.Excludes(b.Name):
		return s.conflict([]string{"exclude"}, "leaves out %q, the only bridge of this entry", b.Name)
	case glob && len(c.globs) == maxGlobs:
		return s.conflict([]string{"name"}, "more than %d bridge entries have a glob", maxGlobs)
	}
	c.add(b, s)
	return nil
}

// finishEntry validates an entry together with those that are for all its bridges too.
func (c *Config) finishEntry(i int) error {
	entry := &c.Bridges[i]
	others := slices.DeleteFunc(c.entriesFor(entry.Name), func(other int) bool { return other == i })
	// First it comes last, so that no mistake in it hides behind a later entry.
	entries := append(others, i)
	b, err := c.build(entry.Name, entries)
	if err == nil && !slices.IsSorted(entries) {
		slices.Sort(entries)
		b, err = c.build(entry.Name, entries)
	}
	if err != nil {
		return err
	}
	b.Exclude = entry.Exclude
	*entry = *b
	return nil
}

// under returns a section with what a later one says, and what this one says
// of the rest. Repetitions within the later one stay, to be refused when it is built.
func (s *section) under(later *section) *section {
	merged := &section{kind: s.kind, line: later.line, children: slices.Clone(s.children)}
	for _, o := range s.options {
		if later.option(o.key) == nil {
			merged.options = append(merged.options, o)
		}
	}
	merged.options = append(merged.options, later.options...)

	earlier := map[string]int{}
	for i, child := range s.children {
		if id := child.identity(); id != "" {
			earlier[id] = i
		}
	}
	for _, child := range later.children {
		if i, found := earlier[child.identity()]; found {
			merged.children[i] = s.children[i].under(child)
			delete(earlier, child.identity())
		} else {
			merged.children = append(merged.children, child)
		}
	}
	return merged
}

// identity is equal for sections that merge. It is empty for port and static entries, which add up.
func (s *section) identity() string {
	var id uint16
	switch o := s.option("id"); {
	case s.kind == "mrd":
		return s.kind
	case s.kind == "vlan" && o != nil && one(&id, vlanID)(o) == nil:
		return s.kind + strconv.Itoa(int(id))
	}
	return ""
}
