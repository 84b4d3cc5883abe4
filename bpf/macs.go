package bpf

import (
	"cmp"
	"encoding/binary"

	"github.com/snoopd/snoopd/pkg/wire"
)

// MACKey is one multicast MAC address on one port. VLAN is zero on a bridge without VLAN filtering.
type MACKey struct {
	Port int
	VLAN uint16
	MAC  wire.MAC
}

// SetShutMACs names the addresses to which a port sends no frames from other ports, IP aside, for as
// long as rules hold. A frame that leaves untagged counts as in the PVID. The keys' Port is ignored.
func (p *Programs) SetShutMACs(ifindex int, keys []MACKey) error {
	p.mu.Lock()
	err := cmp.Or(p.setShutMACs(ifindex, keys), p.writeFlags())
	p.mu.Unlock()
	return describe(cmp.Or(err, p.cover(ifindex)), "list the MAC addresses kept from", ifindex)
}

func (p *Programs) setShutMACs(ifindex int, keys []MACKey) (err error) {
	state := p.port(ifindex)
	if len(keys)+len(state.shutMACs) == 0 {
		return nil
	}
	before := state.shutMACs
	state.shutMACs = make(map[tcMacKey]bool, len(keys))
	for _, k := range keys {
		key := tcMacKey{
			Bits: uint32(tcKeyBitsBITS_MAC), Ifindex: uint32(ifindex), Vlan: uint32(k.VLAN),
			Head: binary.BigEndian.Uint32(k.MAC[:]), Tail: uint32(binary.BigEndian.Uint16(k.MAC[4:])),
		}
		if !before[key] && err == nil {
			err = p.maps.ShutMacs.Put(&key, new(true))
		}
		if before[key] || err == nil {
			state.shutMACs[key] = true
		}
	}
	for key := range before {
		if state.shutMACs[key] {
			continue
		}
		if failed := p.maps.ShutMacs.Delete(&key); failed != nil {
			state.shutMACs[key], err = true, failed
		}
	}
	if on := len(state.shutMACs) > 0; on != (len(before) > 0) {
		p.flags.use(ifindex, tcLookupFlagLOOKUP_MACS, on)
	}
	return err
}
