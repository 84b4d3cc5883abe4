package view

import (
	"cmp"
	"iter"
	"strconv"
)

// Counter is the value of one counter on one port.
type Counter struct {
	Place
	Family Family `json:"family"`
	Name   string `json:"name"`
	Value  uint64 `json:"value"`
}

// Key implements Row.
func (c Counter) Key() Key { return Key{Place: c.Place, Family: c.Family} }

// Counters is the table of "show counters". It leaves out those that are zero.
var Counters = &Table[Counter]{
	Name: "counters",
	Noun: "counters above zero",
	rows: counterRows,
	compare: func(a, b *Counter) int {
		return cmp.Or(compareNames(a.Port, b.Port), cmp.Compare(a.Name, b.Name), cmp.Compare(a.Family, b.Family))
	},
	columns: []string{"PORT", "COUNTER", "FAMILY", "VALUE"},
	line: func(c *Counter) Line {
		return Line{Cells: []string{c.Port, c.Name, string(c.Family), strconv.FormatUint(c.Value, 10)}}
	},
}

func counterRows(b *Bridge) iter.Seq[Counter] {
	return func(yield func(Counter) bool) {
		for _, c := range b.Counts {
			if c.Value > 0 && !yield(Counter{b.Place(c.Port, 0), "", c.Name, c.Value}) {
				return
			}
		}
		for c := range b.Engine.Counts() {
			if c.Value > 0 && !yield(Counter{b.Place(c.Port, c.VLAN), FamilyName(c.Family), c.Counter.String(), c.Value}) {
				return
			}
		}
	}
}
