package snoop

import (
	"net/netip"
	"slices"

	"github.com/snoopd/snoopd/internal/sorted"
)

// filter is a set of sources: those listed, or all others. The zero filter
// passes nothing. Its list is sorted and never changed, so it can be shared.
type filter struct {
	mode    FilterMode
	sources []netip.Addr
}

var everySource = filter{mode: Exclude}

func only(sources []netip.Addr) filter   { return filter{Include, sources} }
func allBut(sources []netip.Addr) filter { return filter{Exclude, sources} }

func (f filter) empty() bool { return f.mode == Include && len(f.sources) == 0 }

func (f filter) passes(source netip.Addr) bool {
	return listed(f.sources, source) == (f.mode == Include)
}

func (f filter) equal(g filter) bool { return f.mode == g.mode && slices.Equal(f.sources, g.sources) }

func (f filter) union(g filter) filter {
	return f.combine(g, func(a, b bool) bool { return a || b })
}

func (f filter) intersect(g filter) filter {
	return f.combine(g, func(a, b bool) bool { return a && b })
}

func (f filter) without(g filter) filter {
	return f.combine(g, func(a, b bool) bool { return a && !b })
}

// differences returns the sources that just one of two filters of the same mode passes.
func (f filter) differences(g filter) []netip.Addr {
	return f.combine(g, func(a, b bool) bool { return a != b }).sources
}

// combine returns, with a list of its own, the filter that passes a source
// when op holds for what f and g do with it.
func (f filter) combine(g filter, op func(a, b bool) bool) filter {
	var result filter
	unlisted := op(f.mode == Exclude, g.mode == Exclude)
	if unlisted {
		result.mode = Exclude
	}
	for a, b := f.sources, g.sources; len(a) > 0 || len(b) > 0; {
		inA := len(b) == 0 || len(a) > 0 && !b[0].Less(a[0])
		inB := len(a) == 0 || len(b) > 0 && !a[0].Less(b[0])
		var source netip.Addr
		if inA {
			source, a = a[0], a[1:]
		}
		if inB {
			source, b = b[0], b[1:]
		}
		if op(inA == (f.mode == Include), inB == (g.mode == Include)) != unlisted {
			result.sources = append(result.sources, source)
		}
	}
	return result
}

func listed(sorted []netip.Addr, a netip.Addr) bool {
	_, found := slices.BinarySearchFunc(sorted, a, netip.Addr.Compare)
	return found
}

// sortedSet appends the sources to the empty buffer, sorted and each once.
func sortedSet(buffer, sources []netip.Addr) []netip.Addr {
	buffer = append(buffer, sources...)
	sorted.Addresses(buffer)
	return slices.Compact(buffer)
}
