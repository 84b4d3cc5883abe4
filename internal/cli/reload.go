package cli

import (
	"context"

	"github.com/snoopd/snoopd/internal/control"
	"github.com/snoopd/snoopd/internal/view"
)

func reloadCommand() *command {
	return &command{
		name:     "reload",
		summary:  "Make the running snoopd apply its configuration file again.",
		help:     "Streams that stay allowed are not interrupted. A bad file is refused, and the running configuration stays.",
		examples: []string{"snoopd reload"},
		run: func(ctx context.Context, e *env) error {
			return control.Reload.Call(ctx, e.client(), control.None{}, func(file string) error {
				return e.printf("Reloaded %s.\n", view.Text(file))
			})
		},
	}
}
