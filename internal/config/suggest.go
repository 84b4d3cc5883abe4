package config

import (
	"maps"
	"slices"
	"strings"

	"github.com/snoopd/snoopd/internal/spelling"
)

func unknownKey(s *section, o *option, known keys) error {
	if homes := homesOf(o.key); len(homes) > 0 {
		return errorAt(o.line, o.key, "unknown key here; it belongs in a %s section", strings.Join(homes, " or "))
	}
	if len(known) == 0 {
		return errorAt(o.line, "", "unknown key %s; a file begins with [[bridge]]", quote(o.key))
	}
	// RFC 9777 says listener where RFC 9776 says member.
	meant := spelling.Nearest(strings.Replace(o.key, "listener", "member", 1), slices.Sorted(maps.Keys(known)))
	return errorAt(o.line, "", "unknown key %s in a %s section; did you mean %q?", quote(o.key), s.kind, meant)
}

func unknownSection(parent, s *section, known keys, kinds []string) error {
	switch {
	case known[s.kind] != nil:
		return errorAt(s.line, s.kind, "takes a value, not a table")
	case keysByKind()[s.kind] != nil && s.kind != "bridge":
		return errorAt(s.line, "", "misplaced table %q; its full name is bridge.%s", s.kind, s.kind)
	case len(kinds) == 0:
		return errorAt(s.line, "", "unknown table %s; a %s section holds none", quote(s.kind), parent.kind)
	}
	return errorAt(s.line, "", "unknown table %s; did you mean %q?", quote(s.kind), spelling.Nearest(s.kind, kinds))
}

// homesOf returns the kinds of section that have a key.
func homesOf(key string) []string {
	var homes []string
	for kind, known := range keysByKind() {
		if known[key] != nil {
			homes = append(homes, kind)
		}
	}
	slices.Sort(homes)
	return homes
}
