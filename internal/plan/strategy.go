// Package plan decides what the kernel should hold for a bridge, and why.
package plan

import (
	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
)

// Witness names something that would notice if flooded groups crossed the
// bridge under the broadcast MAC. It is empty if nothing would.
func Witness(link *ports.Bridge, firewall string, filtered func(port int) bool) string {
	if firewall != "" {
		return firewall
	}
	if filtered(link.Index) {
		return "a tc filter on " + link.Name
	}
	for i := range link.Ports {
		switch p := &link.Ports[i]; {
		case p.NoMulticastFlood:
			return "mcast_flood off on " + p.Name
		case p.NoBroadcastFlood:
			return "bcast_flood off on " + p.Name
		case p.ProxyARP:
			return "proxy_arp on " + p.Name
		case filtered(p.Index):
			return "a tc filter on " + p.Name
		}
	}
	return ""
}

// Closure is what a port's flags kept from it before snoopd came. The kernel's
// own snooping sends a port its groups whatever they say.
func Closure(p *ports.Port, snoopedBefore bool) bpf.Closure {
	switch {
	case !p.ProxyARP && !p.NoMulticastFlood:
		return bpf.ClosedToNone
	case snoopedBefore:
		return bpf.ClosedToFloods
	case p.ProxyARP:
		return bpf.ClosedToAll
	}
	return bpf.ClosedToPorts
}

// RelayClosure is a Closure as it bears on relayed control frames.
func RelayClosure(c bpf.Closure) snoop.Closure {
	return [...]snoop.Closure{bpf.ClosedToPorts: snoop.ClosedToPorts, bpf.ClosedToAll: snoop.ClosedToAll}[c]
}
