package cli

import (
	"cmp"
	"context"

	"github.com/snoopd/snoopd/internal/control"
	"github.com/snoopd/snoopd/internal/view"
)

func reloadCommand() *command {
	return &command{
		name:    "reload",
		summary: "Make the running snoopd apply its configuration file again.",
		help: "Streams that stay allowed are not interrupted. A bad file is refused, and the running configuration stays. " +
			`After "run --observe", a bridge is switched on only if the file says mode = "snoop" for it.`,
		examples: []string{"snoopd reload"},
		run: func(ctx context.Context, e *env) error {
			return control.Reload.Call(ctx, e.client(), control.None{}, func(file string) error {
				return cmp.Or(e.printf("Reloaded %s.\n", view.Text(file)), printStillObserved(ctx, e))
			})
		},
	}
}
