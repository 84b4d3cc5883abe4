package cli

import (
	"context"
	_ "embed" // for the scripts
	"strings"

	"github.com/snoopd/snoopd/internal/view"
)

var (
	//go:embed completion/snoopd.bash
	bashScript string
	//go:embed completion/snoopd.zsh
	zshScript string
	//go:embed completion/snoopd.fish
	fishScript string
)

// fileNames is the candidate that has the shell complete a path. No device's name holds a colon.
const fileNames = ":files"

func completionCommand() *command {
	var shell string
	shells := []string{"bash", "zsh", "fish"}
	return &command{
		name:    "completion",
		summary: "Print a shell's completion script.",
		help:    "It completes commands, flags and their values, and the names of this machine's bridges and ports.",
		examples: []string{
			"snoopd completion bash > /etc/bash_completion.d/snoopd",
			"snoopd completion zsh > /usr/local/share/zsh/site-functions/_snoopd",
			"snoopd completion fish > ~/.config/fish/completions/snoopd.fish",
		},
		arguments: []argument{{name: "SHELL", help: "One of bash, zsh and fish.", set: choice(&shell, shells), offer: oneOf(shells)}},
		run: func(_ context.Context, e *env) error {
			return e.printf("%s", map[string]string{"bash": bashScript, "zsh": zshScript, "fish": fishScript}[shell])
		},
	}
}

// completeCommand answers the scripts: one candidate a line, and after a tab what it means.
func completeCommand() *command {
	var words []string
	return &command{
		name:      "__complete",
		hidden:    true,
		arguments: []argument{{name: "WORD", repeated: true, set: list(&words), help: "The line so far; the last word is unfinished."}},
		run: func(_ context.Context, e *env) error {
			var out strings.Builder
			for _, d := range rootCommand(e).complete(words[:len(words)-1], words[len(words)-1]) {
				out.WriteString(strings.TrimSuffix(d.term+"\t"+d.meaning, "\t") + "\n")
			}
			return e.printf("%s", out.String())
		},
	}
}

// complete returns the words that may follow a line and begin with a prefix.
func (c *command) complete(line []string, prefix string) []definition {
	c, line, err := c.descend(line)
	if err != nil {
		return nil
	}
	var pending *flag
	arguments := 0
	for _, word := range line {
		if pending != nil {
			pending = nil
		} else if pending = c.flagAwaitingValue(word); !strings.HasPrefix(word, "-") {
			arguments++
		}
	}
	if name, value, ok := strings.Cut(prefix, "="); ok && pending == nil {
		pending, prefix = c.flagAwaitingValue(name), value
	}

	switch a := c.argumentAt(arguments); {
	case pending != nil:
		return pending.offer.candidates(prefix)
	case strings.HasPrefix(prefix, "-"):
		var flags []definition
		for _, f := range c.allFlags() {
			if !f.hidden {
				flags = append(flags, definition{"--" + f.name, f.help})
			}
		}
		return beginningWith(prefix, flags)
	case a != nil:
		return a.offer.candidates(prefix)
	}
	return beginningWith(prefix, c.commandDefinitions())
}

func (o offer) candidates(prefix string) []definition {
	if o.files {
		return []definition{{term: fileNames}}
	}
	var all []definition
	if o.words != nil {
		for _, word := range o.words() {
			if view.Text(word) == word { // a device's name may hold what a terminal would obey
				all = append(all, definition{term: word})
			}
		}
	}
	return beginningWith(prefix, all)
}

func beginningWith(prefix string, all []definition) []definition {
	var matches []definition
	for _, d := range all {
		if strings.HasPrefix(d.term, prefix) {
			matches = append(matches, d)
		}
	}
	return matches
}
