package cli

import (
	"cmp"
	"context"

	"github.com/snoopd/snoopd/internal/control"
	"github.com/snoopd/snoopd/internal/view"
)

type showOptions struct {
	filter view.Filter
	json   bool
}

func showCommand() *command {
	var o showOptions
	return &command{
		name:     "show",
		summary:  "Show what the running snoopd knows.",
		examples: []string{"snoopd show mdb", "snoopd show routers --bridge br0 --json"},
		flags:    append(filterFlags(&o.filter), flag{name: "json", help: "Print an array of JSON objects.", set: toggle(&o.json)}),
		commands: []*command{
			{
				name:    "mdb",
				summary: "Which port gets which group.",
				help: "A row is one group on one port. HOSTS counts its known listeners there. " +
					"Router ports get every group without a row.",
				examples: []string{"snoopd show mdb --group 239.0.0.0/8"},
				run:      show(&o, view.MDB),
			},
			{
				name:    "routers",
				summary: "The router ports, and the evidence for each.",
				help: "A router port gets every group while any of its evidence lives: mrd (an Advertisement), query, " +
					"probe (an answer to snoopd's probe), pim, dvmrp, static (the configuration), " +
					"routing (this box routes multicast) or adopted (from the kernel, at start).",
				examples: []string{"snoopd show routers --vlan 10"},
				run:      show(&o, view.Routers),
			},
			{
				name:     "queriers",
				summary:  "Who sends queries, and with which timers.",
				help:     "Memberships are timed by the values of the elected querier. Without a querier, every group floods.",
				examples: []string{"snoopd show queriers --json"},
				run:      show(&o, view.Queriers),
			},
			{
				name:     "hosts",
				summary:  "Which host listens to which group.",
				help:     "Hosts that speak IGMPv1, IGMPv2 or MLDv1 suppress each other's reports, so some of them may be missing.",
				examples: []string{"snoopd show hosts --port lan1"},
				run:      show(&o, view.Hosts),
			},
			{
				name:    "ports",
				summary: "How each port stands, and its settings.",
				help: "In each family a port is pruned, and gets only what it joined, or it gets every group: " +
					"as a router port, while the whole VLAN is flooding, while snoopd is learning its listeners, " +
					"or while it is overloaded past a safety limit. The bridge's own name stands for this box.",
				examples: []string{"snoopd show ports --bridge br0"},
				run:      show(&o, view.Ports),
			},
			{
				name:    "counters",
				summary: "Messages by type and drops by reason.",
				help: "Names begin with rx for messages received, tx for frames sent, drop for what was ignored, " +
					"tolerated for irregular messages that were accepted, and limit for safety limits. Counters at zero are left out.",
				examples: []string{"snoopd show counters --port lan1"},
				run:      show(&o, view.Counters),
			},
		},
	}
}

func show[R view.Row](o *showOptions, t *view.Table[R]) func(context.Context, *env) error {
	return func(ctx context.Context, e *env) error {
		asked := o.filter
		asked.Runs = true // even for JSON, since unfolding them here spares the daemon
		rows, err := control.Show(t).Collect(ctx, e.client(), asked)
		if err != nil {
			return err
		}
		if o.json && t.Unfold != nil {
			rows = t.Unfold(rows)
		}
		t.Sort(rows)
		view.NameAll(rows, e.names())
		switch {
		case o.json:
			return view.WriteJSON(e.stdout, rows)
		case len(rows) == 0 && o.filter != view.Filter{}:
			err = e.printf("No %s match the filter.\n", t.Noun)
		default:
			err = t.WriteText(e.stdout, rows)
		}
		return cmp.Or(err, printObserved(ctx, e, o.filter.Bridge))
	}
}
