package view

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"net/netip"
	"sort"
	"strconv"

	"github.com/snoopd/snoopd/internal/names"
)

// Question is what "snoopd explain" asks. Only Group is required, or MAC in its place.
type Question struct {
	Group  netip.Addr `json:"group"`
	MAC    string     `json:"mac,omitempty"`
	Source netip.Addr `json:"source,omitzero"`
	Bridge string     `json:"bridge,omitempty"`
	VLAN   *uint16    `json:"vlan,omitempty"`
}

// Station is a listener, sender or router that a reason speaks of.
type Station struct {
	Address  netip.Addr `json:"address"`
	MAC      string     `json:"mac,omitempty"`
	HostName string     `json:"host_name,omitempty"`
}

// Answer says whether one port gets a group.
type Answer struct {
	Place
	GroupName  string    `json:"group_name,omitempty"`
	SourceName string    `json:"source_name,omitempty"`
	Stations   []Station `json:"stations,omitempty"`
	// RemoteEnds are those that get the stream, on a VXLAN port that is pruned by remote end.
	RemoteEnds []netip.Addr `json:"remote_ends,omitempty"`

	Forward bool `json:"forward"`
	// Cause is a fixed word for scripts, and Reason is for people.
	Cause  string `json:"cause"`
	Reason string `json:"reason"`
	// Observing tells that this is only what snoopd would do, and Incomplete that the port's hosts have not been asked.
	Observing  bool `json:"observing,omitempty"`
	Incomplete bool `json:"incomplete,omitempty"`
}

func placeBefore(a, b Place) bool {
	switch {
	case a.Bridge != b.Bridge:
		return compareNames(a.Bridge, b.Bridge) < 0
	case a.VLAN != b.VLAN:
		return a.VLAN < b.VLAN
	}
	return compareNames(a.Port, b.Port) < 0
}

// SortAnswers orders them by bridge, VLAN and port.
func SortAnswers(answers []Answer) {
	sort.Slice(answers, func(i, j int) bool { return placeBefore(answers[i].Place, answers[j].Place) })
}

// WriteAnswers prints sorted answers as one table for each bridge and VLAN.
func WriteAnswers(w io.Writer, q Question, answers []Answer) error {
	out := bufio.NewWriter(w)
	if len(answers) == 0 {
		fmt.Fprintln(out, "No ports.")
	}
	for len(answers) > 0 {
		first := answers[0]
		p := pen{out: out}
		p.wrap(0, q.title(&first))
		p.endLine()
		var lines []Line
		for ; len(answers) > 0 && answers[0].Bridge == first.Bridge && answers[0].VLAN == first.VLAN; answers = answers[1:] {
			verdict := "no"
			if answers[0].Forward {
				verdict = "yes"
			}
			lines = append(lines, Line{[]string{answers[0].Port, verdict}, []string{answers[0].namedReason()}})
		}
		heading := "GETS IT"
		if first.Observing {
			heading = "WOULD GET IT"
		}
		writeColumns(out, []string{"PORT", heading}, lines)
		if len(answers) > 0 {
			fmt.Fprintln(out)
		}
	}
	return out.Flush()
}

func (q Question) title(at *Answer) []string {
	subject := "group " + withName(q.Group.String(), cmp.Or(at.GroupName, names.Group(q.Group)))
	if q.MAC != "" {
		subject = "MAC address " + q.MAC
	}
	n := notes{"Bridge " + Text(at.Bridge)}
	n.addIf(at.VLAN != 0, "VLAN "+strconv.Itoa(int(at.VLAN)))
	n = append(n, subject)
	n.addIf(q.Source.IsValid(), "source "+withName(q.Source.String(), at.SourceName))
	return n
}

// Addresses names the first few after a lead.
func Addresses(lead string, addresses []netip.Addr) string {
	var n notes
	if addList(&n, lead, addresses); len(n) == 0 {
		return ""
	}
	return n[0]
}
