package bpf

import (
	"math/rand/v2"
	"net/netip"

	"github.com/snoopd/snoopd/pkg/wire"
)

// gates mirror the flags by which the programs skip their map lookups.
type gates struct {
	wanted, written tcGates
	// users counts the reasons to hold a gate open, as ports can share a slot.
	users map[portGate]int
}

type portGate struct {
	slot int
	gate tcGate
}

func rulesGate(family uint8) tcGate {
	if family == uint8(wire.IPv6) {
		return tcGateGATE_RULES_IPV6
	}
	return tcGateGATE_RULES_IPV4
}

// use adds a reason to hold a port's gate open, or takes one away.
func (g *gates) use(ifindex int, gate tcGate, on bool) {
	if g.users == nil {
		g.users = make(map[portGate]int)
	}
	key := portGate{int(uint32(ifindex) % uint32(tcLimitPORT_SLOTS)), gate}
	if on {
		g.users[key]++
	} else {
		g.users[key]--
	}
	g.set(key.slot, gate, g.users[key] > 0)
}

func (g *gates) set(slot int, gate tcGate, open bool) {
	g.wanted.Port[slot] &^= uint8(gate)
	if open {
		g.wanted.Port[slot] |= uint8(gate)
	}
}

// floodGates has a bit for each family, by the second byte of a group.
type floodGates [256]uint8

func (g *floodGates) openPrefix(prefix netip.Prefix) {
	first := int(addressField(prefix.Masked().Addr())[1])
	freeBits := min(max(16-prefix.Bits(), 0), 8)
	for i := range 1 << freeBits {
		g[first+i] |= 1 << familyOf(prefix.Addr())
	}
}

func (g *floodGates) openAll() {
	g.openPrefix(netip.PrefixFrom(netip.IPv4Unspecified(), 0))
	g.openPrefix(netip.PrefixFrom(netip.IPv6Unspecified(), 0))
}

func (g *floodGates) merge(other *floodGates) {
	for i, open := range other {
		g[i] |= open
	}
}

// forgetPassed makes the programs look each flow up again. It must follow the change that calls for it.
func (p *Programs) forgetPassed() error {
	p.gates.wanted.Epoch = rand.Uint64()
	return p.writeGates()
}

// writeGates makes a system call only if a gate has changed.
func (p *Programs) writeGates() error {
	if p.gates.wanted == p.gates.written {
		return nil
	}
	if err := put(p.gateMap, new(uint32), p.gates.wanted); err != nil {
		return err
	}
	p.gates.written = p.gates.wanted
	return nil
}
