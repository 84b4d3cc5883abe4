package snoop

import (
	"net/netip"
	"slices"

	"github.com/snoopd/snoopd/pkg/wire"
)

// This file keeps a stream for a while after its last leave. The membership ends
// as ever, and frees its place under the limits. What was left stays in the
// port's entry, and the reporter speaks for it.

// maxDelayedLeaves bounds the streams that a zapping viewer piles up on a port, in one VLAN and family.
const maxDelayedLeaves = 4

// delayedLeave is a listener that has gone. Its filter is what is kept, until it expires.
type delayedLeave = groupListener

// delayed returns nil if no leave of the group is held back.
func (m *membership) delayed() *delayedLeave {
	for i := range m.portContext.leaves {
		if leave := &m.portContext.leaves[i]; leave.group == m.group {
			return leave
		}
	}
	return nil
}

// kept returns what the port gets only because a leave is held back.
func (m *membership) kept() filter {
	if leave := m.delayed(); leave != nil {
		return leave.filter()
	}
	return filter{}
}

// delaysLeaves is false on the ports that get the reporter's own joins. Two
// engines would hold back each other's leaves there, in turn and for ever.
func (pc *portContext) delaysLeaves(group netip.Addr) bool {
	d := pc.domain
	return d.settings.LeaveDelay > 0 && d.pruning && !pc.router && !pc.overlay && !d.settings.Floods(group) && !d.engine.stopping
}

// hearDelaying is hearRecord under a LeaveDelay.
func (pc *portContext) hearDelaying(message *wire.Message, record wire.Record) verdict {
	if !pc.delaysLeaves(record.Group) || !pc.hasMember(record.Group) {
		return pc.hearRecord(message, record)
	}
	m := pc.member(record.Group)
	host := listener{mac: message.SourceMAC, address: pack(message.Source), version: message.Version}
	named := givenUp(record)
	var had filter // a repeated leave gives up nothing
	if l := m.find(&host); l != nil {
		had = l.filter()
	} else if !m.left {
		had = m.wanted(nil)
	}

	outcome := pc.hearRecord(message, record)
	if outcome != learned {
		return outcome
	}
	if named.empty() {
		if m.kept().without(m.listenersWant()).empty() {
			m.dropDelayed()
		}
		return outcome
	}
	gone := had.intersect(named)
	for i := range m.listeners {
		// An older listener may have left without a word.
		if l := &m.listeners[i]; l.version == wire.IGMPv3 {
			gone = gone.without(l.filter())
		}
	}
	if host.setFilter(gone); !gone.empty() {
		m.delay(host)
	}
	if named.intersect(m.kept()).empty() {
		return outcome
	}
	return withheld
}

// givenUp returns the sources that a record leaves, if it joins none.
func givenUp(record wire.Record) filter {
	switch {
	case record.Type == wire.BlockOldSources:
		return only(sortedSet(nil, record.Sources))
	case record.Type == wire.ChangeToInclude && len(record.Sources) == 0:
		return everySource
	}
	return filter{}
}

// delay keeps what a listener has left, at the expense of the port's oldest such stream.
func (m *membership) delay(gone listener) {
	pc := m.portContext
	if both := gone.filter().union(m.kept()); len(both.sources) <= maxSources {
		gone.setFilter(both)
	}
	gone.expires = m.now().add(pc.domain.settings.LeaveDelay)
	if m.dropDelayed(); len(pc.leaves) == maxDelayedLeaves {
		pc.passOnLeave()
	}
	pc.leaves = append(pc.leaves, delayedLeave{m.group, gone})
	m.cell.touch()
	pc.schedule()
}

func (m *membership) dropDelayed() {
	pc := m.portContext
	for i := range pc.leaves {
		if pc.leaves[i].group == m.group {
			pc.leaves = append(pc.leaves[:i:i], pc.leaves[i+1:]...)
			m.cell.touch()
			return
		}
	}
}

// resumeDelayed begins a delay afresh, since a checkpoint has no timers.
func (pc *portContext) resumeDelayed(gl groupListener) {
	if pc.delaysLeaves(gl.group) && !gl.filter().empty() && pc.policy.Permits(&pc.domain.settings, gl.group) {
		pc.membership(gl.group).delay(gl.listener)
	}
}

// nextLeave returns when the oldest delay ends.
func (pc *portContext) nextLeave() instant {
	if len(pc.leaves) == 0 {
		return stopped
	}
	return pc.leaves[0].expires
}

// endDelaysBy cuts the delays short, and ends those that are over.
func (pc *portContext) endDelaysBy(deadline instant) {
	if len(pc.leaves) == 0 {
		return
	}
	for i := range pc.leaves {
		pc.leaves[i].expires = min(pc.leaves[i].expires, deadline)
	}
	pc.runDelays()
	pc.schedule()
}

func (pc *portContext) runDelays() {
	for pc.nextLeave().due(pc.domain.engine.now) {
		pc.passOnLeave()
	}
}

// passOnLeave ends the oldest delay. The reporter leaves for itself, but a
// router that tracks hosts also has to hear the one whose join was relayed.
func (pc *portContext) passOnLeave() {
	d, leave := pc.domain, pc.leaves[0]
	m := pc.member(leave.group)
	m.dropDelayed()

	message := wire.Message{Type: wire.Report, Family: d.family, Version: leave.version, SourceMAC: leave.mac, Source: d.unpack(leave.address)}
	switch rest, older := leave.filter().without(m.listenersWant()), leave.version != wire.IGMPv3; {
	case d.settings.Reports == ReportsProxy, pc.registers(m.group), rest.empty(), older && d.settings.maps(m.group):
		return
	case !older && rest.mode == Include:
		message.Records = []wire.Record{{Type: wire.BlockOldSources, Group: m.group, Sources: rest.sources}}
		message.Records = packRecords(message.Records, d.family, d.mtu)[0]
	case m.find(&leave.listener) != nil:
		return // it is back, for some sources
	case older:
		message.Type, message.Group = wire.Leave, m.group
	default:
		message.Records = []wire.Record{{Type: wire.ChangeToInclude, Group: m.group}}
	}
	data, err := message.Append(nil)
	if err != nil {
		return // only a damaged checkpoint gets here
	}
	frame, targets := Frame{VLAN: d.vlan, Data: data}, d.reportTargets(true)
	pc.relay(frame, d.portContexts, func(to *portContext) bool { return to.port.Local || slices.Contains(targets, to) && to.takes(&message) })
	d.deferChange(&message, pc, frame)
}
