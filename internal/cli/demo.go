package cli

import (
	"context"

	"github.com/snoopd/snoopd/internal/demo"
)

type demoCommand struct{}

func (demoCommand) Help() string {
	return `It builds a switch, a router and hosts in private network namespaces, runs snoopd there, ` +
		`counts the packets that each port gets, and cleans up. The machine's own network is not touched.

Example:

	sudo snoopd demo`
}

func (demoCommand) Run(ctx context.Context, e *env) error {
	ctx, stop := untilStopped(ctx)
	defer stop()
	return demo.Run(ctx, e.stdout)
}
