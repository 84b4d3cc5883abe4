package snoop

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

// This file puts what the engine does and holds into the words of a scenario.

var eventNames = []string{
	Joined: "joined", Left: "left", Expired: "expired", Roamed: "roamed", RouterFound: "router-found", RouterLost: "router-lost",
	QuerierChanged: "querier", Refused: "refused", LimitReached: "limit", Recovered: "recovered", Mismatch: "mismatch",
}

func when(condition bool, word string) string {
	if condition {
		return word
	}
	return ""
}

// say adds a line, without its empty words.
func (p *player) say(words ...string) {
	if p.clock.After(p.began) {
		words = append([]string{"+" + seconds(p.clock.Sub(p.began))}, words...)
	}
	p.lines = append(p.lines, strings.Join(strings.Fields(strings.Join(words, " ")), " "))
}

func (p *player) watches(kind string, family wire.Family) bool {
	return family == p.family && slices.Contains(p.watched, kind)
}

func (p *player) record(a *Actions) {
	for _, e := range a.Entries {
		if p.watches("entry", wire.FamilyOf(e.Group)) {
			p.say("entry", nameOfPlace(e.Port, e.VLAN), p.spellEntry(e))
		}
	}
	for _, f := range a.Floods {
		if p.watches("flood", f.Family) {
			p.say("flood", nameOfPlace(f.Port, f.VLAN), when(f.Router, "router"), when(f.On && !f.Router, "on"), when(!f.On, "off"))
		}
	}
	for _, pruning := range a.Pruning {
		if p.watches("pruning", pruning.Family) {
			p.say("pruning", when(pruning.VLAN != 0, fmt.Sprint(pruning.VLAN)), when(pruning.On, "on"), when(!pruning.On, "off"))
		}
	}
	for _, e := range a.Events {
		if p.watches("event", e.Family) {
			p.say("event", eventNames[e.Kind], when(e.Port != 0, nameOfPlace(e.Port, e.VLAN)), when(e.Group.IsValid(), p.names(e.Group)),
				when(e.Address.IsValid(), p.names(e.Address)), when(e.Self, "self"), when(e.Reason != 0, e.Reason.String()),
				when(e.Evidence != 0, e.Evidence.String()), when(e.Version != 0, fmt.Sprintf("v%d", e.Version)))
		}
	}
	for _, s := range a.Lookups {
		if p.watches("lookup", p.family) {
			p.say("lookup", nameOfPlace(s.Port, s.VLAN), nameOfMAC(s.MAC))
		}
	}
	p.recordFrames(a.Frames)
}

func (p *player) spellEntry(e Entry) string {
	mode := when(e.Empty(), "none") + when(e.Mode == Exclude, "EXCLUDE") + when(e.Mode == Include && !e.Empty(), "INCLUDE")
	words := []string{p.names(e.Group), mode, p.names(e.Sources...), when(e.Static, "static")}
	for _, mac := range e.Unicast {
		words = append(words, "mac="+nameOfMAC(mac))
	}
	return strings.Join(words, " ")
}

// recordFrames gives one line to a message that goes to several ports.
func (p *player) recordFrames(frames []Frame) {
	var texts []string
	places := map[string][]string{}
	for _, frame := range frames {
		if isNeighborProbe(frame.Data) {
			if p.watches("ping", p.family) {
				p.say("ping", nameOfPlace(frame.Port, frame.VLAN), nameOfMAC(wire.MAC(frame.Data)))
			}
			continue
		}
		var m wire.Message
		_ = m.Parse(frame.Data) // flush has checked it
		kind := p.kindOf(&m)
		if kind == "relay" && p.isSearch(frame, &m) && !p.watches("search", m.Family) || !p.watches(kind, m.Family) {
			continue
		}
		text := p.spell(&m)
		if bytes.Equal(frame.Data, p.heard) {
			text = ""
		}
		if text = when(kind == "relay", "relay") + when(kind != "relay", "send") + "|" + text; places[text] == nil {
			texts = append(texts, text)
		}
		places[text] = append(places[text], nameOfPlace(frame.Port, frame.VLAN))
	}
	for _, text := range texts {
		verb, message, _ := strings.Cut(text, "|")
		slices.Sort(places[text])
		p.say(verb, strings.Join(places[text], ","), message)
	}
}

func (p *player) kindOf(m *wire.Message) string {
	switch {
	case m.SourceMAC != p.iface.MAC:
		return "relay"
	case m.Type == wire.Query && p.isCompanion(m):
		return "companion"
	case m.DestinationMAC[0]&1 == 0:
		return "unicast"
	case m.Type == wire.Query && m.Group.IsValid():
		return "query"
	case m.Type == wire.Query:
		return "general"
	case m.Type != wire.Report && m.Type != wire.Leave:
		return m.Type.String()
	case m.Group == p.probe && m.Group.IsValid():
		return "probe"
	default:
		return "report"
	}
}

// isSearch reports whether a report goes to a port only because no router is known.
func (p *player) isSearch(frame Frame, m *wire.Message) bool {
	pc := p.portContext(frame.Port, frame.VLAN, m.Family)
	return (m.Type == wire.Report || m.Type == wire.Leave) && pc != nil && !pc.router && !pc.port.Local &&
		pc.domain.searching() && pc.domain.settings.Reports != ReportsFlood
}

// isCompanion reports whether a query repeats one from another source.
func (p *player) isCompanion(m *wire.Message) bool {
	if m.Family != wire.IPv4 || m.Label != labelNoQuerier {
		return false
	}
	d := p.domains[domainKey{0, wire.IPv4}]
	return !m.Source.IsUnspecified() || d == nil || d.label() != labelNoQuerier
}

func (p *player) left(until time.Time) string {
	return when(!until.IsZero(), seconds(until.Sub(p.clock)))
}

func (p *player) show(what string, args []string) {
	switch what {
	case "timers":
		p.showTimers(args[0], args[1])
	case "listeners", "standing":
		p.showListeners(what == "standing")
	case "memberships":
		for m := range p.Memberships() {
			p.say(nameOfPlace(m.Port, m.VLAN), p.spellEntry(m.Entry), fmt.Sprintf("v%d", m.Version), p.left(m.Expires), when(m.Adopted, "adopted"),
				when(m.Mapped, "mapped"), when(m.LeaveDelayed, "delayed"))
		}
	case "routers":
		for r := range p.Routers() {
			if r.Family == p.family {
				p.say(nameOfPlace(r.Port, r.VLAN), r.Evidence.String(), when(r.Address.IsValid(), p.names(r.Address)), p.left(r.Expires))
			}
		}
	case "queriers":
		for q := range p.Queriers() {
			if q.Family == p.family {
				p.say(when(q.Self, "self"), when(!q.Self, nameOfPlace(q.Port, q.VLAN)), when(q.Self && q.VLAN != 0, fmt.Sprint(q.VLAN)),
					p.names(q.Address), fmt.Sprintf("v%d", q.Version), when(q.Elected, "elected"), p.left(q.Expires))
			}
		}
	case "counts":
		for c := range p.Counts() {
			if c.Family == p.family && strings.HasPrefix(c.Counter.String(), args[0]) {
				p.say(nameOfPlace(c.Port, c.VLAN), c.Counter.String(), fmt.Sprint(c.Value))
			}
		}
	case "full":
		for s := range p.Ports() {
			if s.Family == p.family && s.AtLimit {
				p.say(nameOfPlace(s.Port, s.VLAN))
			}
		}
	default:
		p.rig.t.Fatalf("cannot show %q", what)
	}
}

func (p *player) showListeners(standing bool) {
	for m := range p.Memberships() {
		place := nameOfPlace(m.Port, m.VLAN)
		for _, l := range m.Listeners {
			if standing {
				p.say(place, nameOfMAC(l.MAC), p.names(m.Group), when(l.Answered, "answered"), when(l.KeptAlive, "kept"))
				continue
			}
			entry := Entry{Group: m.Group, Mode: l.Mode, Sources: l.Sources}
			p.say(place, p.names(l.Address), fmt.Sprintf("v%d", l.Version), p.spellEntry(entry), p.left(l.Expires), when(l.Silent, "silent"))
		}
	}
}

// showTimers gives the router state of the RFCs' tables.
func (p *player) showTimers(place, group string) {
	id, vlan := p.place(place)
	words := []string{"INCLUDE"}
	if m := p.portContext(id, vlan, p.family).member(p.address(group)); m != nil {
		if m.groupTimer != stopped {
			words = []string{"EXCLUDE", p.left(p.timeOf(m.groupTimer))}
		}
		for _, s := range m.sources {
			words = append(words, p.names(s.address)+"="+p.left(p.timeOf(s.timer))+when(s.timer == stopped, "0"))
		}
	}
	p.say(words...)
}
