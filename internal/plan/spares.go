package plan

import (
	"net/netip"

	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// Arrival is a stream as it enters the bridge, by a port or from the box.
type Arrival struct {
	Port          int
	VLAN          uint16
	Group, Source netip.Addr
}

// Spares returns the ports that would get a stream with snooping off, and that the plan keeps it from.
func (b *Bridge) Spares(a Arrival) (spared []int) {
	s, from := b.stream(a.Group, a.Source, a.VLAN), b.ports[a.Port]
	if _, flooded := s.Flooded(); flooded || from == nil {
		return nil
	}
	for index, to := range b.ports {
		if index == b.topology.Index || !floodsTo(from.topology, to.topology, a.Port == b.topology.Index) {
			continue
		}
		p := b.streamPort(to, a.VLAN, a.Group)
		p.State, _ = b.Engine.LookupPort(snoop.PortID(index), a.VLAN, wire.FamilyOf(a.Group))
		if s.Judge(&p).Unwanted() {
			spared = append(spared, index)
		}
	}
	return spared
}

// floodsTo applies the ports' flags as the bridge does when it floods.
func floodsTo(from, to *ports.Port, fromBox bool) bool {
	return (from != to || to.Hairpin) && (!from.Isolated || !to.Isolated) && !to.ProxyARP && (fromBox || !to.NoMulticastFlood)
}

// Unwanted picks out the causes that are snoopd's own choice.
func (c Cause) Unwanted() bool { return c == SourceFiltered || c >= Denied && c <= NoListener }
