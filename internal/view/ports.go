package view

import (
	"cmp"
	"fmt"
	"iter"
	"maps"
	"net/netip"
	"slices"
	"strconv"

	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// Port is one port in one VLAN, or a trunk in a run of VLANs in which it has no state.
type Port struct {
	Place
	// LastVLAN ends the run.
	LastVLAN uint16 `json:"last_vlan,omitempty"`
	// State is "forwarding", or why not.
	State string `json:"state"`
	// IPv4 and IPv6 are null unless the port forwards, in a VLAN that is in use.
	IPv4 *PortFamily `json:"ipv4"`
	IPv6 *PortFamily `json:"ipv6"`

	// The port's configuration. A limit of zero is not set.
	Router         string         `json:"router"`
	Allow          []netip.Prefix `json:"allow"`
	Deny           []netip.Prefix `json:"deny"`
	MaxGroups      int            `json:"max_groups"`
	MaxVLANGroups  int            `json:"max_groups_in_vlan"`
	MaxMessageRate int            `json:"max_message_rate"`
	FastLeave      bool           `json:"fast_leave"`
	Sticky         bool           `json:"sticky"`
	Static         []netip.Addr   `json:"static"`
	StaticMACs     []string       `json:"static_macs,omitempty"`
	// Settings are those that the file gives for the bridge and this VLAN.
	Settings map[string]string `json:"settings"`
}

// PortFamily is how a port stands in one address family.
type PortFamily struct {
	// Status is "pruned" if the port gets only what it joined. Otherwise it
	// gets every group, and Status is why: "router", "flooding" (as the whole
	// VLAN or a switch chip does), "overloaded" or "learning".
	Status  string `json:"status"`
	Groups  int    `json:"groups"`
	Tracked bool   `json:"tracked"`
	AtLimit bool   `json:"at_limit"`
}

// Key implements Row.
func (p Port) Key() Key { return Key{Place: p.Place} }

// Ports is the table of "show ports".
var Ports = &Table[Port]{
	Name:    "ports",
	Noun:    "ports",
	Unfold:  unfoldRuns,
	rows:    portRows,
	compare: func(a, b *Port) int { return compareNames(a.Port, b.Port) },
	columns: []string{"PORT", "STATE", "IPV4", "IPV6", "GROUPS"},
	line:    portLine,
	footer:  settingsLines,
}

type portInVLAN struct {
	port snoop.PortID
	vlan uint16
}

func portRows(b *Bridge) iter.Seq[Port] {
	cfg := cmp.Or(b.Config, &config.Bridge{})
	rows := map[portInVLAN]*Port{}
	settings := map[uint16]map[string]string{}
	row := func(at portInVLAN, state string) *Port {
		if rows[at] == nil {
			if settings[at.vlan] == nil {
				settings[at.vlan] = cfg.Written(at.vlan)
			}
			rows[at] = &Port{Place: b.Place(at.port, at.vlan), State: state, Settings: settings[at.vlan]}
			rows[at].configure(cfg)
		}
		return rows[at]
	}
	for s := range b.Engine.Ports() {
		p := row(portInVLAN{s.Port, s.VLAN}, "forwarding")
		family := &PortFamily{Status: b.status(&s), Groups: s.Groups, Tracked: s.Tracked, AtLimit: s.AtLimit}
		if s.Family == wire.IPv4 {
			p.IPv4 = family
		} else {
			p.IPv6 = family
		}
	}
	// A VLAN that is in use, has settings of its own or was asked for is part of no run.
	var apart [1 << 12]bool
	for _, vlan := range cfg.SingledOutVLANs() {
		apart[vlan] = true
	}
	if vlan := b.asked.VLAN; vlan != nil && int(*vlan) < len(apart) {
		apart[*vlan] = true
	}
	for at := range rows {
		apart[at.vlan] = true
	}
	if b.PortVLANs != nil {
		for _, run := range b.PortVLANs() {
			p := row(portInVLAN{run.Port, run.VLAN}, run.State)
			for vlan := run.VLAN + 1; vlan <= run.LastVLAN; vlan++ {
				if apart[vlan] || apart[vlan-1] {
					p = row(portInVLAN{run.Port, vlan}, run.State)
				} else {
					p.LastVLAN = vlan
				}
			}
		}
	}
	if b.asked.Runs {
		return mapped(maps.Values(rows), func(p *Port) Port { return *p })
	}
	return func(yield func(Port) bool) {
		for _, p := range rows {
			if !p.eachVLAN(yield) {
				return
			}
		}
	}
}

// eachVLAN passes on a row for each VLAN of a run, and reports whether all were taken.
func (p *Port) eachVLAN(take func(Port) bool) bool {
	row := *p
	for row.LastVLAN = 0; row.VLAN < p.LastVLAN; row.VLAN++ {
		if !take(row) {
			return false
		}
	}
	return take(row)
}

func unfoldRuns(runs []Port) (rows []Port) {
	for i := range runs {
		runs[i].eachVLAN(func(row Port) bool {
			rows = append(rows, row)
			return true
		})
	}
	return rows
}

func (b *Bridge) status(s *snoop.PortState) string {
	cause, flooded := plan.Flooded(s)
	if !flooded && b.chipFloods(s) {
		cause = plan.ChipFloods
	}
	return statuses[cause]
}

var statuses = map[plan.Cause]string{
	plan.NoListener: "pruned", plan.Router: "router", plan.NoQuerier: "flooding", plan.Overloaded: "overloaded", plan.Learning: "learning",
	plan.ChipFloods: "flooding",
}

func (p *Port) configure(cfg *config.Bridge) {
	limits, policy := cfg.Port(p.Port), cfg.Policy(p.Port, p.VLAN)
	p.Router = [...]string{snoop.RouterAuto: "auto", snoop.RouterAlways: "always", snoop.RouterNever: "never"}[policy.Router]
	p.Allow, p.Deny = orEmpty(policy.Allow), orEmpty(policy.Deny)
	p.MaxGroups, p.MaxVLANGroups, p.MaxMessageRate = limits.MaxGroups, policy.MaxVLANGroups, limits.MaxMessageRate
	p.FastLeave, p.Sticky = policy.FastLeave, policy.Sticky
	p.Static = make([]netip.Addr, len(policy.Static))
	for i, static := range policy.Static {
		p.Static[i] = static.Group
	}
	for _, mac := range cfg.StaticMACs(p.Port, p.VLAN) {
		p.StaticMACs = append(p.StaticMACs, mac.String())
	}
}

func portLine(p *Port) Line {
	v4, v6 := cmp.Or(p.IPv4, &PortFamily{}), cmp.Or(p.IPv6, &PortFamily{})
	var n notes
	n.addIf(p.LastVLAN != 0, fmt.Sprintf("the same up to VLAN %d", p.LastVLAN))
	n.addIf(v4.AtLimit || v6.AtLimit, "refusing joins")
	n.addIf(p.Router != "auto", "router "+p.Router)
	addList(&n, "allow", p.Allow)
	addList(&n, "deny", p.Deny)
	n.addIf(p.MaxGroups > 0, fmt.Sprintf("max_groups %d", p.MaxGroups))
	n.addIf(p.MaxVLANGroups > 0, fmt.Sprintf("max_groups %d in this VLAN", p.MaxVLANGroups))
	n.addIf(p.MaxMessageRate > 0, fmt.Sprintf("max_message_rate %d", p.MaxMessageRate))
	n.addIf(p.FastLeave, "fast_leave")
	n.addIf(p.Sticky, "sticky")
	addList(&n, "static", p.Static)
	for _, mac := range p.StaticMACs {
		n = append(n, "static "+Text(mac))
	}
	return Line{[]string{p.Port, p.State, v4.Status, v6.Status, strconv.Itoa(v4.Groups + v6.Groups)}, n}
}

// settingsLines lists the settings once for each run of VLANs that share them.
func settingsLines(rows []Port) []Line {
	var lines []Line
	for len(rows) > 0 {
		first := rows[0]
		var last uint16
		for len(rows) > 0 && maps.Equal(rows[0].Settings, first.Settings) {
			last, rows = max(last, rows[0].VLAN, rows[0].LastVLAN), rows[1:]
		}
		var n notes
		for _, key := range slices.Sorted(maps.Keys(first.Settings)) {
			n = append(n, Text(key+" "+first.Settings[key]))
		}
		title := "Settings:"
		if first.VLAN != last {
			title = fmt.Sprintf("Settings in VLANs %d to %d:", max(first.VLAN, 1), last)
		} else if first.VLAN != 0 {
			title = fmt.Sprintf("Settings in VLAN %d:", first.VLAN)
		}
		if len(n) > 0 {
			lines = append(lines, Line{[]string{title}, n})
		}
	}
	return lines
}
