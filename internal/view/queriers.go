package view

import (
	"cmp"
	"iter"
	"net/netip"
	"strconv"

	"github.com/snoopd/snoopd/pkg/snoop"
)

// Querier is a sender of general queries.
type Querier struct {
	Place
	Family  Family      `json:"family"`
	Address *netip.Addr `json:"address"`
	MAC     string      `json:"mac"`
	// Self is set for snoopd, which has no port.
	Self bool `json:"self"`
	// Elected is set for the one whose variables are in use.
	Elected               bool    `json:"elected"`
	Version               string  `json:"version"`
	Robustness            int     `json:"robustness_variable"`
	QueryInterval         float64 `json:"query_interval"`
	QueryResponseInterval float64 `json:"query_response_interval"`
	Expires               *int64  `json:"expires"`
	HostName              string  `json:"host_name,omitempty"`
}

// Key implements Row.
func (q Querier) Key() Key { return Key{Place: q.Place, Family: q.Family} }

// Queriers is the table of "show queriers".
var Queriers = &Table[Querier]{
	Name: "queriers",
	Noun: "queriers",
	rows: func(b *Bridge) iter.Seq[Querier] {
		return mapped(b.Engine.Queriers(), func(q snoop.Querier) Querier {
			return Querier{
				Place:                 b.Place(q.Port, q.VLAN),
				Family:                FamilyName(q.Family),
				Address:               optional(q.Address),
				MAC:                   q.MAC.String(),
				Self:                  q.Self,
				Elected:               q.Elected,
				Version:               versionName(q.Version, q.Family),
				Robustness:            q.Robustness,
				QueryInterval:         q.QueryInterval.Seconds(),
				QueryResponseInterval: q.QueryResponseInterval.Seconds(),
				Expires:               b.secondsLeft(q.Expires),
			}
		})
	},
	compare: func(a, b *Querier) int {
		return cmp.Or(cmp.Compare(a.Family, b.Family), compareOptional(a.Address, b.Address),
			cmp.Compare(a.MAC, b.MAC), compareNames(a.Port, b.Port))
	},
	columns: []string{"QUERIER", "PORT", "VERSION", "EXPIRES"},
	line: func(q *Querier) Line {
		var n notes
		n.addHost(q.HostName)
		n.addIf(q.Elected, "elected")
		n.addIf(q.QueryInterval > 0, "every "+secondsText(q.QueryInterval))
		n.addIf(q.QueryResponseInterval > 0, "response "+secondsText(q.QueryResponseInterval))
		n.addIf(q.Robustness > 0, "robustness "+strconv.Itoa(q.Robustness))
		port := q.Port
		if q.Self {
			port = "(snoopd)"
		}
		return Line{[]string{addressText(q.Address), port, q.Version, expiryText(q.Expires)}, n}
	},
}
