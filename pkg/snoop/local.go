package snoop

import (
	"net/netip"
	"slices"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

// SetLocalGroups gives the groups, of both families, that the box itself has
// joined in a VLAN. They are memberships of the Local port for as long as they
// are listed, whatever a firewall does to queries and reports. Call it at the
// start and whenever the list changes.
func (e *Engine) SetLocalGroups(now time.Time, vlan uint16, groups []netip.Addr) {
	e.Advance(now)
	before, after := e.localGroups[vlan], sortedSet(nil, groups)
	if e.localGroups[vlan] = after; len(after) == 0 {
		delete(e.localGroups, vlan)
	}
	// Only changes count: the list may be older than a leave that was heard.
	for _, group := range only(before).differences(only(after)) {
		switch d := e.domains[domainKey{vlan, wire.FamilyOf(group)}]; {
		case d == nil || d.local == nil:
		case listed(after, group):
			d.local.assume(group)
		case d.local.hasMember(group):
			d.local.member(group).unlist()
		}
	}
}

func (d *domain) joinedLocally(group netip.Addr) bool {
	return listed(d.engine.localGroups[d.vlan], group) && !d.settings.Floods(group)
}

// assumeLocalGroups makes up for a port, or room, that was missing when a group was listed.
func (pc *portContext) assumeLocalGroups() {
	if !pc.port.Local {
		return
	}
	for _, group := range pc.domain.engine.localGroups[pc.domain.vlan] {
		if wire.FamilyOf(group) == pc.domain.family {
			pc.assume(group)
		}
	}
}

// assume gives a listed group a listener, unless a report has.
func (pc *portContext) assume(group netip.Addr) {
	d := pc.domain
	if m := pc.member(group); m != nil && len(m.listeners) > 0 {
		return
	}
	if !wire.IsGroup(group) || group.IsInterfaceLocalMulticast() || !d.joinedLocally(group) || !pc.policy.Permits(&d.settings, group) {
		return
	}
	now := d.engine.now
	pc.addWithoutReport(groupListener{group, listener{
		mac: d.mac, address: pack(d.address), version: wire.IGMPv3, mode: Exclude, traits: assumed,
		heard: now, expires: now.add(d.timers.groupMembershipInterval()),
	}})
}

// dropAssumption lets a report replace what the list, which has no sources, made of a group.
func (m *membership) dropAssumption() {
	if m.isAssumed() {
		m.dropListeners(func(*listener) bool { return true })
		m.groupTimer, m.sources = stopped, nil
	}
}

func (m *membership) isAssumed() bool { return len(m.listeners) == 1 && m.listeners[0].has(assumed) }

// hidesSources reports whether a listener may want only some sources, which are not known.
func (m *membership) hidesSources(l *listener) bool {
	return l.has(assumed) && covers(m.portContext.domain.settings.SSM, m.group)
}

// announced returns the part of what the port wants that may be reported upstream.
func (m *membership) announced() filter {
	if m.isAssumed() {
		return m.spokenFor()
	}
	return m.wanted(nil)
}

// unlist stands in for a leave that was not heard.
func (m *membership) unlist() {
	if m.dropAssumption(); slices.ContainsFunc(m.listeners, func(l listener) bool { return l.mac == m.portContext.domain.mac }) {
		m.apply(wire.ChangeToInclude, nil)
	}
	m.wake()
}
