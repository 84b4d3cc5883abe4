package plan

import (
	"slices"
	"time"

	"github.com/snoopd/snoopd/internal/sorted"
	"github.com/snoopd/snoopd/pkg/ports"
)

const (
	// maxChosenVLANs is the most VLANs that a port can have for each to count as in use.
	maxChosenVLANs = 64
	// VLANs in which only stations were seen come into use so many at a time, to spread their first queries.
	useBatch = 16
	usePause = 100 * time.Millisecond
)

// usage tells the VLANs in use from those that a trunk merely allows. The others
// have no state, timer or query: the kernel knows no querier there, and floods.
type usage struct {
	used     map[uint16]bool
	usedGrew bool
	waiting  []uint16
	nextUse  time.Time
}

// InUse reports whether snoopd snoops in a VLAN.
func (b *Bridge) InUse(vlan uint16) bool { return b.vlans[vlan] != nil }

// VLANs returns those in use, in no order.
func (b *Bridge) VLANs(yield func(uint16) bool) {
	for id := range b.vlans {
		if !yield(id) {
			return
		}
	}
}

// HasTrunk reports whether some VLANs come into use only when something is seen in them.
func (b *Bridge) HasTrunk() bool {
	return slices.ContainsFunc(b.topology.Ports, func(p ports.Port) bool { return IsTrunk(&p) })
}

// IsTrunk reports whether a port has too many VLANs for each to count as in use.
func IsTrunk(p *ports.Port) bool { return len(p.VLANs) > maxChosenVLANs }

// Use is for VLANs with a control frame, an entry or a router port. The kernel may be pruning there.
func (b *Bridge) Use(now time.Time, vlans []uint16) {
	for _, id := range vlans {
		b.use(id)
	}
	if b.usedGrew {
		b.review(now, false)
	}
}

// UseSoon is for a VLAN in which a station was seen.
func (b *Bridge) UseSoon(now time.Time, vlan uint16) {
	if !b.used[vlan] && !slices.Contains(b.waiting, vlan) {
		if b.waiting = append(b.waiting, vlan); b.nextUse.Before(now) {
			b.nextUse = now
		}
	}
}

func (b *Bridge) useWaiting(now time.Time) {
	if n := min(len(b.waiting), useBatch); n > 0 && !now.Before(b.nextUse) {
		b.Use(now, b.waiting[:n])
		b.waiting, b.nextUse = b.waiting[n:], now.Add(usePause)
	}
}

func (b *Bridge) use(vlan uint16) {
	if !b.used[vlan] {
		b.used[vlan], b.usedGrew = true, true
	}
}

// findUsed takes up the VLANs that somebody chose: for this port, for the box or in the configuration.
func (b *Bridge) findUsed(p *ports.Port) {
	vlans := b.vlansOf(p)
	if !IsTrunk(p) {
		for _, v := range vlans {
			b.use(v.ID)
		}
		return
	}
	chosen := append(b.config.NamedVLANs(), b.pvidOf(p))
	for _, iface := range b.topology.Interfaces {
		chosen = append(chosen, iface.VLAN)
	}
	for _, id := range chosen {
		if _, member := FindVLAN(vlans, id); member {
			b.use(id)
		}
	}
}

// pvidOf returns 0 if there is none.
func (b *Bridge) pvidOf(p *ports.Port) uint16 {
	for _, v := range b.vlansOf(p) {
		if v.PVID {
			return v.ID
		}
	}
	return 0
}

// usedVLANsOf returns them in order. It goes through the shorter of the two lists.
func (b *Bridge) usedVLANsOf(p *ports.Port) (used []ports.VLAN) {
	vlans := b.vlansOf(p)
	if !IsTrunk(p) || len(vlans) <= len(b.used) {
		return slices.DeleteFunc(slices.Clone(vlans), func(v ports.VLAN) bool { return !b.used[v.ID] })
	}
	used = make([]ports.VLAN, 0, len(b.used))
	for _, id := range sorted.Keys(b.used) {
		if v, member := FindVLAN(vlans, id); member {
			used = append(used, v)
		}
	}
	return used
}
