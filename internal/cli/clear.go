package cli

import (
	"cmp"
	"context"

	"github.com/snoopd/snoopd/internal/control"
	"github.com/snoopd/snoopd/internal/view"
)

type clearCommand struct {
	Bridge string `placeholder:"NAME" help:"Only this bridge."`
}

func (*clearCommand) Help() string {
	return `No stream is lost while the hosts answer.

Example:

	snoopd clear --bridge br0`
}

func (c *clearCommand) Run(ctx context.Context, e *env) error {
	if err := control.Clear.Call(ctx, e.client(), c.Bridge, nil); err != nil {
		return err
	}
	return e.printf("Cleared %s; asking the hosts again.\n", cmp.Or(view.Text(c.Bridge), "every bridge"))
}
