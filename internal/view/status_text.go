package view

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"math"
	"slices"
	"sort"
	"strconv"
	"strings"
)

// These keep the text to about one screen. JSON has everything.
const (
	mostBlocks   = 3 // more bridges get a line each
	mostLines    = 8
	mostNames    = 4
	mostPorts    = 24 // shared among the bridges
	mostRemarks  = 2
	mostProblems = 3

	valueColumn = 15
)

// WriteStatus prints a few bridges in full, and many as a summary.
func WriteStatus(w io.Writer, bridges []Status) error {
	out := bufio.NewWriter(w)
	p := &pen{out: out}
	if len(bridges) > mostBlocks {
		p.summary(bridges)
		return out.Flush()
	}
	for i := range bridges {
		if i > 0 {
			p.endLine()
		}
		p.block(&bridges[i], len(bridges))
	}
	return out.Flush()
}

func (s *Status) state() string {
	switch {
	case s.Mode == ModeObserve:
		return "observing"
	case s.Pruning:
		return "pruning"
	}
	return "flooding"
}

// field prints a label and its values, each of which begins a line. Without values it prints nothing.
func (p *pen) field(label string, values ...string) {
	for _, value := range values {
		if value != "" {
			p.write(gap, label)
			p.wrap(valueColumn, strings.Split(value, ", "))
			p.endLine()
			label = ""
		}
	}
}

func (p *pen) block(s *Status, among int) {
	p.wrap(0, []string{"Bridge " + Text(s.Bridge) + ": " + s.state(), s.Reason})
	p.endLine()
	p.field("Incomplete", s.Incomplete)
	p.field("Querier", cmp.Or(few(s.querierNames(), mostNames), "none"))
	p.field("Routers", cmp.Or(few(texts(s.RouterPorts), mostNames), "none"))
	if s.Chip != nil {
		p.field("Switch chip", few(texts(s.Chip.Ports), mostNames)+": "+s.Chip.Reason, "The other ports are pruned in software.")
	}
	groups := strconv.Itoa(s.Groups) + ", with " + counted(s.Listeners, "listener")
	if s.VLANs > 0 {
		groups += ", in " + counted(s.VLANs, "VLAN")
	}
	p.field("Groups", groups)
	if s.Traffic != nil {
		p.field(sparedLabel(s.Mode == ModeObserve), s.Traffic.text(), few(s.sparedPorts(), mostPorts/among/among))
	}
	p.problems(s.Problems, false, max(1, mostProblems/among))
}

func sparedLabel(observed bool) string {
	if observed {
		return "Would spare"
	}
	return "Spared"
}

// querierNames names a querier once, however many VLANs it serves.
func (s *Status) querierNames() []string {
	var names []string
	for i := range s.Queriers {
		names = append(names, s.Queriers[i].where()+" ("+s.Queriers[i].Version+")")
	}
	slices.Sort(names)
	return slices.Compact(names)
}

func (q *Querier) where() string {
	if q.Self {
		return "snoopd"
	}
	if q.HostName != "" {
		return addressText(q.Address) + " (" + Text(q.HostName) + ") on " + Text(q.Port)
	}
	return addressText(q.Address) + " on " + Text(q.Port)
}

func bitsText(rate float64) string {
	text := rateText(rate)
	digits := strings.TrimRight(text, "kMGT")
	return digits + " " + text[len(digits):] + "bit/s"
}

func (t *Traffic) text() string {
	sample, basis := "a sample of "+secondsText(math.Round(10*t.Seconds)/10), "in"
	if t.Flooded == 0 {
		return "nothing: no multicast crossed the bridge in " + sample
	}
	if t.Estimate {
		basis = "estimated from"
	}
	text := fmt.Sprintf("%s (%.0f %% of the multicast) %s %s", bitsText(t.Spared), 100*t.Spared/t.Flooded, basis, sample)
	if t.AlreadySpared > 0 {
		text += "; the bridge spares " + bitsText(t.AlreadySpared) + " of that already"
	}
	return text
}

// sparedPorts names the ports that are spared most first.
func (s *Status) sparedPorts() []string {
	ports := slices.Clone(s.Ports)
	sort.SliceStable(ports, func(i, j int) bool { return ports[i].Spared > ports[j].Spared })
	var names []string
	for _, port := range ports {
		if port.Spared > 0 {
			names = append(names, Text(port.Port)+" "+bitsText(port.Spared))
		}
	}
	return names
}

func (p *pen) problems(problems []Problem, withBridge bool, most int) {
	var lines []string
	for _, problem := range problems[:min(len(problems), most)] {
		var where notes
		where.addIf(withBridge && problem.Bridge != "", Text(problem.Bridge)+": ")
		where.addIf(problem.VLAN != 0, "VLAN "+strconv.Itoa(int(problem.VLAN))+": ")
		lines = append(lines, strings.Join(where, "")+Text(problem.Summary))
	}
	switch {
	case len(problems) == 0:
		lines = []string{"none"}
	case len(problems) > most:
		lines = append(lines, fmt.Sprintf(`"snoopd doctor" has %d more, and says what to do.`, len(problems)-most))
	default:
		lines = append(lines, `"snoopd doctor" says what to do.`)
	}
	p.field("Problems", lines...)
}

// summary has a line for each of the bridges that matter most, and the rest in sums.
func (p *pen) summary(bridges []Status) {
	var (
		states           = map[string]int{}
		flooding, doubts remarks
		problems         []Problem
		spared, would    Traffic
	)
	for i := range bridges {
		s := &bridges[i]
		states[s.state()]++
		doubts.add(s.Incomplete, s.Bridge)
		problems = append(problems, s.Problems...)
		if s.state() == "flooding" {
			flooding.add(s.Reason, s.Bridge)
		}
		if s.Mode == ModeObserve {
			would.add(s.Traffic)
		} else {
			spared.add(s.Traffic)
		}
	}
	var counts notes
	for _, state := range []string{"pruning", "flooding", "observing"} {
		counts.addIf(states[state] > 0, strconv.Itoa(states[state])+" "+state)
	}
	fmt.Fprintf(p.out, "%d bridges: %s\n", len(bridges), strings.Join(counts, ", "))
	p.bridgeLines(bridges)
	p.endLine()
	p.field("Flooding", flooding.lines(true)...)
	p.field("Incomplete", doubts.lines(true)...)
	for i, sum := range []*Traffic{&spared, &would} {
		if sum.Seconds > 0 {
			p.field(sparedLabel(i == 1), sum.text())
		}
	}
	p.problems(problems, true, mostRemarks)
}

func (t *Traffic) add(other *Traffic) {
	if other != nil {
		t.Seconds, t.Estimate, t.Received = other.Seconds, t.Estimate || other.Estimate, t.Received+other.Received
		t.Flooded += other.Flooded
		t.Spared, t.AlreadySpared = t.Spared+other.Spared, t.AlreadySpared+other.AlreadySpared
	}
}

func (p *pen) bridgeLines(all []Status) {
	weight := func(s *Status) []float64 {
		var flooding float64
		if s.state() == "flooding" {
			flooding = 1
		}
		return []float64{float64(len(s.Problems)), flooding, cmp.Or(s.Traffic, &Traffic{}).Received, float64(s.Groups)}
	}
	bridges := slices.Clone(all)
	sort.SliceStable(bridges, func(i, j int) bool { return slices.Compare(weight(&bridges[i]), weight(&bridges[j])) > 0 })
	var lines []Line
	for i := range bridges[:min(len(bridges), mostLines)] {
		s, querier, spared := &bridges[i], "", ""
		if len(s.Queriers) > 0 {
			querier, _, _ = strings.Cut(s.Queriers[0].where(), " ")
		}
		if s.Traffic != nil {
			spared = bitsText(s.Traffic.Spared)
		}
		lines = append(lines, Line{Cells: []string{
			s.Bridge, s.state(), querier, numberOrNothing(len(s.RouterPorts)), strconv.Itoa(s.Groups), strconv.Itoa(s.Listeners), spared,
		}})
	}
	writeColumns(p.out, []string{"BRIDGE", "STATE", "QUERIER", "ROUTERS", "GROUPS", "LISTENERS", "SPARED"}, lines)
	if len(bridges) > mostLines {
		fmt.Fprintf(p.out, "... and %d more; --bridge NAME shows one in full, and --json all.\n", len(bridges)-mostLines)
	}
}

// remarks gather the bridges of which the same is said.
type remarks struct {
	texts   []string
	bridges map[string][]string
}

func (r *remarks) add(text, bridge string) {
	if text == "" {
		return
	}
	if r.bridges == nil {
		r.bridges = map[string][]string{}
	}
	if r.bridges[text] == nil {
		r.texts = append(r.texts, text)
	}
	r.bridges[text] = append(r.bridges[text], Text(bridge))
}

func (r *remarks) lines(named bool) (lines []string) {
	for i, text := range r.texts {
		switch {
		case i == mostRemarks:
			return append(lines, "there is more, which --bridge NAME shows")
		case named:
			text = "on " + few(r.bridges[text], mostNames) + ", " + text
		}
		lines = append(lines, text)
	}
	return lines
}

func texts(names []string) []string {
	safe := make([]string, len(names))
	for i, name := range names {
		safe[i] = Text(name)
	}
	return safe
}

// few lists the first items, and counts the rest.
func few(items []string, most int) string {
	if len(items) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(items[:most], ", "), len(items)-most)
	}
	return strings.Join(items, ", ")
}
