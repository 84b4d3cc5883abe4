// Package memory fits limits and buffers to the RAM of the box, and gives back what the daemon no longer uses.
package memory

import (
	"sync"

	"golang.org/x/sys/unix"
)

const (
	// ample is the RAM that holds all limits and buffers in full, with room for the box's other work.
	ample = 1 << 30
	// least is the RAM of the smallest box that can run snoopd.
	least = 64 << 20
)

var total = sync.OnceValue(func() uint64 {
	var info unix.Sysinfo_t
	if unix.Sysinfo(&info) != nil {
		return ample
	}
	return uint64(info.Totalram) * uint64(info.Unit) //nolint:unconvert // it has 32 bits on some processors
})

// Share returns this box's part of a limit: all of it with 1 GB of RAM, half with 512 MB, and so on down to a sixteenth.
func Share(limit int) int { return share(limit, total()) }

// share rounds the RAM up to a power of two, since the kernel does not count what it takes itself.
func share(limit int, ram uint64) int {
	for size := uint64(ample / 2); size >= max(ram, least); size /= 2 {
		limit /= 2
	}
	return limit
}
