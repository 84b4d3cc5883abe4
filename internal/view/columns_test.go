package view

import (
	"bufio"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

func flushedColumns(w io.Writer, headings []string, lines []Line) error {
	out := bufio.NewWriter(w)
	writeColumns(out, headings, lines)
	return out.Flush()
}

func checkPage(t *testing.T, text string) {
	t.Helper()
	for line := range strings.SplitSeq(text, "\n") {
		if textWidth(line) > pageWidth || Text(line) != line || strings.HasSuffix(line, " ") {
			t.Errorf("too wide, unprintable or padded: %q", line)
		}
	}
}

func TestColumnsFitThePageAndLoseNothing(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	word := func() string { return strings.Repeat(string(rune('a'+random.IntN(26))), 1+random.IntN(45)) }
	for range 300 {
		var lines []Line
		var want []string
		for range 1 + random.IntN(5) {
			l := Line{Cells: []string{word(), word(), word(), word()}}
			for range random.IntN(3) {
				l.Notes = append(l.Notes, word()+" "+word())
			}
			lines = append(lines, l)
			want = slices.Concat(want, l.Cells, strings.Fields(strings.Join(l.Notes, ", ")))
		}
		var out strings.Builder
		if err := flushedColumns(&out, []string{"A", "B", "C", "D"}, lines); err != nil {
			t.Fatal(err)
		}
		checkPage(t, out.String())
		if _, body, _ := strings.Cut(out.String(), "\n"); !slices.Equal(strings.Fields(body), want) {
			t.Fatalf("words were lost or joined:\n%s", &out)
		}
	}
}

func TestWideCharactersKeepColumnsAligned(t *testing.T) {
	var out strings.Builder
	err := flushedColumns(&out, []string{"A", "B"}, []Line{{Cells: []string{"网口", "x"}}, {Cells: []string{"e\u0301", "y"}}})
	if want := "A     B\n网口  x\ne\u0301     y\n"; err != nil || out.String() != want {
		t.Errorf("got %q, %v; want %q", out.String(), err, want)
	}
}

func TestOutsideTextCannotSteerATerminal(t *testing.T) {
	for text, want := range map[string]string{
		"lan1":     "lan1",
		"café":     "café",
		"\x1b[2J":  `"\x1b[2J"`,
		"\x9b":     `"\x9b"`,
		"a\u202eb": `"a\u202eb"`,
	} {
		if got := Text(text); got != want {
			t.Errorf("Text(%q) = %s, want %s", text, got, want)
		}
	}
}
