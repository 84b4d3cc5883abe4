package bpf

import (
	"math/rand/v2"
	"net/netip"

	"github.com/snoopd/snoopd/pkg/wire"
)

// lookupFlags mirror those by which the programs skip their map lookups.
type lookupFlags struct {
	wanted, written tcLookupFlags
	// users counts the reasons to keep a flag set, as ports can share a slot.
	users map[portFlag]int
}

type portFlag struct {
	slot int
	flag tcLookupFlag
}

func rulesFlag(family uint8) tcLookupFlag {
	if family == uint8(wire.IPv6) {
		return tcLookupFlagLOOKUP_RULES_IPV6
	}
	return tcLookupFlagLOOKUP_RULES_IPV4
}

// use adds a reason to keep a port's flag set, or takes one away.
func (f *lookupFlags) use(ifindex int, flag tcLookupFlag, on bool) {
	if f.users == nil {
		f.users = make(map[portFlag]int)
	}
	key := portFlag{int(uint32(ifindex) % uint32(tcLimitPORT_SLOTS)), flag}
	if on {
		f.users[key]++
	} else {
		f.users[key]--
	}
	f.set(key.slot, flag, f.users[key] > 0)
}

func (f *lookupFlags) set(slot int, flag tcLookupFlag, on bool) {
	f.wanted.Port[slot] &^= uint16(flag)
	if on {
		f.wanted.Port[slot] |= uint16(flag)
	}
}

// floodFlags has a bit for each family, by the second byte of a group.
type floodFlags [256]uint8

func (f *floodFlags) setPrefix(prefix netip.Prefix) {
	first := int(addressField(prefix.Masked().Addr())[1])
	freeBits := min(max(16-prefix.Bits(), 0), 8)
	for i := range 1 << freeBits {
		f[first+i] |= 1 << familyOf(prefix.Addr())
	}
}

func (f *floodFlags) setAll() {
	f.setPrefix(netip.PrefixFrom(netip.IPv4Unspecified(), 0))
	f.setPrefix(netip.PrefixFrom(netip.IPv6Unspecified(), 0))
}

func (f *floodFlags) merge(other *floodFlags) {
	for i, families := range other {
		f[i] |= families
	}
}

// forgetPassed makes the programs look each flow up again. It must follow the change that calls for it.
func (p *Programs) forgetPassed() error {
	p.flags.wanted.Epoch = rand.Uint64()
	return p.writeFlags()
}

// writeFlags makes a system call only if a flag has changed.
func (p *Programs) writeFlags() error {
	if p.flags.wanted == p.flags.written {
		return nil
	}
	if err := put(p.flagMap, new(uint32), p.flags.wanted); err != nil {
		return err
	}
	p.flags.written = p.flags.wanted
	return nil
}
