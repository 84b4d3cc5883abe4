package view

import (
	"bufio"
	"cmp"
	"slices"
	"strings"
)

const (
	pageWidth = 80
	gap       = 2
	// Notes that would wrap in less room than this go below their row.
	minWrapWidth = 30
	noteIndent   = 4
	notesHeading = "NOTES"
)

// Line is one row of a table in words.
type Line struct {
	Cells []string // one for each column; empty shows as "-"
	Notes []string // phrases for the last column, which wraps
}

// writeColumns prints an aligned table within 80 columns. Nothing is cut: a cell
// that is too wide for its column moves the rest of its row to the next line.
// Cells and notes may hold text from outside, and are escaped in place.
func writeColumns(out *bufio.Writer, headings []string, lines []Line) {
	widestNotes := 0
	for _, l := range lines {
		for i, cell := range l.Cells {
			l.Cells[i] = cmp.Or(Text(cell), "-")
		}
		for i, note := range l.Notes {
			l.Notes[i] = Text(note)
		}
		widestNotes = max(widestNotes, textWidth(strings.Join(l.Notes, ", ")))
	}
	starts := columnStarts(headings, lines)
	notesStart := starts[len(headings)]
	head := Line{Cells: headings}
	if widestNotes > 0 && notesStart+min(max(widestNotes, len(notesHeading)), minWrapWidth) <= pageWidth {
		head.Notes = []string{notesHeading}
	} else {
		notesStart = noteIndent
	}
	p := pen{out: out}
	for _, l := range append([]Line{head}, lines...) {
		for i, cell := range l.Cells {
			p.put(starts[i], cell)
		}
		p.wrap(notesStart, l.Notes)
		p.endLine()
	}
}

// columnStarts gives each column the width of its widest cell, then narrows the
// widest column to its next narrower cell until the page holds them all.
func columnStarts(headings []string, lines []Line) []int {
	choices := make([][]int, len(headings)) // the widths of each column's cells, widest first
	for i, heading := range headings {
		choices[i] = []int{len(heading)}
		for _, l := range lines {
			if w := textWidth(l.Cells[i]); w > len(heading) && !slices.Contains(choices[i], w) {
				choices[i] = append(choices[i], w)
			}
		}
		slices.Sort(choices[i])
		slices.Reverse(choices[i])
	}
	for {
		starts, widest := []int{0}, -1
		for i, widths := range choices {
			starts = append(starts, starts[i]+widths[0]+gap)
			if len(widths) > 1 && (widest < 0 || widths[0] > choices[widest][0]) {
				widest = i
			}
		}
		if starts[len(choices)]-gap <= pageWidth || widest < 0 {
			return starts
		}
		choices[widest] = choices[widest][1:]
	}
}

// pen writes text at given columns. Its writer keeps the first error for Flush.
type pen struct {
	out    *bufio.Writer
	column int
}

func (p *pen) put(start int, text string) {
	start = max(0, min(start, pageWidth-textWidth(text)))
	if p.column > 0 && p.column+gap > start {
		p.endLine()
	}
	p.write(start-p.column, text)
}

func (p *pen) write(spaces int, text string) {
	_, _ = p.out.WriteString(strings.Repeat(" ", spaces))
	_, _ = p.out.WriteString(text)
	p.column += spaces + textWidth(text)
}

// wrap breaks between phrases where it can, and else between words.
func (p *pen) wrap(start int, phrases []string) {
	var pieces []string
	for i, phrase := range phrases {
		if i < len(phrases)-1 {
			phrase += ","
		}
		if start+textWidth(phrase) <= pageWidth {
			pieces = append(pieces, phrase)
		} else {
			pieces = append(pieces, strings.Fields(phrase)...)
		}
	}
	for i, piece := range pieces {
		if i > 0 && p.column+1+textWidth(piece) <= pageWidth {
			p.write(1, piece)
		} else {
			p.put(start, piece)
		}
	}
}

func (p *pen) endLine() {
	_ = p.out.WriteByte('\n')
	p.column = 0
}
