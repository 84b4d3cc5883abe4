package config

import (
	"slices"
	"strings"
)

// section is a TOML table or a UCI section, not yet validated.
type section struct {
	kind     string
	line     int
	options  []option
	children []*section
	// disabled counts the children that UCI has left out.
	disabled int
}

// option is a key with its value as text: one item, or any number in a list.
type option struct {
	key   string
	line  int
	items []item
	list  bool
}

type item struct {
	text string
	line int
}

func (s *section) option(key string) *option {
	i := slices.IndexFunc(s.options, func(o option) bool { return o.key == key })
	if i < 0 {
		return nil
	}
	return &s.options[i]
}

func (s *section) add(kind string, line int) *section {
	child := &section{kind: kind, line: line}
	s.children = append(s.children, child)
	return child
}

// last returns the latest child of a kind, or nil.
func (s *section) last(kind string) *section {
	for _, child := range slices.Backward(s.children) {
		if child.kind == kind {
			return child
		}
	}
	return nil
}

func (s *section) all(kind string) []*section {
	return slices.DeleteFunc(slices.Clone(s.children), func(c *section) bool { return c.kind != kind })
}

// fold makes keys and keywords compare alike in any letter case.
func fold(s string) string { return strings.ToLower(strings.TrimSpace(s)) }
