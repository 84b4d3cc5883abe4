package view

import (
	"bufio"
	"io"
	"sort"
	"strings"

	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// Observed is a bridge on which snoopd only says what it would do.
type Observed struct {
	Bridge string `json:"bridge"`
	// Incomplete is as in Status.
	Incomplete string `json:"incomplete"`
}

// ObservedOf is for a bridge that is Observing.
func ObservedOf(b *Bridge) Observed { return Observed{b.Name, surveyPorts(b).doubt()} }

// noteQuerier records what the elected querier of a domain means for an observer.
func (s *portSurvey) noteQuerier(q *snoop.Querier) {
	at := domain{q.VLAN, q.Family}
	if d, known := s.domains[at]; known && q.Elected {
		d.queried, d.older = true, q.Version != wire.IGMPv3
		s.domains[at] = d
	}
}

// doubt says why an observer may not know of every listener.
func (s *portSurvey) doubt() string {
	var doubts []string
	add := func(holds func(domainState) bool, before, after string) {
		if where := s.where(holds); where != "" {
			doubts = append(doubts, before+where+after)
		}
	}
	add(func(d domainState) bool { return !d.queried }, "no querier has been heard ", ", so hosts that joined earlier are unknown")
	add(func(d domainState) bool { return d.queried && d.unasked }, "some hosts have yet to answer a query ", "")
	add(func(d domainState) bool { return d.older }, "the querier ", " is of an older version, in which hosts silence each other")
	return strings.Join(doubts, "; ")
}

// ObservedNames names the first few.
func ObservedNames(observed []Observed) string {
	var names []string
	for _, o := range observed {
		names = append(names, Text(o.Bridge))
	}
	return few(names, mostNames)
}

// observedLines say that the bridges are only observed, and where the picture is incomplete.
func observedLines(observed []Observed) []string {
	if len(observed) == 0 {
		return nil
	}
	var doubts remarks
	for _, o := range observed {
		doubts.add(o.Incomplete, o.Bridge)
	}
	lines := []string{"snoopd only observes " + ObservedNames(observed) + ": this is what it would do."}
	for _, doubt := range doubts.lines(len(observed) > 1) {
		lines = append(lines, "The picture is incomplete: "+doubt+".")
	}
	return lines
}

// WriteObserved prints the notice that goes below a table, if any bridge is observed.
func WriteObserved(w io.Writer, observed []Observed) error {
	out := bufio.NewWriter(w)
	writeNotice(out, observedLines(observed))
	return out.Flush()
}

func writeNotice(out *bufio.Writer, lines []string) {
	p := pen{out: out}
	for i, line := range lines {
		if i == 0 {
			p.endLine()
		}
		p.wrap(0, []string{line})
		p.endLine()
	}
}

// PortRate is an amount of traffic on a port, in all its VLANs.
type PortRate struct {
	Bridge string  `json:"bridge"`
	Port   string  `json:"port"`
	Bits   float64 `json:"bits_per_second"`
}

func sumWouldSpare(flows []Flow) (sums []PortRate) {
	byPort := map[Place]float64{}
	for i := range flows {
		if f := &flows[i]; f.WouldSpare > 0 {
			byPort[Place{Bridge: f.Bridge, Port: f.Port}] += f.WouldSpare
		}
	}
	for at, bits := range byPort {
		sums = append(sums, PortRate{at.Bridge, at.Port, bits})
	}
	sort.Slice(sums, func(i, j int) bool {
		a, b := &sums[i], &sums[j]
		return a.Bits > b.Bits || a.Bits == b.Bits && compareNames(a.Port, b.Port) < 0
	})
	return sums
}

func (s *Sample) notice() []string {
	var ports []string
	for _, sum := range s.WouldSpare {
		ports = append(ports, Text(sum.Port)+" "+bitsText(sum.Bits))
	}
	lines := observedLines(s.Observed)
	if len(ports) > 0 {
		lines = append(lines, "It would spare "+few(ports, mostLines)+".")
	}
	return lines
}

// OtherLines returns how many lines of the text are not flows.
func (s *Sample) OtherLines() int {
	var text strings.Builder
	out := bufio.NewWriter(&text)
	writeNotice(out, s.notice())
	_ = out.Flush() // a Builder takes everything
	return sampleHeadLines + strings.Count(text.String(), "\n")
}
