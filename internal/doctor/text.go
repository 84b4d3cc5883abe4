package doctor

import (
	"bufio"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"github.com/snoopd/snoopd/internal/view"
)

const (
	pageWidth = 80
	// mostAlike is how many findings of one kind are spelled out.
	mostAlike = 8
)

// WriteText prints the findings, and names the bridges if they are healthy.
func (r *Report) WriteText(w io.Writer) error {
	if err := WriteText(w, r.Findings); err != nil || Problems(r.Findings) > 0 {
		return err
	}
	out := bufio.NewWriter(w)
	if len(r.Findings) > 0 {
		fmt.Fprintln(out)
	}
	if len(r.Served) > 0 {
		Wrap(out, "", "", fmt.Sprintf("No problems found on %s, where snoopd runs.", list(r.Served)))
	}
	if len(r.Unserved) > 0 {
		Wrap(out, "", "", fmt.Sprintf("No problems found on %s, where the kernel snoops without snoopd.", list(r.Unserved)))
	}
	return out.Flush()
}

// WriteText prints findings, and explains each run of like ones once.
func WriteText(w io.Writer, findings []Finding) error {
	out := bufio.NewWriter(w)
	for len(findings) > 0 {
		first, n := &findings[0], 1
		for n < len(findings) && first.alike(&findings[n]) {
			n++
		}
		for i := range min(n, mostAlike) {
			Wrap(out, "", "  ", findings[i].headline())
		}
		if n > mostAlike {
			fmt.Fprintf(out, "... and %d more like these; --json lists them all.\n", n-mostAlike)
		}
		Wrap(out, "    ", "    ", first.Meaning)
		Wrap(out, "    Fix: ", "    ", first.Fix)
		for _, command := range first.Commands {
			fmt.Fprintf(out, "      %s\n", view.Text(command))
		}
		if findings = findings[n:]; len(findings) > 0 {
			fmt.Fprintln(out)
		}
	}
	return out.Flush()
}

func (f *Finding) alike(other *Finding) bool {
	return f.Severity == other.Severity && f.Bridge == other.Bridge && f.Check == other.Check &&
		f.Meaning == other.Meaning && f.Fix == other.Fix
}

func (f *Finding) headline() string {
	var where []string
	if f.Bridge != "" {
		where = append(where, " on "+view.Text(f.Bridge))
	}
	if f.VLAN != 0 {
		where = append(where, fmt.Sprintf(" in VLAN %d", f.VLAN))
	}
	return strings.ToUpper(string(f.Severity)) + strings.Join(where, "") + ": " + f.Summary
}

// Wrap prints a text within 80 columns, after one prefix on its first line and
// another on the others. The writer keeps any error for its Flush.
func Wrap(out *bufio.Writer, first, others, text string) {
	_, _ = out.WriteString(first)
	column, fresh := utf8.RuneCountInString(first), true
	for word := range strings.FieldsSeq(view.Text(text)) {
		width := utf8.RuneCountInString(word)
		switch {
		case fresh:
			fresh = false
		case column+1+width > pageWidth:
			_ = out.WriteByte('\n')
			_, _ = out.WriteString(others)
			column = len(others)
		default:
			_ = out.WriteByte(' ')
			column++
		}
		_, _ = out.WriteString(word)
		column += width
	}
	_ = out.WriteByte('\n')
}
