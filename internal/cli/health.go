package cli

import (
	"context"
	"time"

	"github.com/snoopd/snoopd/internal/control"
)

// healthPatience lets the daemon give up on its loop first, and say so.
const healthPatience = 5 * time.Second

func healthCommand() *command {
	return &command{
		name:     "health",
		summary:  "Exit with 0 if snoopd is running and answers.",
		help:     "It is meant for a container's health check, and takes at most 5 s. To judge the network, use doctor.",
		examples: []string{"snoopd health"},
		run: func(ctx context.Context, e *env) error {
			client := e.client()
			client.Patience = healthPatience
			if err := control.Health.Call(ctx, client, control.None{}, nil); err != nil {
				return err
			}
			return e.printf("snoopd is running and answers.\n")
		},
	}
}
