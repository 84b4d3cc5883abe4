package cli

import (
	"fmt"
	"strings"

	"github.com/snoopd/snoopd/internal/spelling"
)

// find returns the command that a line names and its arguments, and sets the
// flags. With an error, it returns the command whose help would explain it.
func (c *command) find(line []string) (*command, []string, error) {
	c, line, err := c.descend(line)
	if err != nil {
		return c, nil, err
	}
	arguments, err := c.setFlags(line)
	return c, arguments, err
}

// descend takes the names of commands out of a line, wherever flags have left them.
func (c *command) descend(line []string) (*command, []string, error) {
	var rest []string
	for len(c.commands) > 0 && len(line) > 0 && line[0] != "--" {
		taken := 1
		if sub := c.subcommand(line[0]); sub != nil {
			c, line = sub, line[1:]
			continue
		} else if !strings.HasPrefix(line[0], "-") {
			return c, nil, c.unknownCommand(line[0])
		} else if c.flagAwaitingValue(line[0]) != nil {
			taken = min(2, len(line))
		}
		rest, line = append(rest, line[:taken]...), line[taken:]
	}
	return c, append(rest, line...), nil
}

// flagAwaitingValue returns the flag that a word names, if the next word is its
// value. A flag may come before the subcommand that it belongs to.
func (c *command) flagAwaitingValue(word string) *flag {
	for _, below := range c.all() {
		for _, f := range below.allFlags() {
			if f.value != "" && (word == "--"+f.name || f.short != "" && word == "-"+f.short) {
				return &f
			}
		}
	}
	return nil
}

// accept sets the arguments, and checks that the command can run.
func (c *command) accept(words []string) error {
	if c.run == nil {
		return fmt.Errorf("expected one of %s", strings.Join(c.subcommandNames(), ", "))
	}
	for i, word := range words {
		a := c.argumentAt(i)
		if a == nil {
			return fmt.Errorf("unexpected argument %q", word)
		}
		if err := a.set(word); err != nil {
			return err
		}
	}
	if len(words) < len(c.arguments) && !c.arguments[len(words)].optional {
		return fmt.Errorf("%s is missing", c.arguments[len(words)].name)
	}
	if c.validate != nil {
		return c.validate()
	}
	return nil
}

func (c *command) unknownCommand(word string) error {
	for _, sub := range c.commands {
		if sub.subcommand(word) != nil {
			return fmt.Errorf("unknown command %q; did you mean %q?", word, sub.name+" "+word)
		}
	}
	return fmt.Errorf("unknown command %q%s", word, suggestion(word, c.subcommandNames()))
}

func suggestion(word string, candidates []string) string {
	if meant := spelling.Nearest(word, candidates); spelling.Resembles(word, meant) {
		return fmt.Sprintf("; did you mean %q?", meant)
	}
	return ""
}
