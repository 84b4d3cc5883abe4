package view

import (
	"cmp"
	"iter"
	"net/netip"
	"strconv"

	"github.com/snoopd/snoopd/pkg/snoop"
)

// Router is one piece of evidence that makes a port a router port.
type Router struct {
	Place
	Family   Family      `json:"family"`
	Evidence string      `json:"evidence"`
	Address  *netip.Addr `json:"address"`
	Expires  *int64      `json:"expires"`
	// What an MRD neighbour advertises; zero if it does not say.
	QueryInterval float64 `json:"query_interval"`
	Robustness    int     `json:"robustness_variable"`

	HostName string `json:"host_name,omitempty"`
}

// Key implements Row.
func (r Router) Key() Key { return Key{Place: r.Place, Family: r.Family} }

// Routers is the table of "show routers".
var Routers = &Table[Router]{
	Name: "routers",
	Noun: "router ports",
	rows: func(b *Bridge) iter.Seq[Router] {
		return mapped(b.Engine.Routers(), func(r snoop.Router) Router {
			return Router{
				Place:         b.Place(r.Port, r.VLAN),
				Family:        FamilyName(r.Family),
				Evidence:      r.Evidence.String(),
				Address:       optional(r.Address),
				Expires:       b.secondsLeft(r.Expires),
				QueryInterval: r.QueryInterval.Seconds(),
				Robustness:    r.Robustness,
			}
		})
	},
	compare: func(a, b *Router) int {
		return cmp.Or(compareNames(a.Port, b.Port), cmp.Compare(a.Family, b.Family),
			compareOptional(a.Address, b.Address), cmp.Compare(a.Evidence, b.Evidence))
	},
	columns: []string{"PORT", "FAMILY", "ROUTER", "EVIDENCE", "EXPIRES"},
	line: func(r *Router) Line {
		var n notes
		n.addHost(r.HostName)
		n.addIf(r.QueryInterval > 0, "queries every "+secondsText(r.QueryInterval))
		n.addIf(r.Robustness > 0, "robustness "+strconv.Itoa(r.Robustness))
		return Line{[]string{r.Port, string(r.Family), addressText(r.Address), r.Evidence, expiryText(r.Expires)}, n}
	},
}
