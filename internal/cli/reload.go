package cli

import (
	"context"

	"github.com/snoopd/snoopd/internal/control"
	"github.com/snoopd/snoopd/internal/view"
)

type reloadCommand struct{}

func (reloadCommand) Help() string {
	return `Streams that stay allowed are not interrupted. A bad file is refused, and the running configuration stays.

Example:

	snoopd reload`
}

func (reloadCommand) Run(ctx context.Context, e *env) error {
	return control.Reload.Call(ctx, e.client(), control.None{}, func(file string) error {
		return e.printf("Reloaded %s.\n", view.Text(file))
	})
}
