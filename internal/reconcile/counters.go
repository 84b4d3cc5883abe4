package reconcile

import "maps"

// Count is a counter that is kept beside the engine's. Those of the whole bridge stand under its own index.
type Count struct {
	Port  int
	Name  string
	Value uint64
}

type counter string

const (
	dropSocketFull   counter = "drop_socket_full"
	dropRateLimit    counter = "drop_rate_limit"
	dropNotInVLAN    counter = "drop_vlan_or_stp"
	dropLocked       counter = "drop_locked_port"
	dropSendFailed   counter = "drop_send_failed"
	leaseLapses      counter = "lease_lapses"
	netlinkOverruns  counter = "netlink_overruns"
	settingsRepaired counter = "settings_repaired"
	entriesRestored  counter = "entries_restored"
)

type portCounter struct {
	port int
	counter
}

func (r *Bridge) count(port int, c counter, n uint64) {
	if n > 0 {
		r.counters[portCounter{port, c}] += n
	}
}

func (r *Bridge) forgetCounters(port int) {
	maps.DeleteFunc(r.counters, func(key portCounter, _ uint64) bool { return key.port == port })
}

// Counts returns those that are not zero.
func (r *Bridge) Counts() []Count {
	for index := range r.ports {
		r.count(index, dropSendFailed, r.kernel.Unsent(index))
	}
	var counts []Count
	for key, value := range r.counters {
		counts = append(counts, Count{key.port, string(key.counter), value})
	}
	return counts
}
