package config

import (
	"net/netip"
	"slices"
	"sort"

	"github.com/snoopd/snoopd/internal/sorted"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// PortSettings are a port's limits over all its VLANs. Zero is unset.
type PortSettings struct {
	MaxGroups      int
	MaxMessageRate int // control messages a second
}

// portRule is one port entry.
type portRule struct {
	pattern  string
	vlans    []uint16 // none stands for all
	settings PortSettings
	policy   snoop.Policy
	given    map[string]bool // the keys that the entry sets
}

// staticRule is one static entry.
type staticRule struct {
	snoop.StaticGroup
	mac      wire.MAC // in the place of the group
	patterns []string
	vlans    []uint16 // none stands for all
}

// Port returns the limits of a port, or of the box under the bridge's own name.
func (b *Bridge) Port(name string) PortSettings {
	var s PortSettings
	for i := range b.ports {
		if r := &b.ports[i]; len(r.vlans) == 0 && b.matches(r.pattern, name) {
			override(&s.MaxGroups, r.settings.MaxGroups, r.given["max_groups"])
			override(&s.MaxMessageRate, r.settings.MaxMessageRate, r.given["max_message_rate"])
		}
	}
	return s
}

// Policy returns what holds for a port in one VLAN. Of the entries that match,
// the later wins, key by key.
func (b *Bridge) Policy(portName string, vlan uint16) snoop.Policy {
	var p snoop.Policy
	for i := range b.ports {
		r := &b.ports[i]
		if !inVLANs(r.vlans, vlan) || !b.matches(r.pattern, portName) {
			continue
		}
		override(&p.Router, r.policy.Router, r.given["router"])
		override(&p.Allow, r.policy.Allow, r.given["allow"])
		override(&p.Deny, r.policy.Deny, r.given["deny"])
		override(&p.FastLeave, r.policy.FastLeave, r.given["fast_leave"])
		override(&p.Sticky, r.policy.Sticky, r.given["sticky"])
		override(&p.MaxVLANGroups, r.settings.MaxGroups, r.given["max_groups"] && len(r.vlans) > 0)
	}
	p.Static = b.staticGroups(portName, vlan)
	return p
}

// staticGroups returns each group once, in order, with the sources of all its entries.
func (b *Bridge) staticGroups(portName string, vlan uint16) []snoop.StaticGroup {
	var groups []snoop.StaticGroup
	index := map[netip.Addr]int{}
	matches := func(pattern string) bool { return b.matches(pattern, portName) }
	for _, r := range b.static {
		if !inVLANs(r.vlans, vlan) || !slices.ContainsFunc(r.patterns, matches) {
			continue
		}
		switch i, seen := index[r.Group]; {
		case !seen:
			index[r.Group] = len(groups)
			groups = append(groups, snoop.StaticGroup{Group: r.Group, Sources: slices.Clone(r.Sources)})
		case len(r.Sources) == 0 || len(groups[i].Sources) == 0:
			groups[i].Sources = nil
		default:
			groups[i].Sources = append(groups[i].Sources, r.Sources...)
		}
	}
	for i := range groups {
		sorted.Addresses(groups[i].Sources)
		groups[i].Sources = slices.Compact(groups[i].Sources)
	}
	sort.Slice(groups, func(i, j int) bool { return groups[i].Group.Less(groups[j].Group) })
	return groups
}

// matches keeps globs off the box, so that "*" with router = "never" does not
// silence the box's own router.
func (b *Bridge) matches(pattern, portName string) bool {
	if pattern == portName {
		return true
	}
	matched, _ := matchGlob(pattern, portName) // patterns were checked when read
	return matched && portName != b.Name
}

func inVLANs(vlans []uint16, vlan uint16) bool {
	return len(vlans) == 0 || slices.Contains(vlans, vlan)
}

func override[T any](field *T, value T, given bool) {
	if given {
		*field = value
	}
}
