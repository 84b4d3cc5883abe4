package cli

import (
	"context"
	"slices"
)

// command describes one command, or a group of them.
type command struct {
	name     string
	summary  string   // one sentence
	help     string   // paragraphs, parted by an empty line, wrapped when shown
	examples []string // whole command lines, at least one
	hidden   bool

	arguments []argument
	flags     []flag // its subcommands take them too
	commands  []*command

	// validate, if set, judges the flags and arguments together. Its error is a usage error.
	validate func() error
	run      func(context.Context, *env) error

	parent *command
}

type flag struct {
	name, short string
	value       string // what stands for the value in help; empty for a switch
	help        string
	hidden      bool
	set         setter
	offer       offer
}

// argument is a word that is known by its place. Only the last may be repeated.
type argument struct {
	name, help         string
	optional, repeated bool
	set                setter
	offer              offer
}

// fullOnly adds a warning to the help of what a small build lacks.
func fullOnly(help string) string {
	if small {
		return help + " Not in this small build."
	}
	return help
}

// setParents tells every command its parent.
func setParents(c *command) *command {
	for _, sub := range c.commands {
		setParents(sub).parent = c
	}
	return c
}

// path is what the user types, such as "snoopd show mdb".
func (c *command) path() string {
	if c.parent == nil {
		return c.name
	}
	return c.parent.path() + " " + c.name
}

func (c *command) subcommand(name string) *command {
	for _, sub := range c.commands {
		if sub.name == name {
			return sub
		}
	}
	return nil
}

func (c *command) subcommandNames() []string {
	var names []string
	for _, sub := range c.commands {
		if !sub.hidden {
			names = append(names, sub.name)
		}
	}
	return names
}

// all lists the command and everything visible below it.
func (c *command) all() []*command {
	if c.hidden {
		return nil
	}
	all := []*command{c}
	for _, sub := range c.commands {
		all = append(all, sub.all()...)
	}
	return all
}

// allFlags lists the command's own flags, and then those that it inherits.
func (c *command) allFlags() []flag {
	if c == nil {
		return nil
	}
	return append(slices.Clip(c.flags), c.parent.allFlags()...)
}

func (c *command) flagNames() []string {
	var names []string
	for _, f := range c.allFlags() {
		if !f.hidden {
			names = append(names, "--"+f.name)
		}
	}
	return names
}

// argumentAt returns the argument that takes the word at an index, or nil.
func (c *command) argumentAt(index int) *argument {
	last := len(c.arguments) - 1
	if last < 0 || index > last && !c.arguments[last].repeated {
		return nil
	}
	return &c.arguments[min(index, last)]
}
