package view

import (
	"cmp"
	"iter"
	"net/netip"

	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// Membership is one group on one port.
type Membership struct {
	Place
	Group   netip.Addr   `json:"group"`
	Mode    string       `json:"mode"`
	Sources []netip.Addr `json:"sources"`
	Expires *int64       `json:"expires"`
	// Version is that of the oldest listener, such as "IGMPv2".
	Version   string `json:"version"`
	Listeners int    `json:"listeners"`
	Static    bool   `json:"static"`
	Adopted   bool   `json:"adopted"`
	// Mapped tells that ssm_map gave it sources, and LeaveDelayed that leave_delay keeps some or all of it.
	Mapped       bool   `json:"mapped,omitempty"`
	LeaveDelayed bool   `json:"leave_delayed,omitempty"`
	GroupName    string `json:"group_name,omitempty"`
	// RemoteEnds are those that get the group, on a VXLAN port.
	RemoteEnds []netip.Addr `json:"remote_ends,omitempty"`
}

// Key implements Row.
func (m Membership) Key() Key { return Key{Place: m.Place, Group: m.Group} }

// MDB is the table of "show mdb".
var MDB = &Table[Membership]{
	Name: "mdb",
	Noun: "memberships",
	rows: func(b *Bridge) iter.Seq[Membership] {
		return mapped(b.Engine.BorrowMemberships(), func(m snoop.Membership) Membership {
			row := Membership{
				Place:        b.Place(m.Port, m.VLAN),
				Group:        m.Group,
				Mode:         modeName(m.Mode),
				Sources:      append([]netip.Addr{}, m.Sources...),
				Expires:      b.secondsLeft(m.Expires),
				Version:      versionName(m.Version, wire.FamilyOf(m.Group)),
				Listeners:    len(m.Listeners),
				Static:       m.Static,
				Adopted:      m.Adopted,
				Mapped:       m.Mapped,
				LeaveDelayed: m.LeaveDelayed,
			}
			if ends := b.RemoteEnds[m.Port]; ends != nil {
				row.RemoteEnds = ends(m.VLAN, m.Group)
			}
			return row
		})
	},
	encode:  encodeMemberships,
	compare: func(a, b *Membership) int { return cmp.Or(a.Group.Compare(b.Group), compareNames(a.Port, b.Port)) },
	columns: []string{"GROUP", "PORT", "HOSTS", "EXPIRES"},
	line: func(m *Membership) Line {
		n := groupNotes(m.Group, m.GroupName, m.Mode, m.Sources)
		addList(&n, "sent to", m.RemoteEnds)
		n.addIf(isOld(m.Version), m.Version)
		n.addIf(m.Static, "static")
		n.addIf(m.Adopted, "adopted")
		n.addIf(m.Mapped, "ssm_map")
		n.addIf(m.LeaveDelayed, "leave_delay")
		return Line{[]string{m.Group.String(), m.Port, numberOrNothing(m.Listeners), expiryText(m.Expires)}, n}
	},
}
