package bpf

// filterNews spares the look at a device's tc filters, which takes far longer than that at its TCX programs.
type filterNews struct {
	// doubts counts the calls of DoubtFilters, and noneAt is that count when a side was last found without filters.
	doubts              int
	noneAtIn, noneAtOut int
}

func (n *filterNews) noneAt(d direction) *int {
	if d == egress {
		return &n.noneAtOut
	}
	return &n.noneAtIn
}

// DoubtFilters tells that a device may have a new tc filter. After the first call for
// a device, Shared and ReviewEgress rely on this: where they have found none, they look no more.
func (p *Programs) DoubtFilters(ifindex int) {
	p.update(ifindex, func(s *port) { s.doubts++ })
}

// listAll returns the programs and filters on one side of a device, however they are attached.
func (p *Programs) listAll(ifindex int, d direction) ([]uint32, error) {
	programs, _ := tcx{}.list(ifindex, d)
	var news filterNews
	if p.update(ifindex, func(s *port) { news = s.filterNews }); news.doubts > 0 && *news.noneAt(d) == news.doubts {
		return programs, nil
	}
	filters, err := clsact{}.list(ifindex, d)
	// A shaper's filters mind a disguise, though not a lent MAC.
	if err == nil && d == egress && p.holds(ifindex, func(s *port) bool { return s.hasDisguised }) {
		var shaping []filter
		if shaping, err = listFilters(ifindex, rootQdisc); len(shaping) > 0 {
			filters = append(filters, 0)
		}
	}
	if len(filters) == 0 && err == nil {
		p.update(ifindex, func(s *port) { *s.noneAt(d) = news.doubts })
	}
	return append(programs, filters...), err
}
