package view

import (
	"bufio"
	"fmt"
	"io"
	"math"
	"net/netip"
	"sort"
	"strconv"
	"strings"
	"time"
)

const (
	maxBarWidth = 20
	// sampleHeadLines is how many lines stand above the first flow.
	sampleHeadLines = 3
)

// Flow is the data of one group that leaves by one port.
type Flow struct {
	Place
	GroupName string `json:"group_name,omitempty"`

	Group   netip.Addr `json:"group"`
	Packets float64    `json:"packets_per_second"`
	Bits    float64    `json:"bits_per_second"`
	// WouldSpare is the part of Bits that an observer would keep from the port.
	WouldSpare float64 `json:"would_spare_bits_per_second,omitempty"`
}

// Sample is one screen of "snoopd top". The totals cover the flows that a limit left out too.
type Sample struct {
	Time    time.Time `json:"time"`
	Active  int       `json:"active"`
	Packets float64   `json:"packets_per_second"`
	Bits    float64   `json:"bits_per_second"`
	Flows   []Flow    `json:"flows"`

	Observed []Observed `json:"observed,omitempty"`
	// WouldSpare has the sum for each port of those bridges, the largest first.
	WouldSpare []PortRate `json:"would_spare,omitempty"`
}

// NewSample keeps the busiest flows: as many as limit, or all for zero.
func NewSample(now time.Time, flows []Flow, limit int) Sample {
	s := Sample{Time: now, Active: len(flows), Flows: orEmpty(flows)}
	for i := range flows {
		s.Packets += flows[i].Packets
		s.Bits += flows[i].Bits
	}
	s.Packets, s.WouldSpare = math.Round(100*s.Packets)/100, sumWouldSpare(flows)
	sort.Slice(flows, func(i, j int) bool {
		switch a, b := &flows[i], &flows[j]; {
		case a.Bits != b.Bits:
			return a.Bits > b.Bits
		case a.Group != b.Group:
			return a.Group.Less(b.Group)
		default:
			return placeBefore(a.Place, b.Place)
		}
	})
	if limit > 0 && limit < len(flows) {
		s.Flows = flows[:limit]
	}
	return s
}

// WriteText prints the sample within 80 columns, with bars of the given character.
func (s *Sample) WriteText(w io.Writer, bar string) error {
	out := bufio.NewWriter(w)
	count := "flows: " + strconv.Itoa(s.Active)
	if len(s.Flows) < s.Active {
		count += fmt.Sprintf(" (%d shown)", len(s.Flows))
	}
	fmt.Fprintf(out, "%s  %s  packets/s: %s  bits/s: %s\n\n", s.Time.Format(time.TimeOnly), count, rateText(s.Packets), rateText(s.Bits))
	if len(s.Flows) == 0 {
		fmt.Fprintln(out, "No multicast is leaving any port.")
		writeNotice(out, s.notice())
		return out.Flush()
	}
	headings, lines := s.table()
	starts := columnStarts(headings, lines)
	barStart := starts[len(headings)]
	nameWidth := s.nameWidth(pageWidth - barStart - gap - 1)
	room := float64(min(pageWidth-barStart, maxBarWidth))
	if nameWidth > 0 {
		room = min(room, float64(pageWidth-barStart-gap-nameWidth))
	}
	p := pen{out: out}
	put := func(cells []string) {
		for i, cell := range cells {
			p.put(starts[i], cell)
		}
	}
	put(headings)
	p.endLine()
	for i, l := range lines {
		put(l.Cells)
		if room > 0 {
			p.put(barStart, strings.Repeat(bar, max(1, int(math.Round(room*s.Flows[i].Bits/max(s.Flows[0].Bits, 1))))))
		}
		if name := s.Flows[i].GroupName; name != "" && nameWidth > 0 {
			p.put(barStart+int(room)+gap, clip(name, nameWidth))
		}
		p.endLine()
	}
	writeNotice(out, s.notice())
	return out.Flush()
}

// table leaves out the columns that would say the same in every row.
func (s *Sample) table() ([]string, []Line) {
	var severalBridges, hasVLANs bool
	for i := range s.Flows {
		severalBridges = severalBridges || s.Flows[i].Bridge != s.Flows[0].Bridge
		hasVLANs = hasVLANs || s.Flows[i].VLAN != 0
	}
	row := func(bridge, vlan, group, port, packets, bits, spared string) []string {
		var cells notes
		cells.addIf(severalBridges, bridge)
		cells.addIf(hasVLANs, vlan)
		cells = append(cells, group, port, fmt.Sprintf("%6s", packets), fmt.Sprintf("%6s", bits))
		cells.addIf(len(s.Observed) > 0, fmt.Sprintf("%11s", spared))
		return cells
	}
	lines := make([]Line, len(s.Flows))
	for i, f := range s.Flows {
		lines[i].Cells = row(Text(f.Bridge), strconv.Itoa(int(f.VLAN)), f.Group.String(), Text(f.Port), rateText(f.Packets), rateText(f.Bits), rateText(f.WouldSpare))
	}
	return row("BRIDGE", "VLAN", "GROUP", "PORT", "PKT/S", "BIT/S", "WOULD SPARE"), lines
}

// nameWidth is that of the widest name, within the room. Names come last, so that the columns keep their places.
func (s *Sample) nameWidth(room int) (width int) {
	for i := range s.Flows {
		width = max(width, textWidth(s.Flows[i].GroupName))
	}
	return min(width, room)
}

// rateText writes three digits and a decimal prefix, such as 8.42M.
func rateText(rate float64) string {
	prefixes := []string{"", "k", "M", "G", "T"}
	for ; rate >= 999.5 && len(prefixes) > 1; prefixes = prefixes[1:] {
		rate /= 1000
	}
	decimals := 0
	switch {
	case prefixes[0] == "" && (rate == math.Trunc(rate) || rate >= 9.95):
	case prefixes[0] != "" && rate < 9.995:
		decimals = 2
	case rate < 99.95:
		decimals = 1
	}
	return strconv.FormatFloat(rate, 'f', decimals, 64) + prefixes[0]
}
