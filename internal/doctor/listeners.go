package doctor

import (
	"fmt"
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
	// old and silent are the groups in which it is so, of those that can be pruned.
	old, silent []netip.Addr
	answers     bool
}

type groupKey struct {
	vlan  uint16
	group netip.Addr
}

// company is what all the listeners of a group do, on whichever port.
type company struct {
	newest   wire.Version
	answered bool
}

// checkListeners returns how many groups each port has joined, as limits count them.
func (x *examination) checkListeners() map[snoop.PortID]int {
	hosts, joined := map[hostKey]*host{}, map[snoop.PortID]int{}
	groups := map[groupKey]company{}
	for m := range x.Engine.Memberships() {
		d, settings := Domain{m.VLAN, wire.FamilyOf(m.Group)}, x.config.Engine.For(m.VLAN)
		pruned := !settings.Floods(m.Group)
		if pruned && (!m.Static || len(m.Listeners) > 0) {
			x.streams[d] = x.streams[d] || !m.Group.IsLinkLocalMulticast()
			joined[m.Port]++
		}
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
			h.version, h.answers = min(h.version, l.Version), h.answers || !l.Silent
			if pruned && l.Version < x.spokenVersion(d) {
				h.old, groups[groupKey{m.VLAN, m.Group}] = append(h.old, m.Group), company{}
			}
			if pruned && l.Silent {
				h.silent, groups[groupKey{m.VLAN, m.Group}] = append(h.silent, m.Group), company{}
			}
		}
	}
	if len(groups) > 0 {
		x.findCompany(groups)
		x.judgeHosts(hosts, groups)
	}
	return joined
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
func (x *examination) findCompany(groups map[groupKey]company) {
	for m := range x.Engine.Memberships() {
		key := groupKey{m.VLAN, m.Group}
		if c, wanted := groups[key]; wanted {
			for _, l := range m.Listeners {
				c = company{max(c.newest, l.Version), c.answered || !l.Silent}
			}
			groups[key] = c
		}
	}
}

func (x *examination) judgeHosts(hosts map[hostKey]*host, groups map[groupKey]company) {
	// A switch on the way to a router keeps answers to itself, and a sticky port needs none.
	mayBeSilent := map[hostKey]bool{}
	for p := range x.Engine.Ports() {
		if p.Router && x.capture == nil || p.Policy.Sticky {
			mayBeSilent[hostKey{Domain: Domain{p.VLAN, p.Family}, port: p.Port}] = true
		}
	}
	for key, h := range hosts {
		who := x.named(h.address.String(), key.port)
		if h.address.IsUnspecified() {
			who = x.named(key.mac.String(), key.port)
		}
		if len(h.old) > 0 {
			holdsBack := slices.ContainsFunc(h.old, func(g netip.Addr) bool { return groups[groupKey{key.VLAN, g}].newest > h.version })
			x.oldHost(key, h, who, holdsBack)
		}
		// In a capture, older hosts may hear each other, and then one answers for all.
		suppressed := x.capture != nil && h.version != wire.IGMPv3 &&
			slices.ContainsFunc(h.silent, func(g netip.Addr) bool { return groups[groupKey{key.VLAN, g}].answered })
		// IGMPv1 has no other way to leave.
		excused := suppressed || h.version == wire.IGMPv1 || mayBeSilent[hostKey{Domain: key.Domain, port: key.port}]
		if len(h.silent) > 0 && !h.answers && !excused {
			x.silentHost(key, h, who)
		}
	}
}

func groupList(groups []netip.Addr) string {
	slices.SortFunc(groups, netip.Addr.Compare)
	var names []string
	for _, group := range slices.Compact(groups) {
		names = append(names, group.String())
	}
	return list(names)
}

func (x *examination) oldHost(key hostKey, h *host, who string, holdsBack bool) {
	meaning := "While it listens, routers ignore the sources that other hosts block in these groups, " +
		"and a leave on its port takes a few seconds."
	if h.version == wire.IGMPv1 {
		meaning = "IGMPv1 has no leave, so these streams run on for minutes after their last listener has gone, " +
			"and routers ignore the sources that other hosts block."
	}
	x.add(key.port, key.Domain, Finding{
		Check:    "old_host",
		Severity: problemIf(holdsBack),
		Summary:  fmt.Sprintf("%s holds %s at %s.", who, groupList(h.old), h.version.Name(key.Family)),
		Meaning:  meaning,
		Fix:      "Update the host, or stop forcing the old version on it. On Linux:",
		Commands: []string{[...]string{
			wire.IPv4: "sysctl -w net.ipv4.conf.{all,INTERFACE}.force_igmp_version=0",
			wire.IPv6: "sysctl -w net.ipv6.conf.{all,INTERFACE}.force_mld_version=0",
		}[key.Family]},
	})
}

func (x *examination) silentHost(key hostKey, h *host, who string) {
	x.add(key.port, key.Domain, Finding{
		Check:    "silent_listener",
		Severity: Problem,
		Summary:  fmt.Sprintf("%s joined %s but did not answer the last query.", who, groupList(h.silent)),
		Meaning: "Unless it answers one of the next, its streams stop a few minutes after each join. " +
			"It may be asleep or gone, or its firewall may drop queries.",
		Fix:      "Let IGMP and MLD through the host's firewall. Or have snoopd keep that port's groups until they are left:",
		Commands: []string{"[[bridge.port]]", `name = "PORT"`, "sticky = true"},
	})
}
