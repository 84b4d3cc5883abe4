package snoop

import (
	"net/netip"
	"slices"

	"github.com/snoopd/snoopd/pkg/wire"
)

// This file gives sources to the joins of hosts that are too old to name any.
// Such a listener is in INCLUDE mode, and the reporter speaks in its place.

// SSMMapping gives the sources that an IGMPv1, IGMPv2 or MLDv1 join of some groups stands for.
type SSMMapping struct {
	Groups  netip.Prefix
	Sources []netip.Addr
}

// MappedSources returns, sorted, the sources of all mappings that cover a group. A group that floods has none.
func (s *Settings) MappedSources(group netip.Addr) (sources []netip.Addr) {
	for _, mapping := range s.SSMMap {
		if mapping.Groups.Contains(group) && !s.Floods(group) {
			sources = append(sources, mapping.Sources...)
		}
	}
	sources = slices.DeleteFunc(sources, func(a netip.Addr) bool { return a.BitLen() != group.BitLen() })
	return sortedSet(sources[:0], sources)
}

func (s *Settings) maps(group netip.Addr) bool {
	return len(s.SSMMap) > 0 && len(s.MappedSources(group)) > 0
}

// olderJoin returns what an older host's join of a group asks for.
func (s *Settings) olderJoin(group netip.Addr) filter {
	if sources := s.MappedSources(group); len(sources) > 0 {
		return only(sources)
	}
	return everySource
}

// hearMapped is hearRecord under the mappings. A router that heard the older
// message would ask for every source, or in the SSM range for none.
func (pc *portContext) hearMapped(message *wire.Message, record wire.Record) verdict {
	settings := &pc.domain.settings
	if message.Version == wire.IGMPv3 || !settings.maps(record.Group) {
		return pc.hearDelaying(message, record)
	}
	if message.Type == wire.Report {
		record.Type, record.Sources = wire.ModeIsInclude, settings.MappedSources(record.Group)
	}
	outcome := pc.hearDelaying(message, record)
	if outcome == learned && !pc.facesRouter() {
		return withheld
	}
	return outcome
}

// facesRouter reports whether a router hears the port's hosts without the engine.
func (pc *portContext) facesRouter() bool { return pc.router && !pc.port.Local }

func (m *membership) hasOlderHost() bool {
	return m.version() != wire.IGMPv3 || slices.ContainsFunc(m.listeners, func(l listener) bool { return l.version != wire.IGMPv3 })
}

// mapped returns what the reporter has to say for older hosts. They silence
// each other, so it goes by the port's timers and not by the list of listeners.
func (m *membership) mapped() filter {
	settings := &m.portContext.domain.settings
	if len(settings.SSMMap) == 0 || !m.hasOlderHost() || m.portContext.facesRouter() {
		return filter{}
	}
	return m.wanted(nil).intersect(only(settings.MappedSources(m.group)))
}

// remap follows a change of the settings.
func (pc *portContext) remap(before *Settings) {
	settings := &pc.domain.settings
	if len(before.SSMMap)+len(settings.SSMMap) == 0 {
		return
	}
	for m := range pc.memberships {
		join := settings.olderJoin(m.group)
		if !m.hasOlderHost() || join.equal(before.olderJoin(m.group)) {
			continue
		}
		for i := range m.listeners {
			if l := &m.listeners[i]; l.version != wire.IGMPv3 {
				l.setFilter(join)
			}
		}
		if join.mode == Include {
			m.apply(wire.ChangeToInclude, nil) // a newer host that is not on the list may want the rest
		}
		m.renewListeners()
	}
	same := func(a, b SSMMapping) bool { return a.Groups == b.Groups && slices.Equal(a.Sources, b.Sources) }
	if !slices.EqualFunc(before.SSMMap, settings.SSMMap, same) {
		pc.dropForbidden()
		pc.ask() // for joins that were ignored, and for those that routers have to hear from the hosts again
	}
}
