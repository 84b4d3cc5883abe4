package doctor

import (
	"cmp"
	"fmt"

	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/snoop"
)

// safePortGroups is the engine's safety limit, which holds where none is configured.
const safePortGroups = 8192

const limitMeaning = "At a max_groups that you set, further joins are refused and get no stream. " +
	"At the built-in limit, a port gets every stream instead."

func (x *examination) checkLimits(joined map[snoop.PortID]int) {
	report := func(port snoop.PortID, vlan uint16, summary string) {
		x.findings = append(x.findings, Finding{
			Check: "table_full", Severity: Problem, Place: x.Place(port, vlan), Summary: summary, Meaning: limitMeaning,
			Fix:      `See who joins so much, or raise max_groups for the bridge, VLAN or port and run "snoopd reload".`,
			Commands: []string{"snoopd show hosts --bridge " + shellWord(x.Name)},
		})
	}
	name := func(port snoop.PortID) string { return view.Text(x.Place(port, 0).Port) }

	engine := &x.config.Engine
	told, vlanLimits := map[snoop.PortID]bool{}, map[snoop.PortID]int{}
	total, largest := 0, 0
	for _, n := range joined {
		total += n
	}
	for p := range x.Engine.Ports() {
		largest = max(largest, x.config.Port(x.PortName(p.Port)).MaxGroups)
		vlanLimits[p.Port] = max(vlanLimits[p.Port], p.Policy.MaxVLANGroups, engine.For(p.VLAN).MaxVLANGroups)
		switch {
		case told[p.Port]:
		case p.Overloaded:
			told[p.Port] = true
			report(p.Port, 0, name(p.Port)+" has joined more groups than the table can hold.")
		case p.AtLimit && (engine.MaxGroups == 0 || total < engine.MaxGroups):
			told[p.Port] = true
			report(p.Port, p.VLAN, name(p.Port)+" is at a max_groups and refuses further joins.")
		}
	}
	if limit := cmp.Or(engine.MaxGroups, max(engine.SafetyLimit, 2*largest)); nearlyFull(total, limit) {
		report(0, 0, fmt.Sprintf("The table holds %d of at most %d memberships.", total, limit))
	}
	for port, n := range joined {
		limit := x.config.Port(x.PortName(port)).MaxGroups
		if limit == 0 && engine.MaxGroups == 0 {
			limit = max(safePortGroups, vlanLimits[port])
		}
		if !told[port] && nearlyFull(n, limit) {
			report(port, 0, fmt.Sprintf("%s has joined %d of at most %d groups.", name(port), n, limit))
		}
	}
}
