package snoop

import "github.com/snoopd/snoopd/pkg/wire"

// host is a MAC address on one link, for as long as it listens there. Routers
// that share an address, as in VRRP, are hosts on several links.
type host struct {
	link *link
	// next is the same address on another link.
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
	// aliveAt is its latest sign of life on this link, and elsewhereAt on another.
	aliveAt, elsewhereAt instant

	queries, lookups, probes allowance
}

func (h *host) times() *hostTimes {
	if h.rare == nil {
		h.rare = new(hostTimes)
	}
	return h.rare
}

// host returns nil unless the address listens on the link.
func (l *link) host(mac wire.MAC) *host {
	h := l.domain.hosts[mac]
	for h != nil && h.link != l {
		h = h.next
	}
	return h
}

func (l *link) addHost(mac wire.MAC) {
	d, h := l.domain, l.host(mac)
	if h == nil {
		if d.hosts == nil {
			d.hosts = map[wire.MAC]*host{}
		}
		h = &host{link: l, next: d.hosts[mac]}
		d.hosts[mac] = h
	}
	h.listeners++
}

func (l *link) dropHost(mac wire.MAC) {
	d, h := l.domain, l.host(mac)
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
