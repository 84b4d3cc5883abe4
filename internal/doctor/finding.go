// Package doctor finds what is wrong with multicast on a bridge or in a capture,
// and says how to fix it. It changes nothing and sends no frame.
package doctor

import (
	"fmt"
	"sort"
	"strings"

	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/wire"
)

// Severity tells whether a finding makes a bridge unhealthy.
type Severity string

// The severities.
const (
	Problem Severity = "problem"
	// Note is for what may explain a fault, but is none by itself.
	Note Severity = "note"
)

func problemIf(condition bool) Severity {
	if condition {
		return Problem
	}
	return Note
}

// Finding is one thing that is wrong. Its JSON names and the values of Check
// are a promise to scripts.
type Finding struct {
	Check    string   `json:"check"`
	Severity Severity `json:"severity"`
	// Place has no bridge if the finding concerns the whole box.
	view.Place
	Family  view.Family `json:"family"`
	Summary string      `json:"summary"`
	Meaning string      `json:"meaning"`
	Fix     string      `json:"fix"`
	// Commands are the shell commands or settings that Fix speaks of.
	Commands []string `json:"commands"`
}

// Problems counts the findings that are more than notes.
func Problems(findings []Finding) int {
	n := 0
	for i := range findings {
		if findings[i].Severity == Problem {
			n++
		}
	}
	return n
}

// finish puts problems first, in an order that does not depend on how they were found.
func finish(findings []Finding) []Finding {
	for i := range findings {
		if findings[i].Commands == nil {
			findings[i].Commands = []string{}
		}
	}
	sort.SliceStable(findings, func(i, j int) bool {
		switch a, b := &findings[i], &findings[j]; {
		case a.Severity != b.Severity:
			return a.Severity == Problem
		case a.Bridge != b.Bridge:
			return a.Bridge < b.Bridge
		case a.Check != b.Check:
			return a.Check < b.Check
		case a.VLAN != b.VLAN:
			return a.VLAN < b.VLAN
		case a.Family != b.Family:
			return a.Family < b.Family
		default:
			return a.Summary < b.Summary
		}
	})
	return findings
}

// Domain is one VLAN in one address family.
type Domain struct {
	VLAN   uint16
	Family wire.Family
}

func (d Domain) twin() Domain { return Domain{d.VLAN, 1 - d.Family} }

func (d Domain) protocol() string { return [...]string{wire.IPv4: "IGMP", wire.IPv6: "MLD"}[d.Family] }

// nearlyFull reports whether nine tenths of a limit are used. Zero is no limit.
func nearlyFull(used, limit int) bool { return limit > 0 && used >= limit-limit/10 }

// list names the first few items in a sentence.
func list(items []string) string {
	const most = 4
	switch n := len(items); {
	case n > most:
		return fmt.Sprintf("%s and %d more", strings.Join(items[:most-1], ", "), n-most+1)
	case n > 1:
		return strings.Join(items[:n-1], ", ") + " and " + items[n-1]
	}
	return strings.Join(items, "")
}

// shellWord quotes a name, so that a command with it is safe to paste.
func shellWord(name string) string {
	const plain = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-"
	switch {
	case strings.Trim(name, plain) == "":
		return name
	case view.Text(name) == name:
		return "'" + strings.ReplaceAll(name, "'", `'\''`) + "'"
	}
	var escaped strings.Builder
	for _, c := range []byte(name) {
		fmt.Fprintf(&escaped, `\x%02x`, c)
	}
	return "$'" + escaped.String() + "'"
}
