package snoop

import (
	"net/netip"
	"slices"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

// simulatedHost is the host side of RFC 9776 section 5, or of RFC 2236 section 6
// with its suppression. It shares nothing with the engine's reporter.
type simulatedHost struct {
	net     *network
	hub     *hub
	mac     wire.MAC
	address netip.Addr
	version wire.Version
	groups  []*hostGroup
	// deaf hosts hear neither queries nor reports.
	deaf bool
}

type hostGroup struct {
	group   netip.Addr
	wanted  filter
	changed time.Time

	modeReports   int
	sourceReports map[netip.Addr]int
	// answerAt is zero unless an answer is pending; asked is nil if it is about the whole group.
	answerAt     time.Time
	asked        []netip.Addr
	lastReporter bool
}

func (n *network) addHost(name string, version wire.Version, on *hub, groups ...netip.Addr) *simulatedHost {
	h := &simulatedHost{net: n, hub: on, mac: macOf(name), address: n.address(name), version: version}
	for _, group := range groups {
		h.groups = append(h.groups, &hostGroup{group: group, sourceReports: map[netip.Addr]int{}})
	}
	on.stations = append(on.stations, h)
	n.hosts = append(n.hosts, h)
	return h
}

func (h *simulatedHost) send(m wire.Message) {
	m.Version, m.Source, m.SourceMAC = h.version, h.address, h.mac
	h.net.say(h, h.hub, &m)
}

func (h *simulatedHost) sendRecord(g *hostGroup, kind wire.RecordType, sources []netip.Addr) {
	h.send(wire.Message{Type: wire.Report, Records: []wire.Record{{Type: kind, Group: g.group, Sources: sources}}})
}

// want changes what the host listens to.
func (h *simulatedHost) want(g *hostGroup, wanted filter) {
	if h.version != wire.IGMPv3 && !wanted.empty() {
		wanted = everySource
	}
	before := g.wanted
	if wanted.equal(before) {
		return
	}
	g.wanted, g.changed = wanted, h.net.now
	switch {
	case h.version != wire.IGMPv3 && wanted.empty():
		g.answerAt = time.Time{}
		if g.lastReporter && h.version == wire.IGMPv2 {
			h.send(wire.Message{Type: wire.Leave, Group: g.group})
		}
		return
	case h.version != wire.IGMPv3:
		h.answer(g)
		h.answerWithin(g, 10*time.Second)
		return
	case wanted.mode != before.mode:
		g.modeReports = 2
		clear(g.sourceReports)
	default:
		for _, source := range slices.Concat(before.sources, wanted.sources) {
			if before.passes(source) != wanted.passes(source) {
				g.sourceReports[source] = 2
			}
		}
	}
	h.reportChange(g)
}

func (h *simulatedHost) reportChange(g *hostGroup) {
	lists := map[bool][]netip.Addr{}
	switch {
	case g.modeReports > 0:
		g.modeReports--
		h.sendRecord(g, wire.ChangeToInclude+wire.RecordType(g.wanted.mode), g.wanted.sources)
	case len(g.sourceReports) > 0:
		for source, left := range g.sourceReports {
			lists[g.wanted.passes(source)] = append(lists[g.wanted.passes(source)], source)
			store(g.sourceReports, source, left-1, left > 1)
		}
		h.send(wire.Message{Type: wire.Report, Records: slices.DeleteFunc([]wire.Record{
			{Type: wire.AllowNewSources, Group: g.group, Sources: lists[true]},
			{Type: wire.BlockOldSources, Group: g.group, Sources: lists[false]},
		}, func(r wire.Record) bool { return len(r.Sources) == 0 })})
	default:
		return
	}
	h.net.after(h.net.within(time.Second), func() { h.reportChange(g) })
}

func (h *simulatedHost) hear(_ *hub, m *wire.Message, _ []byte) {
	if h.deaf || m.DestinationMAC[0]&1 == 0 && m.DestinationMAC != h.mac {
		return
	}
	for _, g := range h.groups {
		switch {
		case g.wanted.empty():
		case m.Type == wire.Report && m.Group == g.group && m.Version <= h.version && h.version != wire.IGMPv3:
			if !g.answerAt.IsZero() {
				g.answerAt, g.lastReporter = time.Time{}, false
			}
		case m.Type != wire.Query:
		case h.version == wire.IGMPv1:
			if !m.Group.IsValid() || m.Group == g.group {
				h.answerWithin(g, 10*time.Second-10*latency)
			}
		case !m.Group.IsValid() || m.Group == g.group:
			if whole := !g.answerAt.IsZero() && g.asked == nil; whole || len(m.Sources) == 0 {
				g.asked = nil
			} else {
				g.asked = append(g.asked, m.Sources...)
			}
			h.answerWithin(g, m.MaxResponse)
		}
	}
}

func (h *simulatedHost) answerWithin(g *hostGroup, span time.Duration) {
	delay := h.net.within(span)
	at := h.net.now.Add(delay)
	if !g.answerAt.IsZero() && g.answerAt.Before(at) {
		return
	}
	g.answerAt = at
	h.net.after(delay, func() {
		if g.answerAt.Equal(at) {
			h.answer(g)
		}
	})
}

func (h *simulatedHost) answer(g *hostGroup) {
	asked := g.asked
	g.answerAt, g.asked = time.Time{}, nil
	switch claimed := slices.DeleteFunc(slices.Clone(asked), func(a netip.Addr) bool { return !g.wanted.passes(a) }); {
	case g.wanted.empty():
	case h.version != wire.IGMPv3:
		g.lastReporter = true
		h.send(wire.Message{Type: wire.Report, Group: g.group})
	case asked == nil:
		h.sendRecord(g, wire.ModeIsInclude+wire.RecordType(g.wanted.mode), g.wanted.sources)
	case len(claimed) > 0:
		h.sendRecord(g, wire.ModeIsInclude, claimed)
	}
}

// roam moves the host to another port of a bridge, which sees a data frame from
// it there. It reports only the groups in which it let another host speak for
// it, since no switch can know of those.
func (h *simulatedHost) roam(b *bridge, to *hub) {
	h.net.run(2 * latency) // its frames in flight arrive first
	h.hub.stations = slices.DeleteFunc(h.hub.stations, func(s station) bool { return s == h })
	h.hub, to.stations = to, append(to.stations, h)
	b.Move(h.net.now, b.portOn(to), 0, h.mac)
	b.flush()
	for _, g := range h.groups {
		if h.version != wire.IGMPv3 && !g.lastReporter {
			g.changed = h.net.now
			h.answer(g)
		}
	}
}
