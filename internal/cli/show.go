package cli

import (
	"context"

	"github.com/snoopd/snoopd/internal/control"
	"github.com/snoopd/snoopd/internal/view"
)

type showCommand struct {
	filterFlags
	JSON bool `name:"json" help:"Print an array of JSON objects."`

	MDB      showMDB      `cmd:"" name:"mdb" help:"Which port gets which group."`
	Routers  showRouters  `cmd:"" help:"The router ports, and the evidence for each."`
	Queriers showQueriers `cmd:"" help:"Who sends queries, and with which timers."`
	Hosts    showHosts    `cmd:"" help:"Which host listens to which group."`
	Ports    showPorts    `cmd:"" help:"How each port stands, and its settings."`
	Counters showCounters `cmd:"" help:"Messages by type and drops by reason."`
}

func (*showCommand) Help() string {
	return `Examples:

	snoopd show mdb
	snoopd show routers --bridge br0 --json`
}

func show[R view.Row](ctx context.Context, e *env, c *showCommand, t *view.Table[R]) error {
	filter := c.filter()
	rows, err := control.Show(t).Collect(ctx, e.client(), filter)
	if err != nil {
		return err
	}
	t.Sort(rows)
	switch {
	case c.JSON:
		return view.WriteJSON(e.stdout, rows)
	case len(rows) == 0 && filter != view.Filter{}:
		return e.printf("No %s match the filter.\n", t.Noun)
	}
	return t.WriteText(e.stdout, rows)
}

type (
	showMDB      struct{}
	showRouters  struct{}
	showQueriers struct{}
	showHosts    struct{}
	showPorts    struct{}
	showCounters struct{}
)

func (showMDB) Help() string {
	return `A row is one group on one port. HOSTS counts its known listeners there. ` +
		`Router ports get every group without a row.

Example:

	snoopd show mdb --group 239.0.0.0/8`
}

func (showMDB) Run(ctx context.Context, e *env, c *showCommand) error {
	return show(ctx, e, c, view.MDB)
}

func (showRouters) Help() string {
	return `A router port gets every group while any of its evidence lives: mrd (an Advertisement), query, ` +
		`probe (an answer to snoopd's probe), pim, dvmrp, static (the configuration), ` +
		`routing (this box routes multicast) or adopted (from the kernel, at start).

Example:

	snoopd show routers --vlan 10`
}

func (showRouters) Run(ctx context.Context, e *env, c *showCommand) error {
	return show(ctx, e, c, view.Routers)
}

func (showQueriers) Help() string {
	return `Memberships are timed by the values of the elected querier. Without a querier, every group floods.

Example:

	snoopd show queriers --json`
}

func (showQueriers) Run(ctx context.Context, e *env, c *showCommand) error {
	return show(ctx, e, c, view.Queriers)
}

func (showHosts) Help() string {
	return `Hosts that speak IGMPv1, IGMPv2 or MLDv1 suppress each other's reports, so some of them may be missing.

Example:

	snoopd show hosts --port lan1`
}

func (showHosts) Run(ctx context.Context, e *env, c *showCommand) error {
	return show(ctx, e, c, view.Hosts)
}

func (showPorts) Help() string {
	return `In each family a port is pruned, and gets only what it joined, or it gets every group: ` +
		`as a router port, while the whole VLAN is flooding, while snoopd is learning its listeners, ` +
		`or while it is overloaded past a safety limit. The bridge's own name stands for this box.

Example:

	snoopd show ports --bridge br0`
}

func (showPorts) Run(ctx context.Context, e *env, c *showCommand) error {
	return show(ctx, e, c, view.Ports)
}

func (showCounters) Help() string {
	return `Names begin with rx for messages received, tx for frames sent, drop for what was ignored, ` +
		`tolerated for irregular messages that were accepted, and limit for safety limits. Counters at zero are left out.

Example:

	snoopd show counters --port lan1`
}

func (showCounters) Run(ctx context.Context, e *env, c *showCommand) error {
	return show(ctx, e, c, view.Counters)
}
