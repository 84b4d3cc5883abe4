package cli

import (
	"context"
	"encoding/json"
	"fmt"

	"github.com/snoopd/snoopd/internal/control"
	"github.com/snoopd/snoopd/internal/view"
)

func monitorCommand() *command {
	var o showOptions
	return &command{
		name:    "monitor",
		summary: "Print events as they happen.",
		help: "Joins, leaves, expiries, roams, refusals, and changes of routers and queriers get one line each. " +
			"A reader that falls behind loses events and is told how many; it never slows snoopd.",
		examples: []string{"snoopd monitor", "snoopd monitor --port lan1 --json"},
		flags:    append(filterFlags(&o.filter), flag{name: "json", help: "Print a JSON object on each line.", set: toggle(&o.json)}),
		run: func(ctx context.Context, e *env) error {
			return control.Monitor.Call(ctx, e.client(), o.filter, func(event view.Event) error {
				switch view.Name(&event, e.names()); {
				case event.Kind == view.Watching:
					fmt.Fprintln(e.stderr, "Watching for events; Ctrl-C ends.")
					return nil
				case o.json:
					return json.NewEncoder(e.stdout).Encode(&event)
				}
				event.Time = event.Time.Local()
				return e.printf("%s\n", event.String())
			})
		},
	}
}
