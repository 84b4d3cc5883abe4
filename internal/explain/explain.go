// Package explain words the plan's causes.
package explain

import (
	"net/netip"
	"strings"

	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/snoop"
)

// words holds each cause's name, which is a promise to scripts, and the start of its reason.
var words = [...]struct{ name, reason string }{
	plan.NotInVLAN:        {"vlan", "not in this VLAN"},
	plan.Down:             {"down", "down, or disabled by STP"},
	plan.BlockedBySTP:     {"stp", "its STP state is "},
	plan.ClosedByFlags:    {"flood_off", "as on this bridge before it snooped, no multicast reaches a port with "},
	plan.NotFloodedTo:     {"flood_off", "the group is flooded, but the port has "},
	plan.SourceFiltered:   {"source_filter", ""},
	plan.EntryMissing:     {"mdb_entry", `joined, but "bridge mdb" has no entry that sends it this stream`},
	plan.OperatorsOmits:   {"mdb_entry", `someone added an entry with "bridge mdb" that does not cover this stream`},
	plan.Denied:           {"denied", "joins are refused: deny lists "},
	plan.NotAllowed:       {"denied", "joins are refused: allow does not list the group"},
	plan.AtMaxGroups:      {"max_groups", "not joined, and joins are refused: max_groups is reached"},
	plan.NoSourceSpecific: {"ssm", "nobody has joined with a source, as this range requires"},
	plan.NoListener:       {"no_listener", "nobody has joined"},

	plan.Member:          {"member", ""},
	plan.Static:          {"static", ""},
	plan.OperatorsEntry:  {"mdb_entry", `someone added an entry with "bridge mdb", which snoopd leaves alone`},
	plan.LeftoverEntry:   {"mdb_entry", `not joined, but the kernel still has an entry in "bridge mdb"`},
	plan.Tagged:          {"tagged", "a bridge without VLAN filtering floods tagged frames"},
	plan.UnusedVLAN:      {"unused_vlan", "nothing has been seen in this VLAN yet, so every group floods"},
	plan.AlwaysFlooded:   {"flood_list", "this group always goes to every port"},
	plan.FloodList:       {"flood_list", "the group is on the flood list"},
	plan.Unregistered:    {"unregistered", `nobody has joined, and unregistered = "flood"`},
	plan.QuerierOff:      {"no_querier", `no querier and querier = "off", so every group floods`},
	plan.NoQuerier:       {"no_querier", "no querier yet, so every group floods"},
	plan.VLANLearning:    {"learning", "every group floods until the hosts have answered a query"},
	plan.Router:          {"router", "a router port: "},
	plan.Tunnel:          {"unsnooped", "snoopd cannot ask this VLAN's listeners through the vlan_tunnel port, so it gets every group"},
	plan.Unattached:      {"unsnooped", "snoopd could not attach to it, so it gets every group"},
	plan.Overloaded:      {"overloaded", "past a safety limit, so it gets every group until it recovers"},
	plan.Learning:        {"learning", "gets every group while snoopd asks its hosts"},
	plan.OperatorsRouter: {"router", "a router port: its mcast_router is 2"},
	plan.BoxUnpruned:     {"unsnooped", "this box gets every group, because of "},
	plan.Repair:          {"repair", "gets every group while snoopd writes its entries again"},
	plan.OtherFamily:     {"other_family", "gets every group for the other address family's sake"},
	plan.RemoteEnd:       {"remote_end", "nobody has joined, but a remote end may need it"},
	plan.ChipFloods:      {"chip", "the switch chip's ports get every group, since "},
	plan.NotInChip:       {"chip", "nobody has joined, and the switch chip floods such a group"},
	plan.ChipFull:        {"chip", "the switch chip has no room for the group, and floods it"},
	plan.FloodedMAC:      {"chip", "the switch chip floods it, since a group on the flood list has the same MAC"},
	plan.SharedMAC:       {"chip", "the switch chip cannot tell it from a joined group with the same MAC"},
	plan.ChipSources:     {"chip", "the switch chip cannot tell sources apart: "},
}

const isolated = "; isolated, so not from another isolated port"

// Answers says of each port whether it gets the stream, and why. Those outside the VLAN are left out unless asked for.
func Answers(s *plan.Stream, absentToo bool) []view.Answer {
	var answers []view.Answer
	for i := range s.Ports {
		p := &s.Ports[i]
		if p.Absent && !absentToo {
			continue
		}
		cause := s.Judge(p)
		reason := words[cause].reason + detail(s, p, cause)
		incomplete := s.Observing && !p.State.Tracked && (cause == plan.NoListener || cause == plan.NoSourceSpecific || cause == plan.SourceFiltered)
		if incomplete && cause == plan.SourceFiltered {
			reason += "; no querier has asked its other hosts"
		} else if incomplete {
			reason = "no join was heard, but no querier has asked its hosts"
		}
		ends, wording := remoteEnds(s, p, cause)
		reason += wording
		reason += iptvNotes(s, p, cause)
		if p.OnChip && cause.Unwanted() {
			reason += "; pruned by the switch chip"
		}
		if cause.Forwards() && p.Isolated {
			reason += isolated
		}
		answers = append(answers, view.Answer{
			Place:   view.Place{Bridge: s.Bridge.Name, VLAN: s.VLAN, Port: p.Name},
			Forward: cause.Forwards(), Cause: words[cause].name, Reason: reason, Observing: s.Observing, Incomplete: incomplete,
			RemoteEnds: ends,
		})
		answers[len(answers)-1].Stations = stations(p, cause)
		addCopying(&answers[len(answers)-1], s, p)
	}
	return answers
}

// stations are those whose addresses a reason gives, for the client to name.
func stations(p *plan.StreamPort, cause plan.Cause) (found []view.Station) {
	const most = 8
	switch cause {
	case plan.Router:
		for _, r := range p.Routers[:min(len(p.Routers), most)] {
			if r.Address.IsValid() {
				found = append(found, view.Station{Address: r.Address})
			}
		}
	case plan.SourceFiltered, plan.ChipSources, plan.Member, plan.Static:
		m := p.Membership
		for _, l := range m.Listeners[:min(len(m.Listeners), most)] {
			found = append(found, view.Station{Address: l.Address, MAC: l.MAC.String()})
		}
		for _, source := range m.Sources[:min(len(m.Sources), most)] {
			found = append(found, view.Station{Address: source})
		}
	default:
	}
	return found
}

func detail(s *plan.Stream, p *plan.StreamPort, cause plan.Cause) string {
	switch cause {
	case plan.BlockedBySTP:
		return p.STP.String()
	case plan.ClosedByFlags, plan.NotFloodedTo:
		if p.ProxyARP {
			return "proxy_arp on"
		}
		return "mcast_flood off"
	case plan.Denied:
		return s.Covering(p.State.Policy.Deny).String()
	case plan.BoxUnpruned:
		return s.TrueMACs
	case plan.ChipFloods:
		return view.ChipReason(s.ChipUse)
	case plan.Router:
		return evidence(p)
	case plan.SourceFiltered, plan.ChipSources, plan.Member, plan.Static:
		if s.IsBox(p) && len(p.Membership.Sources) > 0 {
			return membership(p.Membership) + "; this box gets every source and filters them itself"
		}
		return membership(p.Membership)
	}
	return ""
}

func evidence(p *plan.StreamPort) string {
	var phrases []string
	for _, r := range p.Routers {
		phrase := r.Evidence.String()
		switch {
		case r.Address.IsValid():
			phrase += " from " + r.Address.String()
		case r.Evidence == snoop.EvidenceStatic && p.OperatorsRouter:
			phrase = "its mcast_router is 2"
		case r.Evidence == snoop.EvidenceStatic:
			phrase = `router = "always"`
		case r.Evidence == snoop.EvidenceRouting:
			phrase = "this box routes multicast"
		case r.Evidence == snoop.EvidenceAdopted:
			phrase = "adopted from the kernel"
		}
		phrases = append(phrases, phrase)
	}
	if most := 3; len(phrases) > most {
		phrases = append(phrases[:most], "and more")
	}
	return strings.Join(phrases, ", ")
}

func membership(m *snoop.Membership) string {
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
	case reason == "" && m.LeaveDelayed:
		reason = "its last listener has left"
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
