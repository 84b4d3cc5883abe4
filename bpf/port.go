package bpf

import (
	"cmp"
	"slices"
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
	// TrueMACs keeps the programs from flooding a frame by lending it the broadcast
	// MAC. The bridge must then send every port everything, and each be members-only.
	TrueMACs bool
	// MulticastToUnicast is the port's flag. Once no Rule holds, the copies that
	// the bridge then makes are dropped if the frame has just left as multicast.
	MulticastToUnicast bool
	// Closure holds with or without the lease.
	Closure Closure
	// GroupForwardMask has a bit for each MAC 01:80:c2:00:00:0x that the bridge forwards from the device.
	GroupForwardMask uint16
	Chip             Chip
	Overlay          Overlay
	// SourceVLAN, unless zero, is the VLAN whose frames from this device are copied as SetCopies says.
	SourceVLAN uint16
	// CopiesNeedRules stops those copies when no Rule holds any more.
	CopiesNeedRules bool
	// Isolated is the port's flag. No copy passes between two such ports.
	Isolated bool
	// VLANTunnel is the port's flag; see SetTunnels.
	VLANTunnel bool
	// MTU, unless zero, bounds the copies that the port sends.
	MTU int
	// Mailbox, unless zero, is that of a ports.Mailroom's socket, which then gets the device's control frames.
	Mailbox int
	// BareMTU, for the bridge device, is the largest MTU of a port that is Bare or may yet be added, up to
	// MaxBareMTU. What is sent with MarkKernelOnly is padded beyond it.
	BareMTU int

	// The rest has no effect before Linux 6.6.

	// Disguise floods a frame by hiding from the bridge that it is IP, in place of lending
	// it the broadcast MAC. A firewall and neigh_suppress then do not know it for IP either.
	Disguise bool
	// Checked tells, by family, that br_netfilter would drop a damaged packet and trim a padded one. The same is done before a Disguise.
	Checked [2]bool
	// Bare lets a port go without its egress hook while that has nothing to do. All of the
	// bridge's devices must Disguise, the driver must not mind that, and the port must get no copies.
	Bare bool
}

// MaxBareMTU leaves room for jumbo frames.
const MaxBareMTU = 9216

// Overlay says which frames follow the entries in a VXLAN port's own MDB.
type Overlay uint8

// The uses of those entries.
const (
	NoOverlay      Overlay = iota // all, as without the programs
	SkippedOverlay                // none
	// PrunedOverlay is for the bridge's data alone, except the flood list, and only under the lease.
	PrunedOverlay
)

// Closure is the IP multicast that a port is not to send. The bridge heeds a
// port's flood flags only when it floods, not when it sends to a router port.
type Closure uint8

// The closures.
const (
	ClosedToNone Closure = iota
	// ClosedToFloods, on a members-only port, passes the flood list only where the port has a Rule, or from the box.
	ClosedToFloods
	// ClosedToPorts passes only what the box itself sends.
	ClosedToPorts
	ClosedToAll
)

// VLANDevice is the tag of a VLAN device on a port.
type VLANDevice struct {
	// Protocol is 0x8100 or 0x88a8.
	Protocol uint16
	VLAN     uint16
}

const protocol8021Q = 0x8100

// port is what the maps hold for one device.
type port struct {
	bareness
	filterNews
	vlanFiltering bool
	trueMACs      bool
	overlay       bool
	toUnicast     bool
	feeds         bool
	vlanTunnel    bool
	tunnels       tunnelTable
	vlanDevices   []VLANDevice
	guards        map[uint16]struct{}
	shutMACs      map[tcMacKey]bool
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

// update changes a device's state under the lock, if it has any.
func (p *Programs) update(ifindex int, change func(*port)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if s := p.ports[ifindex]; s != nil {
		change(s)
	}
}

// holds is false for a device without state.
func (p *Programs) holds(ifindex int, condition func(*port) bool) (held bool) {
	p.update(ifindex, func(s *port) { held = condition(s) })
	return held
}

// SetPort describes a device to the programs. Until then they neither hide,
// flood nor narrow its frames.
func (p *Programs) SetPort(ifindex int, config PortConfig) error {
	if _, can := p.attacher.(tcx); !can {
		// Traffic shapers delete clsact qdiscs, and without the bridge device's hook the box would get nothing disguised.
		config.Disguise, config.Bare = false, false
	}
	return describe(cmp.Or(p.setPort(ifindex, config), p.cover(ifindex)), "configure", ifindex)
}

func (p *Programs) setPort(ifindex int, config PortConfig) error {
	p.mu.Lock()
	defer p.mu.Unlock()

	value := tcPort{
		Bridge:        uint32(config.Bridge),
		VlanProtocol:  config.VLANProtocol,
		Pvid:          config.PVID,
		VlanFiltering: config.VLANFiltering,
		Transparent:   config.Transparent,
		GroupFwdMask:  config.GroupForwardMask,
		TrueMacs:      config.TrueMACs,
		Closure:       uint8(config.Closure),
		Chip:          config.Chip.flags(),
		Overlay:       uint8(config.Overlay),
		Tunnel:        config.VLANTunnel,
		Mailbox:       uint32(config.Mailbox),
		Disguises:     config.Disguise,
		Checked:       config.Checked,
		BareMtu:       uint16(config.BareMTU),
	}
	value.SourceVlan, value.CopiesNeedRules, value.Isolated, value.Mtu = config.SourceVLAN, config.CopiesNeedRules, config.Isolated, uint32(config.MTU)
	if config.MaxMessageRate > 0 {
		value.MessageGap = uint32(time.Second / time.Duration(config.MaxMessageRate))
	}
	if value.VlanProtocol == 0 {
		value.VlanProtocol = protocol8021Q
	}
	p.setPortFlags(ifindex, config)
	return cmp.Or(p.writeFlags(), put(p.maps.Ports, new(uint32(ifindex)), value), p.forgetPassed())
}

func (p *Programs) setPortFlags(ifindex int, config PortConfig) {
	set := func(held *bool, flag tcLookupFlag, on bool) {
		if *held != on {
			*held = on
			p.flags.use(ifindex, flag, on)
		}
	}
	state := p.port(ifindex)
	state.bridge, state.disguises, state.mayBeBare = config.Bridge, config.Disguise, config.Bare
	if config.Disguise && !state.hasDisguised {
		state.hasDisguised, state.noneAtOut = true, 0
	}
	set(&state.vlanFiltering, tcLookupFlagLOOKUP_VLANS, config.VLANFiltering)
	set(&state.feeds, tcLookupFlagLOOKUP_COPIES, config.SourceVLAN != 0)
	set(&state.vlanTunnel, tcLookupFlagLOOKUP_TUNNEL, config.VLANTunnel)
	set(&state.toUnicast, tcLookupFlagLOOKUP_REPEATS, config.MulticastToUnicast)
	set(&state.overlay, tcLookupFlagLOOKUP_OVERLAY, config.Overlay != NoOverlay)
	set(&state.trueMACs, tcLookupFlagLOOKUP_TRUE_MACS, config.TrueMACs || config.Closure != ClosedToNone)
}

// SetVLANDevices names the VLAN devices on a port. Their frames never cross the
// bridge, and the programs leave them alone.
func (p *Programs) SetVLANDevices(ifindex int, devices []VLANDevice) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	return describe(p.setVLANDevices(ifindex, devices), "list the VLAN devices on", ifindex)
}

func (p *Programs) setVLANDevices(ifindex int, devices []VLANDevice) (err error) {
	state := p.port(ifindex)
	known := state.vlanDevices
	if slices.Equal(known, devices) {
		return nil
	}
	for _, device := range slices.Concat(devices, known) {
		var protocol uint8
		if device.Protocol != protocol8021Q {
			protocol = 1
		}
		err = cmp.Or(err, setMember(p.maps.VlanDevices, familyKey(ifindex, device.VLAN, protocol), slices.Contains(devices, device)))
	}
	if state.vlanDevices = slices.Clone(devices); err != nil {
		state.vlanDevices = append(state.vlanDevices, append(known, VLANDevice{})...) // so that the next call writes all again
	}
	return err
}

// RemovePort forgets a device with its rules and guards.
func (p *Programs) RemovePort(ifindex int) error {
	p.leaveHooks(ifindex)
	p.mu.Lock()
	defer p.mu.Unlock()

	state := p.ports[ifindex]
	if state == nil {
		return nil
	}
	err := cmp.Or(remove(p.maps.Ports, new(uint32(ifindex))), p.setVLANDevices(ifindex, nil), p.setTunnels(ifindex, nil), p.setShutMACs(ifindex, nil))
	for vlan := range state.guards {
		err = cmp.Or(err, setMember(p.maps.Guards, guardKey(ifindex, vlan), false))
	}
	for _, s := range state.scopes {
		err = cmp.Or(err, p.clearScope(s))
	}
	p.setPortFlags(ifindex, PortConfig{})
	delete(p.ports, ifindex)
	return describe(cmp.Or(err, p.writeFlags()), "forget", ifindex)
}

// EveryVLAN makes one guard stand for those of all VLANs. It is set and cleared apart from them.
const EveryVLAN uint16 = 0xffff

func guardKey(ifindex int, vlan uint16) tcGroupKey {
	if vlan == EveryVLAN {
		const deviceBits = 32
		return tcGroupKey{Bits: deviceBits, Ifindex: uint32(ifindex)}
	}
	return vlanKey(ifindex, vlan)
}

// SetGuard says whether general queries, PIM Hellos and DVMRP probes that come
// from a device in a VLAN, or in [EveryVLAN], are kept from the bridge.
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
	if err := setMember(p.maps.Guards, guardKey(ifindex, vlan), on); err != nil {
		return describe(err, "set the router guard of", ifindex)
	}
	if on {
		p.port(ifindex).guards[vlan] = struct{}{}
	} else {
		delete(p.port(ifindex).guards, vlan)
	}
	return nil
}
