package cli

import (
	"fmt"
	"strings"
)

// setFlags sets the flags of a line, which are written as for getopt_long, and returns the other words.
func (c *command) setFlags(line []string) (arguments []string, err error) {
	for len(line) > 0 && err == nil {
		word := line[0]
		switch line = line[1:]; {
		case word == "--":
			return append(arguments, line...), nil
		case strings.HasPrefix(word, "--"):
			line, err = c.setLong(word, line)
		case strings.HasPrefix(word, "-") && word != "-":
			line, err = c.setShort(word[1:], line)
		default:
			arguments = append(arguments, word)
		}
	}
	return arguments, err
}

// setLong takes --name or --name=value, and returns what is left of the line.
func (c *command) setLong(word string, line []string) ([]string, error) {
	name, value, attached := strings.Cut(word, "=")
	for _, f := range c.allFlags() {
		if name == "--"+f.name {
			return f.take(value, attached, line)
		}
	}
	return nil, fmt.Errorf("unknown flag %s%s", name, suggestion(name, c.flagNames()))
}

// setShort takes a run of switches, which may end in a flag and its value.
func (c *command) setShort(letters string, line []string) ([]string, error) {
	for _, f := range c.allFlags() {
		if f.short != letters[:1] {
			continue
		}
		value, attached := strings.CutPrefix(letters[1:], "=")
		if attached || value == "" || f.value != "" {
			return f.take(value, attached || value != "", line)
		}
		if _, err := f.take("", false, nil); err != nil {
			return nil, err
		}
		return c.setShort(value, line)
	}
	return nil, fmt.Errorf("unknown flag -%s%s", letters, suggestion("--"+letters, c.flagNames()))
}

// take sets the flag, from the next word of the line if it needs a value and has none attached.
func (f *flag) take(value string, attached bool, line []string) ([]string, error) {
	switch {
	case attached:
	case f.value == "":
		value = "true"
	case len(line) == 0:
		return nil, fmt.Errorf("--%s needs a value", f.name)
	default:
		value, line = line[0], line[1:]
	}
	if err := f.set(value); err != nil {
		return nil, fmt.Errorf("--%s: %w", f.name, err)
	}
	return line, nil
}
