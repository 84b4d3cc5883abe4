package cli

import (
	"context"
	"errors"
)

func demoCommand() *command {
	var (
		onWeb bool
		o     webOptions
	)
	return &command{
		name:    "demo",
		summary: fullOnly("Watch snoopd work on a private test network."),
		help: "It builds a switch, a router and hosts in private network namespaces, runs snoopd there, " +
			"counts the packets that each port gets, and cleans up. The machine's own network is not touched.",
		examples: []string{"sudo snoopd demo", "sudo snoopd demo --web"},
		flags: []flag{
			{name: "web", help: "Keep a home network running behind the page of snoopd web, until Ctrl-C.", set: toggle(&onWeb)},
			o.listenFlag(),
		},
		validate: func() error {
			if o.address != nil && !onWeb {
				return errors.New("--listen needs --web")
			}
			return nil
		},
		run: func(ctx context.Context, e *env) error {
			if onWeb {
				return runWebDemo(ctx, e, &o)
			}
			return runDemo(ctx, e)
		},
	}
}
