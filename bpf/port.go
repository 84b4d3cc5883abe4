package bpf

import (
	"cmp"
	"time"
)

// PortConfig describes a bridge port, or the bridge device itself.
type PortConfig struct {
	// Bridge is the ifindex of the bridge.
	Bridge        int
	VLANFiltering bool
	// VLANProtocol is the bridge's: 0x8100, which zero also means, or 0x88a8.
	VLANProtocol uint16
	PVID         uint16
	// Transparent leaves reports, leaves, specific queries and MRD to the bridge.
	Transparent bool
	// MaxMessageRate bounds the general queries, PIM Hellos and DVMRP probes
	// that enter the bridge in a second. Zero is no limit.
	MaxMessageRate int
}

const protocol8021Q = 0x8100

// port is what the maps hold for one device.
type port struct {
	vlanFiltering bool
	guards        map[uint16]struct{}
	scopes        map[scopeID]*scope
}

func (p *Programs) port(ifindex int) *port {
	state := p.ports[ifindex]
	if state == nil {
		state = &port{guards: make(map[uint16]struct{}), scopes: make(map[scopeID]*scope)}
		p.ports[ifindex] = state
	}
	return state
}

// SetPort describes a device to the programs. Until then they neither hide,
// flood nor narrow its frames.
func (p *Programs) SetPort(ifindex int, config PortConfig) error {
	p.mu.Lock()
	defer p.mu.Unlock()

	value := tcPort{
		Bridge:        uint32(config.Bridge),
		VlanProtocol:  config.VLANProtocol,
		Pvid:          config.PVID,
		VlanFiltering: config.VLANFiltering,
		Transparent:   config.Transparent,
	}
	if config.MaxMessageRate > 0 {
		value.MessageGap = uint32(time.Second / time.Duration(config.MaxMessageRate))
	}
	if value.VlanProtocol == 0 {
		value.VlanProtocol = protocol8021Q
	}
	if state := p.port(ifindex); state.vlanFiltering != config.VLANFiltering {
		state.vlanFiltering = config.VLANFiltering
		p.gates.use(ifindex, tcGateGATE_VLANS, config.VLANFiltering)
	}
	err := cmp.Or(p.writeGates(), put(p.maps.Ports, new(uint32(ifindex)), value), p.forgetPassed())
	return describe(err, "configure", ifindex)
}

// RemovePort forgets a device with its rules and guards.
func (p *Programs) RemovePort(ifindex int) error {
	p.mu.Lock()
	defer p.mu.Unlock()

	state := p.ports[ifindex]
	if state == nil {
		return nil
	}
	err := remove(p.maps.Ports, new(uint32(ifindex)))
	for vlan := range state.guards {
		err = cmp.Or(err, setMember(p.maps.Guards, vlanKey(ifindex, vlan), false))
	}
	for _, s := range state.scopes {
		err = cmp.Or(err, p.clearScope(s))
	}
	if state.vlanFiltering {
		p.gates.use(ifindex, tcGateGATE_VLANS, false)
	}
	delete(p.ports, ifindex)
	return describe(cmp.Or(err, p.writeGates()), "forget", ifindex)
}

// SetGuard says whether general queries, PIM Hellos and DVMRP probes that come
// from a device in a VLAN are kept from the bridge.
func (p *Programs) SetGuard(ifindex int, vlan uint16, on bool) error {
	p.mu.Lock()
	defer p.mu.Unlock()

	var guarded bool
	if state := p.ports[ifindex]; state != nil {
		_, guarded = state.guards[vlan]
	}
	if guarded == on {
		return nil
	}
	if err := setMember(p.maps.Guards, vlanKey(ifindex, vlan), on); err != nil {
		return describe(err, "set the router guard of", ifindex)
	}
	if on {
		p.port(ifindex).guards[vlan] = struct{}{}
	} else {
		delete(p.port(ifindex).guards, vlan)
	}
	return nil
}
