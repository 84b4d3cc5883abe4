package cli

import (
	"fmt"

	"github.com/snoopd/snoopd/internal/names"
)

// names returns the local names. It warns once of files that were asked for in vain.
func (e *env) names() *names.Directory {
	if e.directory == nil {
		e.directory = names.Local(e.nameFiles...)
		for _, err := range e.directory.Problems() {
			printError(e.stderr, fmt.Errorf("warning: no names: %w", err))
		}
	}
	return e.directory
}

func namesFlag(e *env) flag {
	return flag{
		name: "names", value: "FILE", set: list(&e.nameFiles), offer: files,
		help: "A further hosts or leases file to take names from; $" + names.Variable + " can list some too.",
	}
}
