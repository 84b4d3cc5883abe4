package daemon

import (
	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// narrowing is what the egress program does for one family on a segment.
type narrowing uint8

const (
	open     narrowing = iota // nothing, for the port is to get everything
	filtered                  // source filters and unicast copies
	// membersOnly also drops groups without a member, since the other family's mark floods both.
	membersOnly
)

func (s *segment) wantedNarrowing(family wire.Family) narrowing {
	switch {
	case s.port.isBox(), s.flooded[family], !s.vlan.pruning[family], !s.forwards:
		return open
	case s.flooded[1-family], s.port.bridge.witness != "":
		return membersOnly
	default:
		return filtered
	}
}

func (s *segment) narrow(family wire.Family, wanted narrowing) {
	before := s.narrowing[family]
	if wanted == before {
		return
	}
	s.narrowing[family] = wanted
	b, index, id := s.port.bridge, s.port.index, s.vlan.id
	if wanted == open {
		b.warn("cannot clear a port's egress rules", b.programs.ClearRules(index, id, family))
		return
	}
	if before == membersOnly {
		b.warn("cannot open a port to all groups", b.programs.SetMembersOnly(index, id, family, false))
	}
	for entry := range b.engine.PortEntries(snoop.PortID(index), id, family) {
		s.writeRule(&entry)
	}
	for key := range b.foreign {
		if key.Port == index && key.VLAN == id && wire.FamilyOf(key.Group) == family {
			s.writeRule(&snoop.Entry{Group: key.Group})
		}
	}
	if wanted == membersOnly {
		b.warn("cannot close a port to unregistered groups", b.programs.SetMembersOnly(index, id, family, true))
	}
}

func (s *segment) writeRule(entry *snoop.Entry) {
	b, narrowing := s.port.bridge, s.narrowing[wire.FamilyOf(entry.Group)]
	if narrowing == open {
		return
	}
	key := bpf.Key{Port: s.port.index, VLAN: s.vlan.id, Group: entry.Group}
	var rule bpf.Rule
	// What an operator's own entry sends is not narrowed.
	if len(b.foreign[key]) == 0 {
		if entry.Empty() {
			b.spentRules = append(b.spentRules, key)
			return
		}
		rule = bpf.Rule{Include: entry.Mode == snoop.Include, Sources: entry.Sources, Unicast: entry.Unicast}
	}
	if narrowing == filtered && len(rule.Sources) == 0 && len(rule.Unicast) == 0 {
		b.warn("cannot delete an egress rule", b.programs.DeleteRule(key))
		return
	}
	b.warn("cannot write an egress rule, so the port gets the whole group", b.programs.SetRule(key, rule))
}
