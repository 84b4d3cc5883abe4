package cli

import (
	"fmt"
	"strings"
	"testing"
)

func TestFlagsAreWrittenAsForGetoptLong(t *testing.T) {
	for line, want := range map[string]string{
		"a --file x b":        `file="x" all=false [a b]`,
		"--file=x=y":          `file="x=y" all=false []`,
		"--file= a":           `file="" all=false [a]`,
		"--file --all":        `file="--all" all=false []`,
		"-f x":                `file="x" all=false []`,
		"-fx":                 `file="x" all=false []`,
		"-f=x":                `file="x" all=false []`,
		"-af x -":             `file="x" all=true [-]`,
		"--all false":         `file="" all=true [false]`,
		"--all -a=false":      `file="" all=false []`,
		"-a -- --file -- x":   `file="" all=true [--file -- x]`,
		"--all=perhaps":       `--all: "perhaps" is neither true nor false`,
		"-af":                 `--file needs a value`,
		"-ax":                 `unknown flag -x`,
		"--fiel=x":            `unknown flag --fiel; did you mean "--file"?`,
		"---file x --nothing": `unknown flag ---file; did you mean "--file"?`,
	} {
		var file string
		var all bool
		c := &command{flags: []flag{
			{name: "file", short: "f", value: "FILE", set: text(&file)},
			{name: "all", short: "a", set: toggle(&all)},
		}}
		arguments, err := c.setFlags(strings.Fields(line))
		got := fmt.Sprintf("file=%q all=%t %v", file, all, arguments)
		if err != nil {
			got = err.Error()
		}
		if got != want {
			t.Errorf("%s: got %s, want %s", line, got, want)
		}
	}
}
