package cli

import (
	"fmt"
	"strings"
)

const helpWidth = 80

// definition is a line of a list in --help or the manual page.
type definition struct{ term, meaning string }

func (c *command) helpPage() string {
	var page strings.Builder
	fmt.Fprintf(&page, "Usage: %s %s\n", c.path(), c.synopsis())
	for _, paragraph := range c.paragraphs() {
		fmt.Fprintf(&page, "\n%s\n", wrap(paragraph, 0))
	}
	fmt.Fprintf(&page, "\n%s:\n", c.examplesTitle())
	for _, example := range c.examples {
		fmt.Fprintf(&page, "    %s\n", example)
	}
	writeList(&page, "Commands", c.commandDefinitions())
	writeList(&page, "Arguments", c.argumentDefinitions())
	writeList(&page, "Flags", flagDefinitions(c.allFlags()))
	if len(c.commands) > 0 {
		fmt.Fprintf(&page, "\nRun %q for more about a command.\n", c.path()+" COMMAND --help")
	}
	return page.String()
}

// synopsis is what follows the command's name.
func (c *command) synopsis() string {
	var words []string
	if len(c.commands) > 0 {
		words = append(words, "COMMAND")
	}
	for _, d := range c.argumentDefinitions() {
		words = append(words, d.term)
	}
	return strings.Join(append(words, "[flags]"), " ")
}

func (c *command) paragraphs() []string {
	return strings.Split(strings.TrimSpace(c.summary+"\n\n"+c.help), "\n\n")
}

func (c *command) examplesTitle() string {
	if len(c.examples) == 1 {
		return "Example"
	}
	return "Examples"
}

func (c *command) commandDefinitions() []definition {
	var list []definition
	for _, name := range c.subcommandNames() {
		list = append(list, definition{name, c.subcommand(name).summary})
	}
	return list
}

func (c *command) argumentDefinitions() []definition {
	var list []definition
	for _, a := range c.arguments {
		term := a.name
		if a.repeated {
			term += "..."
		}
		if a.optional {
			term = "[" + term + "]"
		}
		list = append(list, definition{term, a.help})
	}
	return list
}

func flagDefinitions(flags []flag) []definition {
	var list []definition
	for _, f := range flags {
		term := strings.TrimSpace("--" + f.name + " " + f.value)
		if f.short != "" {
			term = "-" + f.short + ", " + term
		}
		if !f.hidden {
			list = append(list, definition{term, f.help})
		}
	}
	return list
}

func writeList(page *strings.Builder, title string, list []definition) {
	if len(list) == 0 {
		return
	}
	width := 0
	for _, d := range list {
		width = max(width, len(d.term))
	}
	fmt.Fprintf(page, "\n%s:\n", title)
	for _, d := range list {
		fmt.Fprintf(page, "  %-*s  %s\n", width, d.term, wrap(d.meaning, width+4))
	}
}

// wrap fills lines with a paragraph that begins at a column, and stays right of it.
func wrap(paragraph string, margin int) string {
	var out strings.Builder
	column := margin
	for i, word := range strings.Fields(paragraph) {
		switch {
		case i == 0:
		case column+1+len(word) > helpWidth:
			out.WriteString("\n" + strings.Repeat(" ", margin))
			column = margin
		default:
			out.WriteByte(' ')
			column++
		}
		out.WriteString(word)
		column += len(word)
	}
	return out.String()
}
