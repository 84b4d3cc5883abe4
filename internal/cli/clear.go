package cli

import (
	"cmp"
	"context"

	"github.com/snoopd/snoopd/internal/control"
	"github.com/snoopd/snoopd/internal/view"
)

func clearCommand() *command {
	var bridge string
	return &command{
		name:     "clear",
		summary:  "Forget what was learned and ask again.",
		help:     "No stream is lost while the hosts answer. Routers are kept.",
		examples: []string{"snoopd clear --bridge br0"},
		flags:    []flag{bridgeFlag(&bridge)},
		run: func(ctx context.Context, e *env) error {
			if err := control.Clear.Call(ctx, e.client(), bridge, nil); err != nil {
				return err
			}
			return e.printf("Cleared %s; asking the hosts again.\n", cmp.Or(view.Text(bridge), "every bridge"))
		},
	}
}
