package daemon

// Count is a counter that the daemon keeps beside the engine's. Those of the
// whole bridge stand under its own index.
type Count struct {
	Port  int
	Name  string
	Value uint64
}

type counter uint8

const (
	dropSocketFull counter = iota
	dropRateLimit
	dropNotInVLAN
	dropLocked
	dropSendFailed
	leaseLapses
	netlinkOverruns
	settingsRepaired
	entriesRestored
	counterCount
)

var counterNames = [counterCount]string{
	dropSocketFull:   "drop_socket_full",
	dropRateLimit:    "drop_rate_limit",
	dropNotInVLAN:    "drop_vlan_or_stp",
	dropLocked:       "drop_locked_port",
	dropSendFailed:   "drop_send_failed",
	leaseLapses:      "lease_lapses",
	netlinkOverruns:  "netlink_overruns",
	settingsRepaired: "settings_repaired",
	entriesRestored:  "entries_restored",
}

func (p *port) count(c counter, n uint64) { p.counters[c] += n }

func (b *bridge) counts() []Count {
	var counts []Count
	for _, p := range b.ports {
		p.count(dropSendFailed, p.failed.Swap(0))
		for c, value := range p.counters {
			if value > 0 {
				counts = append(counts, Count{p.index, counterNames[c], value})
			}
		}
	}
	return counts
}
