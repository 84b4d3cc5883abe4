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
	needed := spareDescriptors + len(k.claimed) + k.Devices() + 2 + len(topology.Ports)
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) == nil && uint64(needed) > limit.Cur {
		return fmt.Errorf("the limit of %d open files leaves no room for it; raise that, with LimitNOFILE or ulimit -n", limit.Cur)
	}
	return nil
}

// Devices counts the claimed bridges and their ports.
func (k *Linux) Devices() (count int) {
	for _, b := range k.claimed {
		count += max(b.expected, len(b.ports), len(b.overheard))
	}
	return count
}
