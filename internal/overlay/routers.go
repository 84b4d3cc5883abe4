package overlay

import (
	"net/netip"
	"slices"
	"time"

	"github.com/snoopd/snoopd/internal/agreed"
	"github.com/snoopd/snoopd/pkg/wire"
)

// The bridge's engine decides who is a router. This file only remembers behind which end each address was heard.

const maxSightings = 8 * agreed.MaxEvidence

type routers struct {
	addresses []netip.Addr
	sightings []sighting
}

type sighting struct {
	address     netip.Addr
	mac         wire.MAC
	end         *end
	first, last time.Time
	// copied tells that only a snoopd has used the address there.
	copied bool
}

func (s *Segment) noteRouter(from *end, m *wire.Message) {
	pim := func(r wire.Record) bool { return r.Group == agreed.AllPIMRouters[m.Family] }
	switch m.Type {
	case wire.Query, wire.Hello, wire.Advertisement, wire.DVMRPProbe:
	case wire.Report:
		if m.Group != agreed.AllPIMRouters[m.Family] && !slices.ContainsFunc(m.Records, pim) {
			return
		}
	default:
		return
	}
	s.sight(m.Source, m.SourceMAC, from, m.ECN != 0 && m.Label == agreed.LabelCopy)
}

func (s *Segment) sight(address netip.Addr, mac wire.MAC, from *end, copied bool) {
	family := wire.FamilyOf(address)
	f := &s.families[family]
	// Many share 0.0.0.0, and one that has fallen silent must not live on the others' evidence.
	f.sightings = slices.DeleteFunc(f.sightings, func(old sighting) bool {
		return old.address == address && s.now.Sub(old.last) > s.life(family)
	})
	switch i := slices.IndexFunc(f.sightings, func(old sighting) bool { return old.address == address && old.end == from }); {
	case i >= 0:
		f.sightings[i].mac, f.sightings[i].last = mac, s.now
		f.sightings[i].copied = f.sightings[i].copied && copied
	case len(f.sightings) < maxSightings || f.forgetSighting():
		f.sightings = append(f.sightings, sighting{address, mac, from, s.now, s.now, copied})
	default:
		f.sightings[0] = sighting{address, mac, s.anywhere, s.now, s.now, false}
	}
	s.routersDue = true
}

// moveRouters follows a station that migrates, since a router may not speak again for minutes.
func (s *Segment) moveRouters(mac wire.MAC, to *end) {
	for _, family := range families {
		for _, old := range slices.Clone(s.families[family].sightings) {
			if old.mac == mac && old.end != to {
				s.sight(old.address, mac, to, old.copied)
			}
		}
	}
}

// forgetRoutersAt leaves those of an end that has gone unseen, so that they count as anywhere.
func (s *Segment) forgetRoutersAt(gone *end) {
	for _, family := range families {
		f := &s.families[family]
		f.sightings = slices.DeleteFunc(f.sightings, func(old sighting) bool { return old.end == gone })
	}
}

// forgetSighting drops one that bears on nothing, if there is one.
func (f *routers) forgetSighting() bool {
	i := slices.IndexFunc(f.sightings, func(old sighting) bool { return !slices.Contains(f.addresses, old.address) || old.isDeclared() })
	if i >= 0 {
		f.sightings = slices.Delete(f.sightings, i, i+1)
	}
	return i >= 0
}

// isDeclared reports whether the end's snoopd has spoken since, and so has said whether it needs every group.
func (t *sighting) isDeclared() bool {
	return !t.end.families[wire.FamilyOf(t.address)].helloAt.Before(t.first)
}

// SetRouters gives the addresses of the routers that the bridge knows behind the VXLAN port. The zero address is one that could be anywhere.
func (s *Segment) SetRouters(now time.Time, family wire.Family, addresses []netip.Addr) {
	s.now, s.families[family].addresses, s.routersDue = now, addresses, false
	s.review(family)
}

// RoutersDue reports whether something was heard that SetRouters should follow.
func (s *Segment) RoutersDue() bool { return s.routersDue }

func (s *Segment) hasRouter(e *end, family wire.Family) bool {
	f := &s.families[family]
	for _, address := range f.addresses {
		seen := false
		for i := range f.sightings {
			t := &f.sightings[i]
			if t.address == address && t.end == e && !t.isDeclared() {
				return true
			}
			// A snoopd that copies a querier and has no router port has heard it from the overlay too.
			seen = seen || t.address == address && (!t.copied || t.end.families[family].declared)
		}
		if e == s.anywhere && (!seen || len(f.addresses) >= agreed.MaxEvidence) {
			return true
		}
	}
	return false
}
