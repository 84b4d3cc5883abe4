package snoop

import (
	"net/netip"
	"slices"

	"github.com/snoopd/snoopd/pkg/wire"
)

// MVR is multicast VLAN registration: one VLAN carries some groups for the listeners of others.
// Their memberships stay in their own VLANs, and copying the streams is left to the caller.
// Their reports are not relayed. The engine reports for them in the source VLAN instead, as one host.
type MVR struct {
	// SourceVLAN is zero while it is off.
	SourceVLAN uint16
	Groups     []netip.Prefix
	// ReceiverVLANs are those that may join. None stands for all.
	ReceiverVLANs []uint16
}

// Receives reports whether a VLAN's listeners may join groups of the source VLAN.
func (m *MVR) Receives(vlan uint16) bool {
	return m.SourceVLAN != 0 && vlan != 0 && vlan != m.SourceVLAN && (len(m.ReceiverVLANs) == 0 || slices.Contains(m.ReceiverVLANs, vlan))
}

// Registers reports whether a VLAN's listeners get a group from the source VLAN. Groups
// of the link and of either VLAN's flood list serve discovery, and so never cross.
func (c *Config) Registers(vlan uint16, group netip.Addr) bool {
	if !c.MVR.Receives(vlan) || !covers(c.MVR.Groups, group) || group.IsLinkLocalMulticast() || group.IsInterfaceLocalMulticast() {
		return false
	}
	own, source := c.For(vlan), c.For(c.MVR.SourceVLAN)
	return !own.Floods(group) && !source.Floods(group)
}

// registers leaves out the box, which can join in the source VLAN itself, and may be routing the group into it.
func (pc *portContext) registers(group netip.Addr) bool {
	return !pc.port.Local && pc.domain.engine.config.Registers(pc.domain.vlan, group)
}

// report tells the reporters of its own VLAN and of the source VLAN what a membership wants of each.
func (m *membership) report() {
	d, mvr := m.portContext.domain, &m.portContext.domain.engine.config.MVR
	var registered filter
	if m.portContext.registers(m.group) {
		registered = m.announced().union(m.portContext.statics[m.group]).union(m.kept())
		d.reporter.setPart(m, filter{}, false)
	} else {
		d.reporter.update(m)
	}
	if mvr.Receives(d.vlan) {
		if source := d.engine.domains[domainKey{mvr.SourceVLAN, d.family}]; source != nil {
			source.reporter.setPart(m, registered, false)
		}
	}
}

// addReceivers adds what the chosen memberships of other VLANs want of this one.
func (d *domain) addReceivers(merged map[netip.Addr]filter, chosen func(*membership) bool) {
	for group, g := range d.reporter.groups {
		held := len(d.engine.bench.held)
		for _, part := range g.parts {
			if part.from.domain != d && chosen(part.from.member(group)) {
				merged[group] = merged[group].union(part.filter)
			}
		}
		d.engine.bench.packAfter(held)
	}
}

// gatherReceivers has a source VLAN that is new, or whose reporter has started afresh, hear of the other VLANs' memberships.
func (d *domain) gatherReceivers() {
	if mvr := &d.engine.config.MVR; mvr.SourceVLAN != 0 && mvr.SourceVLAN == d.vlan {
		for pc := range d.engine.allPortContexts() {
			pc.touchAll()
		}
	}
}

// configureMVR follows a change of the configuration.
func (d *domain) configureMVR(before *MVR) {
	mvr := &d.engine.config.MVR
	d.gatherReceivers()
	if before.SourceVLAN == mvr.SourceVLAN && slices.Equal(before.Groups, mvr.Groups) && slices.Equal(before.ReceiverVLANs, mvr.ReceiverVLANs) {
		return
	}
	for _, g := range d.reporter.groups {
		for _, part := range slices.Clone(g.parts) {
			if from := part.from.domain.vlan; from != d.vlan && (d.vlan != mvr.SourceVLAN || !mvr.Receives(from)) {
				d.reporter.setPart(part.from.member(g.group), filter{}, false)
			}
		}
		d.engine.bench.tidy()
	}
	for _, pc := range d.portContexts {
		pc.touchAll()
	}
	if before.Receives(d.vlan) {
		d.askSoon() // its own routers have not heard of the groups that were registered
	}
}

// receiversSource stands in for 0.0.0.0 on the source VLAN's reports to the box: igmpproxy
// tells the interface by a report's source, and ignores its own address.
func (d *domain) receiversSource(to *portContext) (netip.Addr, bool) {
	if !to.port.Local || d.family != wire.IPv4 || !d.address.IsValid() || d.vlan == 0 || d.vlan != d.engine.config.MVR.SourceVLAN {
		return netip.Addr{}, false
	}
	// The last address of a network is its broadcast address.
	if next := d.address.Next(); covers(d.networks, next.Next()) {
		return next, true
	}
	return d.address.Prev(), true
}
