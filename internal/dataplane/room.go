package dataplane

import (
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/pkg/ports"
)

// spareDescriptors are for the programs, readings, state files and clients, and for ports yet to come.
const spareDescriptors = 192

// CheckRoom fails if a further bridge would take descriptors that the claimed
// ones need, even to be handed back. Each has a lock, and a socket for each device.
func (k *Linux) CheckRoom(topology *ports.Bridge) error {
	needed := spareDescriptors + 2 + len(topology.Ports)
	for _, b := range k.claimed {
		needed += 1 + max(b.expected, len(b.ports), len(b.overheard))
	}
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) == nil && uint64(needed) > limit.Cur {
		return fmt.Errorf("the limit of %d open files leaves no room for it; raise that, with LimitNOFILE or ulimit -n", limit.Cur)
	}
	return nil
}
