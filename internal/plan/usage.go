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
	return slices.ContainsFunc(b.topology.Ports, func(p ports.Port) bool { return len(p.VLANs) > maxChosenVLANs })
}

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
	named := b.config.NamedVLANs()
	for _, iface := range b.topology.Interfaces {
		named = append(named, iface.VLAN)
	}
	sorted.Numbers(named)
	for _, v := range b.vlansOf(p) {
		if _, chosen := slices.BinarySearch(named, v.ID); chosen || v.PVID || len(p.VLANs) <= maxChosenVLANs {
			b.use(v.ID)
		}
	}
}
