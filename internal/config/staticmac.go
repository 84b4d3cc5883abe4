package config

import (
	"errors"
	"net"
	"slices"

	"github.com/snoopd/snoopd/pkg/wire"
)

// MulticastMAC reads an address that a static entry may name. Its error follows the quoted text in a sentence.
func MulticastMAC(text string) (mac wire.MAC, err error) {
	raw, err := net.ParseMAC(text)
	if err != nil || len(raw) != len(mac) {
		return mac, mustBe("a multicast MAC address, such as 01:0c:cd:01:00:01")
	}
	switch mac = wire.MAC(raw); {
	case mac[0]&1 == 0:
		return mac, errors.New("is a unicast MAC address; a multicast one begins with an odd byte, as in 01:0c:cd:01:00:01")
	case mac == wire.MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}:
		return mac, errors.New("is the broadcast address, which always goes to every port")
	case [3]byte(raw) == [3]byte{0x01, 0x00, 0x5e} && mac[3] < 0x80, [2]byte(raw) == [2]byte{0x33, 0x33}:
		return mac, errors.New("belongs to IP multicast, which the bridge forwards by its group; name the group instead")
	case [5]byte(raw) == [5]byte{0x01, 0x80, 0xc2} && mac[5] < 0x10:
		return mac, errors.New("is reserved for a single link (IEEE 802.1D); the bridge's group_fwd_mask decides about it")
	}
	return mac, nil
}

func (b *Bridge) addStaticMAC(s *section, r *staticRule) error {
	switch {
	case r.Group.IsValid():
		return s.conflict([]string{"mac"}, "a static entry takes a group or a mac, not both")
	case len(r.Sources) > 0:
		return s.conflict([]string{"sources"}, "an entry for a MAC address has no sources")
	case len(r.patterns) == 0:
		return s.conflict([]string{"ports"}, "a static MAC address needs at least one port")
	}
	b.staticMACs = append(b.staticMACs, *r)
	return nil
}

// HasStaticMACs reports whether any static entry names a MAC address.
func (b *Bridge) HasStaticMACs() bool { return len(b.staticMACs) > 0 }

// StaticMACs returns the addresses that static entries send to a port in one VLAN, in the file's order.
func (b *Bridge) StaticMACs(portName string, vlan uint16) (macs []wire.MAC) {
	matches := func(pattern string) bool { return b.matches(pattern, portName) }
	for i := range b.staticMACs {
		if r := &b.staticMACs[i]; inVLANs(r.vlans, vlan) && slices.ContainsFunc(r.patterns, matches) && !slices.Contains(macs, r.mac) {
			macs = append(macs, r.mac)
		}
	}
	return macs
}
