// Package sorted sorts short lists of numbers. slices.Sort would add 13 kB to the small build for each type.
package sorted

import (
	"maps"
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
