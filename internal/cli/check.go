package cli

import (
	"strings"

	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/internal/view"
)

type checkCommand struct {
	File string `arg:"" optional:"" default:"${config_file}" help:"A file in TOML or UCI syntax; ${config_file} by default."`
}

func (*checkCommand) Help() string {
	return `It needs no root and no running snoopd, and does not look for the bridges.

Example:

	snoopd check /etc/snoopd.toml && snoopd reload`
}

func (c *checkCommand) Run(e *env) error {
	cfg, err := config.Load(c.File)
	if err != nil {
		return err
	}
	names := make([]string, len(cfg.Bridges))
	for i := range cfg.Bridges {
		names[i] = cfg.Bridges[i].Name
	}
	return e.printf("%s is valid. It configures %s.\n", view.Text(c.File), strings.Join(names, ", "))
}
