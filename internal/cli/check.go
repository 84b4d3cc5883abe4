package cli

import (
	"cmp"
	"context"
	"strings"

	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/internal/view"
)

func checkCommand() *command {
	file := defaultConfigFile
	return &command{
		name:     "check",
		summary:  "Validate a configuration file.",
		help:     "It needs no root and no running snoopd, and does not look for the bridges.",
		examples: []string{"snoopd check /etc/snoopd.toml && snoopd reload"},
		arguments: []argument{{
			name: "FILE", optional: true, set: text(&file), offer: files,
			help: "A file in TOML or UCI syntax; " + defaultConfigFile + " by default.",
		}},
		run: func(_ context.Context, e *env) error { return check(e, file) },
	}
}

func check(e *env, file string) error {
	cfg, err := config.Load(file)
	if err != nil {
		return err
	}
	names := make([]string, len(cfg.Bridges))
	for i := range cfg.Bridges {
		names[i] = describeEntry(&cfg.Bridges[i])
	}
	return e.printf("%s is valid. It configures %s.\n", view.Text(file), cmp.Or(strings.Join(names, ", "), "no bridge"))
}

func describeEntry(entry *config.Bridge) string {
	text := "the bridges that match " + entry.Name
	switch glob := config.IsGlob(entry.Name); {
	case !glob && strings.Contains(entry.Name, "["):
		return entry.Name + " (taken as a name, since it is no valid glob)"
	case !glob:
		return entry.Name
	case entry.Name == "*":
		text = "every bridge"
	}
	if len(entry.Exclude) > 0 {
		text += " (except " + firstFew(entry.Exclude) + ")"
	}
	return text
}
