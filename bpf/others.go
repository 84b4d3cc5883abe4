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
	p.with(ifindex, func(s *port) bool { s.doubts++; return true })
}

// listAll returns the programs and filters on one side of a device, however they are attached.
func (p *Programs) listAll(ifindex int, d direction) ([]uint32, error) {
	programs, _ := tcx{}.list(ifindex, d)
	var doubts int
	if p.with(ifindex, func(s *port) bool { doubts = s.doubts; return doubts > 0 && *s.noneAt(d) == doubts }) != nil {
		return programs, nil
	}
	filters, err := clsact{}.list(ifindex, d)
	// A shaper's filters mind a disguise, though not a lent MAC.
	if err == nil && d == egress && p.with(ifindex, func(s *port) bool { return s.hasDisguised }) != nil {
		var shaping []filter
		if shaping, err = listFilters(ifindex, rootQdisc); len(shaping) > 0 {
			filters = append(filters, 0)
		}
	}
	if len(filters) == 0 && err == nil {
		p.with(ifindex, func(s *port) bool { *s.noneAt(d) = doubts; return true })
	}
	return append(programs, filters...), err
}
