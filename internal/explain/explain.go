// Package explain decides whether a port gets a group, and words the reason.
// Its rules follow the path of a frame: the ingress program, the kernel's bridge
// and the egress program.
package explain

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
)

// VLAN is all that bears on one group in one VLAN of a bridge.
type VLAN struct {
	Bridge *ports.Bridge
	ID     uint16
	Group  netip.Addr
	// Source may be left out, to ask whether any source gets through.
	Source   netip.Addr
	Settings snoop.Settings

	Pruning, HasQuerier bool
	// Witness is why the kernel sends every port everything, if it does.
	Witness string
	// Registered tells that some port has a membership of the group.
	Registered bool
	// Kernel holds the group's entries in the MDB, whoever made them.
	Kernel []mdb.Entry
	// KernelFilters tells that the bridge heeds the sources of its entries.
	KernelFilters bool

	Ports []Port
}

// Port is one port's share of those facts.
type Port struct {
	// Link stands for the bridge device too, under the bridge's index.
	Link *ports.Port
	// Absent tells that the port is not in the VLAN.
	Absent bool
	// STP is the port's state in the VLAN.
	STP ports.State
	// Unattached tells that snoopd cannot snoop on the port.
	Unattached bool
	Closure    bpf.Closure

	State      snoop.PortState
	Routers    []snoop.Router
	Membership *snoop.Membership

	// Marked tells that the kernel sends the port everything, as to a router,
	// and MembersOnly that the egress program takes that back.
	Marked, MembersOnly bool
	// Held tells that it is marked while its entries are written again.
	Held bool
	// MarkedByOperator tells that its mcast_router is 2.
	MarkedByOperator bool
	// OperatorsEntry tells that the MDB has an entry for it that snoopd did not make.
	OperatorsEntry bool
}

type verdict struct {
	forward       bool
	cause, reason string
}

func yes(cause, reason string) verdict { return verdict{true, cause, reason} }
func no(cause, reason string) verdict  { return verdict{false, cause, reason} }

// Answers judges every port.
func (v *VLAN) Answers() []view.Answer {
	answers := make([]view.Answer, len(v.Ports))
	for i := range v.Ports {
		p := &v.Ports[i]
		found := v.heedFlags(p, v.judge(p))
		if found.forward && p.Link.Isolated {
			found.reason += "; isolated, so not from another isolated port"
		}
		answers[i] = view.Answer{
			Place:   view.Place{Bridge: v.Bridge.Name, VLAN: v.ID, Port: p.Link.Name},
			Forward: found.forward, Cause: found.cause, Reason: found.reason,
		}
	}
	return answers
}

func (v *VLAN) isBox(p *Port) bool { return p.Link.Index == v.Bridge.Index }

// heedFlags applies mcast_flood and proxy_arp to a stream from another port.
func (v *VLAN) heedFlags(p *Port, found verdict) verdict {
	flag := "mcast_flood off"
	if p.Link.ProxyARP {
		flag = "proxy_arp on"
	}
	switch {
	case !found.forward, p.Closure == bpf.ClosedToNone:
		return found
	case p.Closure != bpf.ClosedToFloods:
		return no("flood_off", "the port has "+flag+", which on a bridge that did not snoop keeps all multicast from it")
	case !v.Pruning, found.cause == "tagged", new(snoop.Settings).Floods(v.Group),
		p.MembersOnly && p.Membership == nil && !p.OperatorsEntry:
		return no("flood_off", "the group is flooded, but the port has "+flag)
	}
	return found
}

func (v *VLAN) judge(p *Port) verdict {
	switch {
	case p.Absent:
		return no("vlan", "not in this VLAN")
	case p.STP == ports.Disabled:
		return no("down", "down, or disabled by STP")
	case p.STP != ports.Forwarding:
		return no("stp", "its STP state is "+p.STP.String())
	}
	if found, flooded := v.flooding(p); flooded {
		return found
	}
	switch {
	case p.State.Router:
		return v.router(p)
	case p.State.Overloaded:
		return yes("overloaded", "past a safety limit, so it gets every group until it recovers")
	case p.State.Learning:
		return yes("learning", "gets every group while snoopd asks its hosts")
	}
	found := v.entry(p)
	// A mark takes the place of an entry, but the egress program still filters sources.
	if found.forward || !p.Marked || p.MembersOnly || found.cause == "source_filter" {
		return found
	}
	switch {
	case p.MarkedByOperator:
		return yes("router", "a router port: its mcast_router is 2")
	case v.Witness != "":
		return yes("unsnooped", "this box gets every group, because of "+v.Witness)
	case p.Held:
		return yes("repair", "gets every group while snoopd writes its entries again")
	}
	return yes("other_family", "gets every group for the other address family's sake")
}

// flooding covers the frames that the MDB has no say in.
func (v *VLAN) flooding(p *Port) (verdict, bool) {
	switch {
	case v.ID != 0 && !v.Bridge.VLANFiltering:
		return yes("tagged", "a bridge without VLAN filtering floods tagged frames"), true
	case new(snoop.Settings).Floods(v.Group):
		return yes("flood_list", "this group always goes to every port"), true
	case v.Settings.Floods(v.Group):
		return yes("flood_list", "the group is on the flood list"), true
	case v.Settings.FloodUnregistered && !v.Registered:
		return yes("unregistered", `nobody has joined, and unregistered = "flood"`), true
	case v.Pruning:
		return verdict{}, false
	case !v.HasQuerier && v.Settings.Querier == snoop.QuerierOff:
		return yes("no_querier", `no querier and querier = "off", so every group floods`), true
	case !v.HasQuerier:
		return yes("no_querier", "no querier yet, so every group floods"), true
	}
	return yes("learning", "every group floods until the hosts have answered a query"), true
}

func (v *VLAN) router(p *Port) verdict {
	switch {
	case p.Link.VLANTunnel:
		return yes("unsnooped", "a vlan_tunnel port gets every group")
	case p.Unattached:
		return yes("unsnooped", "snoopd could not attach to it, so it gets every group")
	}
	var evidence []string
	for _, r := range p.Routers {
		phrase := r.Evidence.String()
		switch {
		case r.Address.IsValid():
			phrase += " from " + r.Address.String()
		case r.Evidence == snoop.EvidenceStatic && p.MarkedByOperator:
			phrase = "its mcast_router is 2"
		case r.Evidence == snoop.EvidenceStatic:
			phrase = `router = "always"`
		case r.Evidence == snoop.EvidenceRouting:
			phrase = "this box routes multicast"
		case r.Evidence == snoop.EvidenceAdopted:
			phrase = "adopted from the kernel"
		}
		evidence = append(evidence, phrase)
	}
	if most := 3; len(evidence) > most {
		evidence = append(evidence[:most], "and more")
	}
	return yes("router", "a router port: "+strings.Join(evidence, ", "))
}

// entry judges a pruned port.
func (v *VLAN) entry(p *Port) verdict {
	m, sent := p.Membership, v.kernelSends(p)
	switch {
	case p.OperatorsEntry && sent:
		return yes("mdb_entry", `someone added an entry with "bridge mdb", which snoopd leaves alone`)
	case p.OperatorsEntry:
		return no("mdb_entry", `someone added an entry with "bridge mdb" that does not cover this stream`)
	case m == nil && sent:
		// So it is after the box's own leave of a source, which the kernel takes for a join.
		return yes("mdb_entry", `not joined, but the kernel still has an entry in "bridge mdb"`)
	case m == nil:
		return v.absence(p)
	case !v.isBox(p) && !v.passes(m):
		return no("source_filter", v.describe(m))
	case !sent:
		return no("mdb_entry", `joined, but "bridge mdb" has no entry that sends it this stream`)
	}
	reason := v.describe(m)
	if v.isBox(p) && len(m.Sources) > 0 {
		reason += "; this box gets every source and filters them itself"
	}
	if m.Static {
		return yes("static", reason)
	}
	return yes("member", reason)
}

func (v *VLAN) passes(m *snoop.Membership) bool {
	return !v.Source.IsValid() || slices.Contains(m.Sources, v.Source) == (m.Mode == snoop.Include)
}

// kernelSends follows the bridge, in which a source's (S,G) entries replace the (*,G) ones on all ports.
func (v *VLAN) kernelSends(p *Port) bool {
	var specific, bySource, byGroup bool
	for i := range v.Kernel {
		e := &v.Kernel[i]
		here, isBox := e.Port == p.Link.Index, e.Port == v.Bridge.Index
		switch {
		case !e.Source.IsValid():
			byGroup = byGroup || here && (isBox || e.Mode == mdb.Exclude || !v.KernelFilters)
		case v.KernelFilters && (e.Source == v.Source || !v.Source.IsValid()):
			specific = v.Source.IsValid()
			bySource = bySource || here && (isBox || e.Mode == mdb.Include)
		}
	}
	return bySource || byGroup && !specific
}

func (v *VLAN) describe(m *snoop.Membership) string {
	var listeners, kept, stopped []netip.Addr
	for _, l := range m.Listeners {
		listeners = append(listeners, l.Address)
		if l.KeptAlive {
			kept = append(kept, l.Address)
		} else if l.Silent && l.Answered {
			stopped = append(stopped, l.Address)
		}
	}
	reason := view.Addresses("joined by", listeners)
	switch {
	case m.Static:
		reason = "a static group"
	case m.Adopted:
		reason = "adopted from the kernel, until its hosts answer"
	case reason == "":
		reason = "joined; no listener is known by name"
	}
	if m.Mode == snoop.Include {
		reason += view.Addresses(", only from", m.Sources)
	} else {
		reason += view.Addresses(", not from", m.Sources)
	}
	if len(kept) > 0 {
		reason += view.Addresses(";", kept) + " never answered a query, and is kept while it shows signs of life"
	}
	if len(stopped) > 0 {
		reason += view.Addresses(";", stopped) + " has stopped answering, and will expire"
	}
	return reason
}

// absence tells why a port has no membership.
func (v *VLAN) absence(p *Port) verdict {
	policy := &p.State.Policy
	if denied := v.covering(policy.Deny); denied.IsValid() {
		return no("denied", "joins are refused: deny lists "+denied.String())
	}
	switch {
	case !policy.Permits(&v.Settings, v.Group):
		return no("denied", "joins are refused: allow does not list the group")
	case p.State.AtLimit:
		return no("max_groups", "not joined, and joins are refused: max_groups is reached")
	case v.covering(v.Settings.SSM).IsValid() && !v.Settings.AnySourceInSSM:
		return no("ssm", "nobody has joined with a source, as this range requires")
	}
	return no("no_listener", "nobody has joined")
}

func (v *VLAN) covering(prefixes []netip.Prefix) netip.Prefix {
	for _, prefix := range prefixes {
		if prefix.Contains(v.Group) {
			return prefix
		}
	}
	return netip.Prefix{}
}
