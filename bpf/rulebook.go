package bpf

import (
	"net/netip"
	"slices"
)

// written is what the maps hold of a Rule.
type written struct {
	include, unicast bool
	sources          []netip.Addr // sorted
}

func (w written) lists(source netip.Addr) bool {
	_, found := slices.BinarySearchFunc(w.sources, source, netip.Addr.Compare)
	return found
}

// ruleBook remembers the rules of a scope by group. Nearly all have one source
// at most, and those are kept without a pointer for the garbage collector to follow.
type ruleBook struct {
	briefs map[[16]byte]brief
	// longLists has the sources that a brief has no room for.
	longLists map[[16]byte][]netip.Addr
}

type brief struct {
	include, unicast, hasSource bool
	source                      [16]byte
}

func unpackAddress(a [16]byte) netip.Addr { return netip.AddrFrom16(a).Unmap() }

func (b *ruleBook) len() int { return len(b.briefs) }

func (b *ruleBook) has(group netip.Addr) bool {
	_, found := b.briefs[group.As16()]
	return found
}

// get returns the zero value for a group without a rule.
func (b *ruleBook) get(group netip.Addr) written {
	found := b.briefs[group.As16()]
	if found.hasSource {
		return written{found.include, found.unicast, []netip.Addr{unpackAddress(found.source)}}
	}
	return written{found.include, found.unicast, b.longLists[group.As16()]}
}

func (b *ruleBook) set(group netip.Addr, w written) {
	if b.briefs == nil {
		b.briefs, b.longLists = map[[16]byte]brief{}, map[[16]byte][]netip.Addr{}
	}
	key, short := group.As16(), brief{include: w.include, unicast: w.unicast}
	delete(b.longLists, key)
	if len(w.sources) == 1 && unpackAddress(w.sources[0].As16()) == w.sources[0] {
		short.hasSource, short.source = true, w.sources[0].As16()
	} else if len(w.sources) > 0 {
		b.longLists[key] = w.sources
	}
	b.briefs[key] = short
}

func (b *ruleBook) delete(group netip.Addr) {
	delete(b.briefs, group.As16())
	delete(b.longLists, group.As16())
}
