package view

import (
	"bufio"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"iter"
	"sort"
	"strconv"
)

// Table is one kind of row: how to get it from a bridge, and how to print it.
type Table[R Row] struct {
	// Name is the word after "snoopd show".
	Name string
	// Noun is the plural of what a row is.
	Noun string
	// Unfold, if set, gives a row for each that one stands for, as programs expect.
	Unfold func([]R) []R

	rows func(*Bridge) iter.Seq[R]
	// encode, if set, gives the JSON of the rows without making them.
	encode  func(*encoder)
	compare func(a, b *R) int // within a bridge and VLAN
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
		b.asked = f
		for row := range t.rows(b) {
			if f.Selects(row.Key()) && !yield(row) {
				return
			}
		}
	}
}

// Encode passes the JSON of each of Rows to send, which must not keep it.
func (t *Table[R]) Encode(b *Bridge, f Filter, send func(object []byte) error) error {
	if t.encode != nil {
		return encodeWith(t.encode, b, f, send)
	}
	for row := range t.Rows(b, f) {
		object, err := json.Marshal(&row)
		if err == nil {
			err = send(object)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Sort orders rows by bridge and VLAN, then by address or port.
func (t *Table[R]) Sort(rows []R) {
	// slices.SortFunc would add 15 kB to the binary for each kind of row.
	sort.Slice(rows, func(i, j int) bool {
		if c := compareVLANs(placeOf(&rows[i]), placeOf(&rows[j])); c != 0 {
			return c < 0
		}
		return t.compare(&rows[i], &rows[j]) < 0
	})
}

// placeOf is Key().Place without the copies of the row, which would be most of the work of a sort.
func placeOf[R Row](row *R) Place { return any(row).(interface{ place() Place }).place() }

func (p *Place) place() Place { return *p }

func compareVLANs(a, b Place) int {
	return cmp.Or(compareNames(a.Bridge, b.Bridge), cmp.Compare(a.VLAN, b.VLAN))
}

// WriteText prints sorted rows as one table for each bridge.
func (t *Table[R]) WriteText(w io.Writer, rows []R) error {
	p := printout{
		noun: t.Noun, columns: t.columns, rows: len(rows),
		place: func(i int) Place { return rows[i].Key().Place },
		line:  func(i int) Line { return t.line(&rows[i]) },
	}
	if t.footer != nil {
		p.footer = func(from, to int) []Line { return t.footer(rows[from:to]) }
	}
	return p.write(w)
}

// printout is a table that knows its rows by number, so that the binary holds its code once.
type printout struct {
	noun    string
	columns []string
	rows    int
	place   func(row int) Place
	line    func(row int) Line
	footer  func(from, to int) []Line
}

func (t *printout) write(w io.Writer) error {
	out := bufio.NewWriter(w)
	if t.rows == 0 {
		fmt.Fprintf(out, "No %s.\n", t.noun)
	}
	for from, to := 0, 0; from < t.rows; from = to {
		bridge, hasVLANs := t.place(from).Bridge, false
		for ; to < t.rows && t.place(to).Bridge == bridge; to++ {
			hasVLANs = hasVLANs || t.place(to).VLAN != 0
		}
		fmt.Fprintf(out, "Bridge %s\n", Text(bridge))
		t.writeBridge(out, from, to, hasVLANs)
		if to < t.rows {
			fmt.Fprintln(out)
		}
	}
	return out.Flush()
}

func (t *printout) writeBridge(out *bufio.Writer, from, to int, hasVLANs bool) {
	columns := t.columns
	if hasVLANs {
		columns = append([]string{"VLAN"}, columns...)
	}
	lines := make([]Line, to-from)
	for i := range lines {
		lines[i] = t.line(from + i)
		if hasVLANs {
			lines[i].Cells = append([]string{numberOrNothing(int(t.place(from + i).VLAN))}, lines[i].Cells...)
		}
	}
	writeColumns(out, columns, lines)
	if t.footer == nil {
		return
	}
	for _, l := range t.footer(from, to) {
		p := pen{out: out}
		p.endLine()
		p.put(0, l.Cells[0])
		p.wrap(noteIndent, l.Notes)
		p.endLine()
	}
}

// WriteJSON prints rows as an array, one object a line.
func WriteJSON[R any](w io.Writer, rows []R) error {
	return writeObjects(w, len(rows), func(i int) ([]byte, error) { return json.Marshal(&rows[i]) })
}

func writeObjects(w io.Writer, count int, marshal func(row int) ([]byte, error)) error {
	out := bufio.NewWriter(w)
	before, end := "[\n", "[]"
	for i := range count {
		object, err := marshal(i)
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
