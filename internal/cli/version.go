package cli

import (
	"cmp"
	"context"
	"fmt"
	"runtime"
	"strings"
)

// A release sets these with the linker's -X. Otherwise they come from the build information.
var version, commit string

func versionCommand() *command {
	return &command{
		name:     "version",
		summary:  "Print the version and commit.",
		examples: []string{"snoopd version"},
		run:      func(_ context.Context, e *env) error { return e.printf("%s\n", versionLine()) },
	}
}

func versionLine() string {
	number, revision := versionAndCommit()
	platform := runtime.GOOS + "/" + runtime.GOARCH
	if small {
		platform += ", small build"
	}
	return fmt.Sprintf("snoopd %s (commit %s, %s, %s)", number, revision, runtime.Version(), platform)
}

func versionAndCommit() (string, string) {
	var builtVersion, revision, modified string
	if info, ok := buildInfo(); ok {
		builtVersion = strings.Trim(info.Main.Version, "()")
		for _, s := range info.Settings {
			switch {
			case s.Key == "vcs.revision":
				revision = s.Value[:min(len(s.Value), 12)]
			case s.Key == "vcs.modified" && s.Value == "true":
				modified = "+dirty"
			}
		}
	}
	return cmp.Or(version, builtVersion, "devel"), cmp.Or(commit, revision+modified, "unknown")
}
