package view

import (
	"bufio"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"iter"
	"slices"
	"sort"
	"strconv"
)

// Table is one kind of row: how to get it from a bridge, and how to print it.
type Table[R Row] struct {
	// Name is the word after "snoopd show".
	Name string
	// Noun is the plural of what a row is.
	Noun string

	rows    func(*Bridge) iter.Seq[R]
	compare func(a, b R) int // within a bridge and VLAN
	columns []string
	line    func(*R) Line
	// footer, if set, gives the lines below the rows of one bridge.
	footer func([]R) []Line
}

// Rows yields the rows of a bridge that pass the filter, in no order.
func (t *Table[R]) Rows(b *Bridge, f Filter) iter.Seq[R] {
	return func(yield func(R) bool) {
		if f.Bridge != "" && f.Bridge != b.Name {
			return
		}
		for row := range t.rows(b) {
			if f.Selects(row.Key()) && !yield(row) {
				return
			}
		}
	}
}

// Sort orders rows by bridge and VLAN, then by address or port.
func (t *Table[R]) Sort(rows []R) {
	// slices.SortFunc would add 25 kB to the binary for each kind of row.
	sort.Slice(rows, func(i, j int) bool {
		a, b := rows[i].Key(), rows[j].Key()
		if c := cmp.Or(compareNames(a.Bridge, b.Bridge), cmp.Compare(a.VLAN, b.VLAN)); c != 0 {
			return c < 0
		}
		return t.compare(rows[i], rows[j]) < 0
	})
}

// WriteText prints sorted rows as one table for each bridge.
func (t *Table[R]) WriteText(w io.Writer, rows []R) error {
	out := bufio.NewWriter(w)
	if len(rows) == 0 {
		fmt.Fprintf(out, "No %s.\n", t.Noun)
	}
	for len(rows) > 0 {
		bridge := rows[0].Key().Bridge
		n := slices.IndexFunc(rows, func(r R) bool { return r.Key().Bridge != bridge })
		if n < 0 {
			n = len(rows)
		}
		fmt.Fprintf(out, "Bridge %s\n", Text(bridge))
		t.writeBridge(out, rows[:n])
		if rows = rows[n:]; len(rows) > 0 {
			fmt.Fprintln(out)
		}
	}
	return out.Flush()
}

func (t *Table[R]) writeBridge(out *bufio.Writer, rows []R) {
	columns := t.columns
	hasVLANs := slices.ContainsFunc(rows, func(r R) bool { return r.Key().VLAN != 0 })
	if hasVLANs {
		columns = append([]string{"VLAN"}, columns...)
	}
	lines := make([]Line, len(rows))
	for i := range rows {
		lines[i] = t.line(&rows[i])
		if hasVLANs {
			lines[i].Cells = slices.Insert(lines[i].Cells, 0, numberOrNothing(int(rows[i].Key().VLAN)))
		}
	}
	writeColumns(out, columns, lines)
	if t.footer == nil {
		return
	}
	for _, l := range t.footer(rows) {
		p := pen{out: out}
		p.endLine()
		p.put(0, l.Cells[0])
		p.wrap(noteIndent, l.Notes)
		p.endLine()
	}
}

// WriteJSON prints rows as an array, one object a line.
func WriteJSON[R any](w io.Writer, rows []R) error {
	out := bufio.NewWriter(w)
	before, end := "[\n", "[]"
	for i := range rows {
		object, err := json.Marshal(&rows[i])
		if err != nil {
			return err
		}
		fmt.Fprintf(out, "%s  %s", before, object)
		before, end = ",\n", "\n]"
	}
	fmt.Fprintln(out, end)
	return out.Flush()
}

func numberOrNothing(n int) string {
	if n == 0 {
		return ""
	}
	return strconv.Itoa(n)
}
