package snoop

import "github.com/snoopd/snoopd/pkg/wire"

// host is a MAC address on one port, for as long as it listens there. Routers
// that share an address, as in VRRP, are hosts on several ports.
type host struct {
	portContext *portContext
	// next is the same address on another port.
	next      *host
	rare      *hostTimes
	listeners int32
	// answersOlder tells that it has answered a query in an older version.
	answersOlder bool
}

// hostTimes are what only a host that has moved or fallen silent needs.
type hostTimes struct {
	// settledAt ends the time in which the port that it left is being asked.
	settledAt instant
	// aliveAt is its latest sign of life on this port, and elsewhereAt on another.
	aliveAt, elsewhereAt instant

	queries, lookups, probes allowance
}

func (h *host) times() *hostTimes {
	if h.rare == nil {
		h.rare = new(hostTimes)
	}
	return h.rare
}

// host returns nil unless the address listens on the port.
func (pc *portContext) host(mac wire.MAC) *host {
	h := pc.domain.hosts[mac]
	for h != nil && h.portContext != pc {
		h = h.next
	}
	return h
}

func (pc *portContext) addHost(mac wire.MAC) {
	d, h := pc.domain, pc.host(mac)
	if h == nil {
		if d.hosts == nil {
			d.hosts = map[wire.MAC]*host{}
		}
		h = &host{portContext: pc, next: d.hosts[mac]}
		d.hosts[mac] = h
	}
	h.listeners++
}

func (pc *portContext) dropHost(mac wire.MAC) {
	d, h := pc.domain, pc.host(mac)
	if h.listeners--; h.listeners > 0 {
		return
	}
	switch before := d.hosts[mac]; {
	case before != h:
		for before.next != h {
			before = before.next
		}
		before.next = h.next
	case h.next != nil:
		d.hosts[mac] = h.next
	default:
		delete(d.hosts, mac)
	}
}
