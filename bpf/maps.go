package bpf

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/pkg/wire"
)

// familyOf numbers the families as the programs and package wire both do.
func familyOf(addr netip.Addr) uint8 { return uint8(wire.FamilyOf(addr)) }

func addressField(addr netip.Addr) (field [16]byte) {
	if addr.Is4() {
		*(*[4]byte)(field[:]) = addr.As4()
		return field
	}
	return addr.As16()
}

func vlanKey(ifindex int, vlan uint16) tcGroupKey {
	return tcGroupKey{Bits: uint32(tcKeyBitsBITS_VLAN), Ifindex: uint32(ifindex), Vlan: vlan}
}

func familyKey(ifindex int, vlan uint16, family uint8) tcGroupKey {
	key := vlanKey(ifindex, vlan)
	key.Bits, key.Family = uint32(tcKeyBitsBITS_FAMILY), family
	return key
}

func groupKey(ifindex int, vlan uint16, group netip.Addr) tcGroupKey {
	key := familyKey(ifindex, vlan, familyOf(group))
	key.Bits, key.Group = uint32(tcKeyBitsBITS_GROUP), addressField(group)
	return key
}

func prefixKey(ifindex int, vlan uint16, prefix netip.Prefix) tcGroupKey {
	key := groupKey(ifindex, vlan, prefix.Masked().Addr())
	key.Bits = uint32(tcKeyBitsBITS_FAMILY) + uint32(prefix.Bits())
	return key
}

func sourceKey(to tcGroupKey, source netip.Addr) *tcSourceKey {
	to.Bits = uint32(tcKeyBitsBITS_SOURCE)
	return &tcSourceKey{To: to, Source: addressField(source)}
}

func put[K, V any](m *ebpf.Map, key *K, value V) error {
	err := m.Put(key, &value)
	if errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.E2BIG) || errors.Is(err, unix.ENOMEM) {
		return ErrFull
	}
	return err
}

// remove does not mind a missing key.
func remove[K any](m *ebpf.Map, key *K) error {
	if err := m.Delete(key); !errors.Is(err, ebpf.ErrKeyNotExist) {
		return err
	}
	return nil
}

// setMember treats m as a set.
func setMember(m *ebpf.Map, key tcGroupKey, on bool) error {
	if on {
		return put(m, &key, true)
	}
	return remove(m, &key)
}

// removeKeys removes the entries whose keys match.
func removeKeys(m *ebpf.Map, match func(*tcGroupKey) bool) error {
	// Removing the current key would send the walk back to the start.
	var key, next tcGroupKey
	err := m.NextKey(nil, &next)
	for err == nil {
		key = next
		err = m.NextKey(&key, &next)
		if match(&key) {
			if err := remove(m, &key); err != nil {
				return err
			}
		}
	}
	if errors.Is(err, ebpf.ErrKeyNotExist) {
		return nil
	}
	return err
}

// describe says what was tried, if it failed.
func describe(err error, action string, ifindex int) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s device %d: %w", action, ifindex, err)
}
