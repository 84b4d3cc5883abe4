package view

import (
	"cmp"
	"iter"
	"net/netip"

	"github.com/snoopd/snoopd/pkg/wire"
)

// Host is one listener of one group.
type Host struct {
	Place
	Address *netip.Addr  `json:"address"`
	MAC     string       `json:"mac"`
	Group   netip.Addr   `json:"group"`
	Mode    string       `json:"mode"`
	Sources []netip.Addr `json:"sources"`
	Expires *int64       `json:"expires"`
	Version string       `json:"version"`
	// Silent tells that it let a general query pass unanswered.
	Silent bool `json:"silent"`
	// Answered tells that it has answered a query for the group.
	Answered bool `json:"answered"`
	// KeptAlive tells that it never has, and keeps the group by other signs of life.
	KeptAlive bool `json:"kept_alive"`

	GroupName string `json:"group_name,omitempty"`
	HostName  string `json:"host_name,omitempty"`
}

// conduct says how it treats queries.
func (h *Host) conduct() string {
	switch {
	case h.KeptAlive:
		return "never answers, kept alive"
	case h.Answered && h.Silent:
		return "stopped answering"
	case h.Answered:
		return "answers"
	case h.Silent:
		return "missed a query"
	}
	return "not asked yet"
}

// Key implements Row.
func (h Host) Key() Key { return Key{Place: h.Place, Group: h.Group} }

// Hosts is the table of "show hosts".
var Hosts = &Table[Host]{
	Name:   "hosts",
	Noun:   "hosts",
	rows:   hostRows,
	encode: encodeHosts,
	compare: func(a, b *Host) int {
		return cmp.Or(compareOptional(a.Address, b.Address), cmp.Compare(a.MAC, b.MAC),
			a.Group.Compare(b.Group), compareNames(a.Port, b.Port))
	},
	columns: []string{"HOST", "MAC", "PORT", "GROUP", "EXPIRES"},
	line: func(h *Host) Line {
		var n notes
		n.addHost(h.HostName)
		n = append(n, groupNotes(h.Group, h.GroupName, h.Mode, h.Sources)...)
		n.addIf(isOld(h.Version), h.Version)
		n = append(n, h.conduct())
		return Line{[]string{addressText(h.Address), h.MAC, h.Port, h.Group.String(), expiryText(h.Expires)}, n}
	},
}

func hostRows(b *Bridge) iter.Seq[Host] {
	return func(yield func(Host) bool) {
		for m := range b.Engine.BorrowMemberships() {
			for _, l := range m.Listeners {
				if !yield(Host{
					Place:     b.Place(m.Port, m.VLAN),
					Address:   optional(l.Address),
					MAC:       l.MAC.String(),
					Group:     m.Group,
					Mode:      modeName(l.Mode),
					Sources:   append([]netip.Addr{}, l.Sources...),
					Expires:   b.secondsLeft(l.Expires),
					Version:   versionName(l.Version, wire.FamilyOf(m.Group)),
					Silent:    l.Silent,
					Answered:  l.Answered,
					KeptAlive: l.KeptAlive,
				}) {
					return
				}
			}
		}
	}
}
