package view

import (
	"cmp"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/width"

	"github.com/snoopd/snoopd/internal/names"
)

// Text makes text from outside safe for a terminal. What holds a control
// character or is not UTF-8 comes back quoted, with escapes.
func Text(s string) string {
	if utf8.ValidString(s) && !strings.ContainsFunc(s, func(r rune) bool { return !unicode.IsPrint(r) }) {
		return s
	}
	return strconv.Quote(s)
}

// textWidth counts the cells that printable text takes on a terminal.
func textWidth(s string) int {
	n := 0
	for _, r := range s {
		switch {
		case r < utf8.RuneSelf:
			n++
		case unicode.Is(unicode.Mn, r):
		case width.LookupRune(r).Kind() == width.EastAsianWide, width.LookupRune(r).Kind() == width.EastAsianFullwidth:
			n += 2
		default:
			n++
		}
	}
	return n
}

// Duration writes a time in its two largest units, such as 4m20s.
func Duration(d time.Duration) string {
	switch {
	case d < time.Minute:
		return strconv.FormatFloat(float64(d.Milliseconds())/1000, 'f', -1, 64) + "s"
	case d < time.Hour:
		return fmt.Sprintf("%dm%02ds", d/time.Minute, d%time.Minute/time.Second)
	}
	return fmt.Sprintf("%dh%02dm", d/time.Hour, d%time.Hour/time.Minute)
}

func secondsText(seconds float64) string {
	return Duration(time.Duration(seconds * float64(time.Second)).Round(time.Millisecond))
}

func expiryText(seconds *int64) string {
	if seconds == nil {
		return "never"
	}
	return secondsText(float64(*seconds))
}

func addressText(a *netip.Addr) string {
	if a == nil {
		return ""
	}
	return a.String()
}

// optional makes JSON say null instead of "".
func optional(a netip.Addr) *netip.Addr {
	if !a.IsValid() {
		return nil
	}
	return &a
}

func compareOptional(a, b *netip.Addr) int {
	var zero netip.Addr
	if a == nil {
		a = &zero
	}
	if b == nil {
		b = &zero
	}
	return a.Compare(*b)
}

// notes collects the phrases of a row.
type notes []string

func (n *notes) addIf(condition bool, phrase string) {
	if condition {
		*n = append(*n, phrase)
	}
}

// addList names the first few items after a lead; JSON has them all.
func addList[T fmt.Stringer](n *notes, lead string, items []T) {
	const most = 8
	if len(items) == 0 {
		return
	}
	words := []string{lead}
	for _, item := range items[:min(len(items), most)] {
		words = append(words, item.String())
	}
	if len(items) > most {
		words = append(words, fmt.Sprintf("and %d more", len(items)-most))
	}
	*n = append(*n, strings.Join(words, " "))
}

// groupNotes begin the notes of a row about a group and its source filter.
func groupNotes(group netip.Addr, name, mode string, sources []netip.Addr) notes {
	var n notes
	name = cmp.Or(name, names.Group(group))
	n.addIf(name != "", name)
	if mode == "include" {
		addList(&n, "only from", sources)
	} else {
		addList(&n, "not from", sources)
	}
	return n
}

// isOld tells the versions that have no source filters and suppress each other's reports.
func isOld(version string) bool {
	return version == "IGMPv1" || version == "IGMPv2" || version == "MLDv1"
}
