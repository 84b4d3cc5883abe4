package bpf

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"
)

// Tunnel is a VLAN of a port with vlan_tunnel, and its tunnel ID.
type Tunnel struct {
	VLAN uint16
	ID   uint32
	// Snooped hides the VLAN's control frames, and lets frames with MarkTunnel out.
	Snooped bool
}

// tunnelTable is what the maps may hold for a port. After an error it has more, and is in doubt.
type tunnelTable struct {
	tunnels []Tunnel
	inDoubt bool
}

// SetTunnels gives the programs a port's tunnel IDs. With PortConfig.VLANTunnel,
// the port's packet sockets get each untagged control frame a second time, tagged with its VLAN.
func (p *Programs) SetTunnels(ifindex int, tunnels []Tunnel) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	return describe(p.setTunnels(ifindex, tunnels), "list the tunnels of", ifindex)
}

func (p *Programs) setTunnels(ifindex int, tunnels []Tunnel) (err error) {
	state := p.port(ifindex)
	known := state.tunnels
	if !known.inDoubt && slices.Equal(known.tunnels, tunnels) {
		return nil
	}
	// Tunnels that stay are left alone: a write would wipe an aim.
	const isKnown, isWanted = 1, 2
	status := map[Tunnel]uint8{}
	for _, t := range tunnels {
		status[t] = isWanted
	}
	key := func(number uint32) *tcTunnelKey {
		return &tcTunnelKey{Bits: uint32(tcKeyBitsBITS_TUNNEL), Ifindex: uint32(ifindex), Number: number}
	}
	for _, t := range known.tunnels {
		if status[t] == 0 {
			err = cmp.Or(err, remove(p.maps.TunnelAims, key(uint32(t.VLAN))), remove(p.maps.TunnelVlans, key(t.ID)))
		} else if !known.inDoubt {
			status[t] |= isKnown
		}
	}
	for _, t := range tunnels {
		if status[t]&isKnown != 0 {
			continue
		}
		if err = cmp.Or(err, put(p.maps.TunnelVlans, key(t.ID), t.VLAN)); t.Snooped {
			err = cmp.Or(err, put(p.maps.TunnelAims, key(uint32(t.VLAN)), tcTunnelAim{}))
		}
	}
	if state.tunnels = (tunnelTable{slices.Clone(tunnels), err != nil}); err != nil {
		for _, t := range known.tunnels {
			if status[t] == 0 {
				state.tunnels.tunnels = append(state.tunnels.tunnels, t)
			}
		}
	}
	return cmp.Or(err, p.forgetPassed())
}

// Aim returns a frame that, sent with MarkTunnel and a VLAN's tag, directs the
// VLAN's next frames to one remote end. The local address may be left out.
func Aim(id uint32, remote, local netip.Addr) []byte {
	// The Ethernet type is for local experiments. A struct tunnel_aim follows.
	const flagsAt, idAt, remoteAt, localAt, size, flagIPv6 = 14, 18, 22, 46, 62, 1
	frame := make([]byte, size)
	frame[12], frame[13] = 0x88, 0xb5
	binary.NativeEndian.PutUint32(frame[idAt:], id)
	putAddress := func(at int, addr netip.Addr) {
		field := addressField(addr)
		if copy(frame[at:], field[:]); addr.Is4() {
			binary.NativeEndian.PutUint32(frame[at:], binary.BigEndian.Uint32(field[:]))
		}
	}
	if putAddress(remoteAt, remote); remote.Is6() {
		binary.NativeEndian.PutUint32(frame[flagsAt:], flagIPv6)
	}
	if local.BitLen() == remote.BitLen() {
		putAddress(localAt, local)
	}
	return frame
}
