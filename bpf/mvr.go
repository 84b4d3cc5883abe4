package bpf

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/snoopd/snoopd/internal/sorted"
)

// MaxCopies is the most copies that are made of a frame for other VLANs.
const MaxCopies = 128

// Copy is one that a port sends, in a VLAN, of a group from another. The port's Rule for that VLAN holds for it too.
type Copy struct {
	Port   int
	VLAN   uint16
	Tagged bool
	// Include passes only Sources, which are sorted. Otherwise all but Sources pass.
	Include bool
	Sources []netip.Addr
}

// Passes reports whether a source's packets are copied.
func (c *Copy) Passes(source netip.Addr) bool {
	return written{sources: c.Sources}.lists(source) == c.Include
}

// SetCopies says who gets copies of a group that enters a bridge in a port's SourceVLAN.
// They go past the bridge, with or without the lease. Any beyond MaxCopies are ignored.
// After an error, some may be missing, but none of the earlier ones is left.
func (p *Programs) SetCopies(bridge int, group netip.Addr, copies []Copy) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	return describe(p.setCopies(Key{Port: bridge, Group: group}, copies[:min(len(copies), MaxCopies)]), "set the copies of "+group.String()+" on", bridge)
}

func (p *Programs) setCopies(id Key, copies []Copy) (err error) {
	key := groupKey(id.Port, 0, id.Group)
	var next written
	for i := range copies {
		next.sources = append(next.sources, copies[i].Sources...)
	}
	sorted.Addresses(next.sources)
	next.sources = slices.Compact(next.sources)

	// As in writeRule, each source has its old copies or its new ones after every step.
	for _, source := range next.sources {
		err = cmp.Or(err, p.writeCopies(sourceKey(key, source), copies, source))
	}
	if len(copies) > 0 {
		err = cmp.Or(err, p.writeCopies(&tcSourceKey{To: key}, copies, netip.Addr{}))
	} else {
		err = remove(p.maps.Copies, &tcSourceKey{To: key})
	}
	for _, source := range p.copied[id] {
		if !next.lists(source) {
			err = cmp.Or(err, remove(p.maps.Copies, sourceKey(key, source)))
		}
	}
	if p.copied[id] = next.sources; len(copies) == 0 {
		delete(p.copied, id)
	}
	return err
}

// writeCopies takes the zero address for the sources that nobody names.
func (p *Programs) writeCopies(key *tcSourceKey, copies []Copy, source netip.Addr) error {
	var value tcCopies
	n := 0
	for i := range copies {
		if c := &copies[i]; c.Passes(source) {
			value.Port[n], value.Vlan[n] = uint32(c.Port), c.VLAN
			if c.Tagged {
				value.Vlan[n] |= uint16(tcCopyConstantCOPY_TAGGED)
			}
			n++
		}
	}
	if put(p.maps.Copies, key, value) == nil {
		return nil
	}
	// A full trie refuses even a replacement on older kernels, and the old entry may name a port that is closed now.
	return cmp.Or(remove(p.maps.Copies, key), put(p.maps.Copies, key, value))
}

func (p *Programs) removeCopies(bridge int) (err error) {
	for id := range p.copied {
		if id.Port == bridge {
			err = cmp.Or(err, p.setCopies(id, nil))
		}
	}
	return err
}
