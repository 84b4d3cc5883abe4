// Package sorted sorts short lists of numbers and addresses. slices.Sort would add 13 kB to the small build for each type.
package sorted

import (
	"maps"
	"net/netip"
	"slices"
	"sort"
)

// Numbers sorts in place.
func Numbers[N ~uint16 | ~uint32](numbers []N) {
	sort.Slice(numbers, func(i, j int) bool { return numbers[i] < numbers[j] }) //nolint:modernize // see above
}

// Keys returns the keys of a map in order.
func Keys[N ~uint16 | ~uint32, V any](m map[N]V) []N {
	keys := slices.Collect(maps.Keys(m))
	Numbers(keys)
	return keys
}

// Addresses sorts in place, and returns the list. It allocates only for a long one that is out of order.
func Addresses(list []netip.Addr) []netip.Addr {
	const short = 16
	for i := 1; i < len(list); i++ {
		if i >= short && list[i].Less(list[i-1]) {
			sortLong(list)
			break
		}
		for j := i; j > 0 && list[j].Less(list[j-1]); j-- {
			list[j], list[j-1] = list[j-1], list[j]
		}
	}
	return list
}

func sortLong(list []netip.Addr) {
	sort.Slice(list, func(i, j int) bool { return list[i].Less(list[j]) })
}
