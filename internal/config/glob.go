package config

import (
	"fmt"
	"path"
	"slices"
	"strings"
)

// IsGlob tells a glob from a name. An interface may be called "br[", so what is no valid glob is a name.
func IsGlob(pattern string) bool {
	_, err := matchGlob(pattern, "")
	return err == nil && strings.ContainsAny(pattern, "*?[")
}

// Matches reports whether a name or glob stands for a bridge.
func Matches(pattern, name string) bool {
	if pattern == name {
		return true
	}
	matched, _ := matchGlob(pattern, name)
	return matched && IsGlob(pattern)
}

// matchGlob takes the shell's [!a] as well as [^a].
func matchGlob(pattern, name string) (bool, error) {
	return path.Match(strings.ReplaceAll(pattern, "[!", "[^"), name)
}

// CheckPattern refuses a word of the command line that can stand for no bridge.
func CheckPattern(word string) error {
	if _, err := bridgePattern(word); err != nil {
		return fmt.Errorf("%s %w", quote(word), err)
	}
	return nil
}

func bridgePattern(text string) (string, error) {
	const longest = 15 // IFNAMSIZ, less the NUL
	if text == "" || len(text) > longest && !IsGlob(text) || strings.ContainsFunc(text, notInNames) {
		return "", mustBe("an interface name of 1 to %d bytes, or a glob such as vmbr*, in UTF-8 and without spaces, / or :", longest)
	}
	return text, nil
}

// Excludes reports whether the entry's exclude list has a bridge.
func (b *Bridge) Excludes(name string) bool {
	return slices.ContainsFunc(b.Exclude, func(pattern string) bool { return Matches(pattern, name) })
}

// Covers reports whether the entry is for a bridge.
func (b *Bridge) Covers(name string) bool { return Matches(b.Name, name) && !b.Excludes(name) }
