package doctor

import (
	"net/netip"
	"slices"

	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

type hostKey struct {
	Domain
	port snoop.PortID
	mac  wire.MAC
}

// host is what one listener does in all its groups.
type host struct {
	address netip.Addr
	version wire.Version
	// Of the groups that can be pruned: those in which it speaks an old version, has
	// missed a query, is kept alive, and names no source though it should.
	old, silent, kept, sourceless []netip.Addr
	answers                       bool
}

type groupKey struct {
	vlan  uint16
	group netip.Addr
}

// company is what all the listeners of a group do.
type company struct {
	// newest is the newest version on each port.
	newest            map[snoop.PortID]wire.Version
	answered, filters bool
}

// checkListeners returns how many groups each port has joined, as limits count them.
func (x *examination) checkListeners() map[snoop.PortID]int {
	hosts, joined := map[hostKey]*host{}, map[snoop.PortID]int{}
	for m := range x.Engine.BorrowMemberships() {
		d, settings := Domain{m.VLAN, wire.FamilyOf(m.Group)}, x.config.Engine.For(m.VLAN)
		pruned := !settings.Floods(m.Group)
		if pruned && (!m.Static || len(m.Listeners) > 0) {
			x.streams[d] = x.streams[d] || !m.Group.IsLinkLocalMulticast()
			joined[m.Port]++
		}
		sourceSpecific := slices.ContainsFunc(settings.SSM, func(p netip.Prefix) bool { return p.Contains(m.Group) })
		for _, l := range m.Listeners {
			key := hostKey{d, m.Port, l.MAC}
			h := hosts[key]
			if h == nil {
				h = &host{address: l.Address, version: l.Version}
				hosts[key] = h
			}
			if h.address.Less(l.Address) {
				h.address = l.Address
			}
			// Nobody keeps a listener alive on the network of a capture.
			kept := l.KeptAlive && x.capture == nil
			// An observer cannot try whether a listener that never answers is alive.
			silent := l.Silent && (l.Answered || !x.Observing) || l.KeptAlive
			h.version, h.answers = min(h.version, l.Version), h.answers || !silent
			if pruned {
				h.old = appendIf(h.old, m.Group, l.Version < x.spokenVersion(d))
				h.silent = appendIf(h.silent, m.Group, silent && !kept)
				h.kept = appendIf(h.kept, m.Group, kept)
				h.sourceless = appendIf(h.sourceless, m.Group, sourceSpecific && l.Mode == snoop.Exclude)
			}
		}
	}
	x.judgeHosts(hosts)
	return joined
}

func appendIf(groups []netip.Addr, group netip.Addr, condition bool) []netip.Addr {
	if condition {
		return append(groups, group)
	}
	return groups
}

// spokenVersion is the newest that hosts may use, since they follow the oldest querier.
func (x *examination) spokenVersion(d Domain) wire.Version {
	version := wire.IGMPv3
	for i := range x.queriers[d] {
		version = min(version, x.queriers[d][i].Version)
	}
	return version
}

// findCompany is a second pass, so that a large healthy table costs no memory.
func (x *examination) findCompany(hosts map[hostKey]*host) map[groupKey]*company {
	groups := map[groupKey]*company{}
	for key, h := range hosts {
		for _, group := range slices.Concat(h.old, h.silent) {
			groups[groupKey{key.VLAN, group}] = &company{newest: map[snoop.PortID]wire.Version{}}
		}
	}
	if len(groups) == 0 {
		return nil
	}
	for m := range x.Engine.BorrowMemberships() {
		if c := groups[groupKey{m.VLAN, m.Group}]; c != nil {
			port := x.portKey(m.Port)
			for _, l := range m.Listeners {
				c.newest[port] = max(c.newest[port], l.Version)
				c.answered, c.filters = c.answered || !l.Silent, c.filters || len(l.Sources) > 0
			}
		}
	}
	return groups
}

// portKey is the same for listeners that may share a port. A capture does not show which do.
func (x *examination) portKey(port snoop.PortID) snoop.PortID {
	if x.capture != nil {
		return 0
	}
	return port
}

func (x *examination) judgeHosts(hosts map[hostKey]*host) {
	groups := x.findCompany(hosts)
	// A switch on the way to a router keeps answers to itself, and a sticky port needs none.
	mayBeSilent := map[hostKey]bool{}
	for p := range x.Engine.Ports() {
		if p.Router && x.capture == nil || p.Policy.Sticky {
			mayBeSilent[hostKey{Domain: Domain{p.VLAN, p.Family}, port: p.Port}] = true
		}
	}
	for key, h := range hosts {
		report := func(f Finding) {
			who := h.address.String()
			if !h.address.IsValid() || h.address.IsUnspecified() {
				who = key.mac.String()
			}
			f.Summary = x.named(who, key.port) + " " + f.Summary
			x.add(key.port, key.Domain, f)
		}
		heldBack := slices.DeleteFunc(slices.Clone(h.old), func(g netip.Addr) bool {
			c := groups[groupKey{key.VLAN, g}]
			return !c.filters && c.newest[x.portKey(key.port)] <= h.version
		})
		if len(heldBack) > 0 {
			report(oldHost(Problem, heldBack, h.version, key.Family))
		} else if len(h.old) > 0 && h.version == wire.IGMPv1 {
			report(oldHost(Note, h.old, h.version, key.Family))
		}
		// In a capture, older hosts may hear each other, and then one answers for all.
		suppressed := x.capture != nil && h.version != wire.IGMPv3 &&
			slices.ContainsFunc(h.silent, func(g netip.Addr) bool { return groups[groupKey{key.VLAN, g}].answered })
		// IGMPv1 has no other way to leave.
		excused := suppressed || h.version == wire.IGMPv1 || mayBeSilent[hostKey{Domain: key.Domain, port: key.port}]
		if len(h.silent) > 0 && !h.answers && !excused {
			report(silentHost(h.silent))
		}
		if len(h.kept) > 0 {
			report(keptHost(h, key.Domain, x.Place(key.port, 0).Port == x.Name))
		}
		if len(h.sourceless) > 0 {
			report(sourcelessHost(h.sourceless))
		}
	}
}
