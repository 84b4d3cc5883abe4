package web

import (
	"iter"
	"math/bits"
	"net/netip"
	"slices"
	"strings"

	"github.com/snoopd/snoopd/internal/view"
)

const (
	matrixRows, matrixPorts   = 20, 12
	pictureRows, picturePorts = 6, 8
	hostsOfPort               = 2
)

// A grid is some groups by some ports. The matrix is one, and the picture a smaller one.
type grid struct {
	Ports      []port `json:"ports"`
	Rows       []row  `json:"rows"`
	PortPaging paging `json:"port_paging"`
	RowPaging  paging `json:"row_paging"`
}

type port struct {
	Name string `json:"name"`
	// Role is a view.PortStatus's Status.
	Role      string   `json:"role"`
	Box       bool     `json:"box"`
	Hosts     []string `json:"hosts"`
	MoreHosts int      `json:"more_hosts"`
	Bits      float64  `json:"bits"`
	Spared    float64  `json:"spared"`
}

type row struct {
	VLAN   uint16     `json:"vlan"`
	Group  netip.Addr `json:"group"`
	Name   string     `json:"name"`
	Joined bool       `json:"joined"` // on any port, shown or not
	Bits   float64    `json:"bits"`
	Cells  []cell     `json:"cells"`
}

// A cell holds facts only. Whether the port gets the group is for explain to say.
type cell struct {
	// Joined is "any" for all sources, "some", or empty.
	Joined    string  `json:"joined"`
	Listeners int     `json:"listeners"`
	Bits      float64 `json:"bits"`
	// RemoteEnds counts those of a VXLAN port that get the group.
	RemoteEnds int `json:"remote_ends"`
}

// A selection is the groups and ports of a bridge that pass a query's filters.
type selection struct {
	*table
	streams map[groupKey]stream
	// rows begins with the groups that are streams, and flowing counts those.
	rows    []*group
	flowing int
	ports   []port
}

func newSelection(status *view.Status, t *table, streams map[groupKey]stream, q *query) *selection {
	s := &selection{table: t, streams: streams, rows: make([]*group, 0, len(t.groups)+len(streams))}
	s.selectPorts(status, searchText(q.port))
	passes := s.filter(q)
	for key := range streams {
		g := t.byKey[key]
		if g == nil {
			g = t.newGroup(key) // nobody has joined it
		}
		if passes(g) {
			s.rows = append(s.rows, g)
		}
	}
	slices.SortFunc(s.rows, compareGroups)
	s.flowing = len(s.rows)
	for _, g := range t.groups {
		if _, isStream := streams[g.groupKey]; !isStream && passes(g) {
			s.rows = append(s.rows, g)
		}
	}
	return s
}

// selectPorts puts the router ports first, and the box last.
func (s *selection) selectPorts(status *view.Status, part string) {
	sent := map[string]float64{}
	for _, stream := range s.streams {
		for name, rate := range stream.byPort {
			sent[name] += rate
		}
	}
	box := view.PortStatus{Port: status.Bridge, Status: "pruned"}
	if slices.Contains(status.RouterPorts, box.Port) {
		box.Status = "router"
	}
	for _, p := range append(slices.Clip(status.Ports), box) {
		if !strings.Contains(strings.ToLower(p.Port), part) {
			continue
		}
		hosts, all := pageOf(s.hosts[p.Port], 0, hostsOfPort)
		s.ports = append(s.ports, port{
			Name: p.Port, Role: p.Status, Box: p.Port == box.Port, Bits: sent[p.Port], Spared: p.Spared,
			Hosts: append([]string{}, hosts...), MoreHosts: all.Total - len(hosts),
		})
	}
	slices.SortStableFunc(s.ports, func(a, b port) int { return trueFirst(a.Role == "router", b.Role == "router") })
}

// eachPort yields the ports that have joined a group or get it, some twice.
func (s *selection) eachPort(g *group) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, m := range g.members {
			if !yield(m.port) {
				return
			}
		}
		for name := range s.streams[g.groupKey].byPort {
			if !yield(name) {
				return
			}
		}
	}
}

func (s *selection) filter(q *query) func(*group) bool {
	selected := map[string]bool{}
	for _, p := range s.ports {
		selected[p.Name] = true
	}
	onSelectedPort := func(g *group) bool {
		for name := range s.eachPort(g) {
			if selected[name] {
				return true
			}
		}
		return false
	}
	found := s.search(q.find)
	return func(g *group) bool {
		return (q.vlan == nil || *q.vlan == g.vlan) && (q.find == "" || found(g)) && (q.port == "" || onSelectedPort(g))
	}
}

// search takes a prefix of groups, or a part of the address or name of a group or of one of its listeners or remote ends.
func (s *selection) search(text string) func(*group) bool {
	if prefix, err := netip.ParsePrefix(text); err == nil {
		return func(g *group) bool { return prefix.Contains(g.group) }
	}
	listens := func(m *member) bool {
		return slices.ContainsFunc(m.listeners, func(l *station) bool { return strings.Contains(l.text, text) }) ||
			slices.ContainsFunc(m.remoteEnds, func(end netip.Addr) bool { return strings.Contains(end.String(), text) })
	}
	return func(g *group) bool { return strings.Contains(g.text, text) || slices.ContainsFunc(g.members, listens) }
}

func (s *selection) matrix(q *query) grid {
	groups, rowPaging := pageOf(s.rows, q.offset, matrixRows)
	ports := s.ports
	if len(ports) > matrixPorts {
		ports = s.concernedFirst(groups)
	}
	ports, portPaging := pageOf(ports, q.portOffset, matrixPorts)
	return grid{Ports: append([]port{}, ports...), Rows: s.fill(groups, ports), PortPaging: portPaging, RowPaging: rowPaging}
}

// picture takes the busiest streams and the ports that get them. It shows both in the matrix's order, so that they stay put.
func (s *selection) picture() grid {
	groups := s.busiest()
	slices.SortFunc(groups, compareGroups)

	shown, portPaging := pageOf(s.concernedFirst(groups), 0, picturePorts)
	ports := slices.DeleteFunc(append([]port{}, s.ports...), func(p port) bool {
		return !slices.ContainsFunc(shown, func(other port) bool { return other.Name == p.Name })
	})
	return grid{Ports: ports, Rows: s.fill(groups, ports), PortPaging: portPaging, RowPaging: paging{Size: pictureRows, Total: len(s.rows)}}
}

// busiest returns the groups for the picture. Silent ones fill the room that is left.
func (s *selection) busiest() (groups []*group) {
	// Rates count as equal within a factor of two, or else like streams would take turns.
	var bySize [65][]*group
	for _, g := range s.rows[:min(len(s.rows), s.flowing+pictureRows)] {
		// Every IPv6 host joins some link-local groups, which are worth a line only if they carry something.
		if size := bits.Len64(uint64(s.streams[g.groupKey].peak)); size > 0 || !g.group.IsLinkLocalMulticast() {
			bySize[size] = append(bySize[size], g)
		}
	}
	for _, like := range slices.Backward(bySize[:]) {
		groups = append(groups, like[:min(len(like), pictureRows-len(groups))]...)
	}
	return groups
}

// concernedFirst orders the ports so that, among hundreds, the routers and those that have to do with some groups come first.
func (s *selection) concernedFirst(groups []*group) []port {
	concerned := map[string]bool{}
	for _, g := range groups {
		for name := range s.eachPort(g) {
			concerned[name] = true
		}
	}
	ports := slices.Clone(s.ports)
	slices.SortStableFunc(ports, func(a, b port) int {
		return trueFirst(a.Role == "router" || concerned[a.Name], b.Role == "router" || concerned[b.Name])
	})
	return ports
}

func (s *selection) fill(groups []*group, ports []port) []row {
	rows := make([]row, len(groups))
	for i, g := range groups {
		stream := s.streams[g.groupKey]
		rows[i] = row{VLAN: g.vlan, Group: g.group, Name: g.name, Joined: len(g.members) > 0, Bits: stream.peak, Cells: make([]cell, len(ports))}
		for j, p := range ports {
			c := &rows[i].Cells[j]
			c.Bits = stream.byPort[p.Name]
			if m := s.members[cellKey{g.groupKey, p.Name}]; m != nil {
				c.Joined, c.Listeners = map[bool]string{false: "any", true: "some"}[m.filtered], len(m.listeners)
				c.RemoteEnds = len(m.remoteEnds)
			}
		}
	}
	return rows
}
