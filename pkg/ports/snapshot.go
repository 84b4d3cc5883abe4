package ports

// snapshot returns nil unless the device is a bridge.
func (m *model) snapshot(index int) *Bridge {
	d := m.devices[index]
	if d == nil || !d.isBridge() {
		return nil
	}
	b := &Bridge{
		Index:          index,
		Name:           d.name,
		MAC:            d.mac,
		MTU:            d.mtu,
		Up:             d.up,
		NoCarrier:      d.up && !d.running,
		VLANFiltering:  d.bridge.filtering,
		VLANProtocol:   d.bridge.protocol,
		STP:            d.bridge.anySTP,
		TopologyChange: d.bridge.stp && d.bridge.topologyChange, // the flag outlasts STP
		Router:         d.bridge.router,
		Ports:          make([]Port, 0, len(m.members[index])),
	}
	if b.VLANFiltering {
		b.VLANs = d.vlans
	}
	if vlan := pvid(b.VLANs); vlan != 0 || !b.VLANFiltering {
		b.Interfaces = append(b.Interfaces, d.asInterface(vlan))
	}
	for _, i := range m.members[index] {
		switch member := m.devices[i]; {
		case member.master == index:
			b.Ports = append(b.Ports, m.asPort(member, &d.link))
		case b.VLANFiltering && member.up && member.vlan != 0 && member.vlanProtocol == b.VLANProtocol:
			b.Interfaces = append(b.Interfaces, member.asInterface(member.vlan))
		}
	}
	m.findChip(b)
	return b
}

func (m *model) asPort(d *device, master *link) Port {
	p := Port{
		Index:               d.index,
		Name:                d.name,
		Kind:                d.kind,
		MTU:                 d.mtu,
		State:               d.port.state,
		Isolated:            d.port.isolated,
		NoMulticastFlood:    d.port.noMulticastFlood,
		NoBroadcastFlood:    d.port.noBroadcastFlood,
		GroupForwardMask:    d.port.groupForwardMask | master.bridge.groupForwardMask,
		ProxyARP:            d.port.proxyARP,
		NeighborSuppression: d.port.neighborSuppression,
		ActiveSlave:         d.activeSlave,
		Hairpin:             d.port.hairpin,
		Locked:              d.port.locked,
		Learning:            d.port.learning,
		MulticastToUnicast:  d.port.unicast,
		VLANTunnel:          d.port.tunnel,
		Router:              d.port.router,
	}
	if parent := m.devices[d.parent]; parent != nil {
		p.ActiveSlave = parent.activeSlave
	}
	for _, i := range m.members[d.index] {
		upper := m.devices[i]
		p.VLANDevices = append(p.VLANDevices, Tag{Protocol: upper.vlanProtocol, VLAN: upper.vlan})
	}
	if master.bridge.filtering {
		p.VLANs = d.vlans
	}
	p.Overlays = d.overlays(&p, master.bridge.filtering)
	p.Tunnels = d.tunnels(&p, master.bridge.protocol)
	if !d.up || !d.running || !master.up {
		p.State = Disabled
	} else if master.bridge.mst && master.bridge.filtering {
		p.State = Forwarding
	}
	return p
}

func (d *device) asInterface(vlan uint16) Interface {
	i := Interface{Index: d.index, VLAN: vlan, MAC: d.mac, RoutesIPv4: d.routesIPv4, RoutesIPv6: d.routesIPv6}
	for _, a := range d.addresses {
		i.Addresses = append(i.Addresses, a.prefix)
	}
	return i
}
