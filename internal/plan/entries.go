package plan

import (
	"iter"
	"net/netip"
	"slices"
	"time"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// Every entry of snoopd's is a bare (*,G). The egress program filters sources,
// the same way on every kernel and for lists of any length.

type entries struct {
	// operators holds the operator's entries, by their sources; the zero address is (*,G).
	operators map[bpf.Key][]netip.Addr
	// registered counts the member ports of each group, if unregistered groups are flooded.
	registered map[VLANGroup]int
	recount    bool
}

// VLANGroup is a group in a VLAN.
type VLANGroup struct {
	VLAN  uint16
	Group netip.Addr
}

// KeyOf returns where an entry belongs.
func KeyOf(e *snoop.Entry) bpf.Key { return bpf.Key{Port: int(e.Port), VLAN: e.VLAN, Group: e.Group} }

// Entry returns what a port is to get of a group. It is empty if nothing.
func (b *Bridge) Entry(key bpf.Key) snoop.Entry {
	if entry, found := b.Engine.LookupEntry(snoop.PortID(key.Port), key.VLAN, key.Group); found && b.stage < Emptying {
		return entry
	}
	return snoop.Entry{Port: snoop.PortID(key.Port), VLAN: key.VLAN, Group: key.Group}
}

// RuleEntries yields the entries that may need a rule under a filter, with an empty one for each of the operator's.
func (b *Bridge) RuleEntries(at PortVLAN, family wire.Family) iter.Seq[snoop.Entry] {
	return func(yield func(snoop.Entry) bool) {
		for entry := range b.Engine.PortEntries(snoop.PortID(at.Port), at.VLAN, family) {
			if !yield(entry) {
				return
			}
		}
		for key := range b.operators {
			if key.Port == at.Port && key.VLAN == at.VLAN && wire.FamilyOf(key.Group) == family && !yield(b.Entry(key)) {
				return
			}
		}
	}
}

// Rule returns the egress rule that an entry needs under a filter, if any.
func (b *Bridge) Rule(entry *snoop.Entry, filter Filter) (rule bpf.Rule, needed bool) {
	switch {
	case len(b.operators) > 0 && len(b.operators[KeyOf(entry)]) > 0:
		// What an operator's own entry sends is not narrowed.
	case entry.Empty():
		return rule, false
	default:
		rule = bpf.Rule{Include: entry.Mode == snoop.Include, Sources: entry.Sources, Unicast: entry.Unicast}
	}
	return rule, filter == MemberFilter || filter == SourceFilter && len(rule.Sources)+len(rule.Unicast) > 0
}

// IsOperators reports whether an entry's place in the MDB is taken.
func (b *Bridge) IsOperators(key bpf.Key) bool { return b.HasOperators(key, netip.Addr{}) }

// HasOperators reports whether the operator has an entry for a source, or with the zero address for all.
func (b *Bridge) HasOperators(key bpf.Key, source netip.Addr) bool {
	return len(b.operators) > 0 && slices.Contains(b.operators[key], source)
}

// SetOperators tells that one of the operator's entries has come or gone.
func (b *Bridge) SetOperators(key bpf.Key, source netip.Addr, present bool) {
	sources := slices.DeleteFunc(b.operators[key], func(known netip.Addr) bool { return known == source })
	if present {
		sources = append(sources, source)
	}
	if b.operators == nil {
		b.operators = map[bpf.Key][]netip.Addr{}
	}
	if b.operators[key] = sources; len(sources) == 0 {
		delete(b.operators, key)
	}
	b.changes.Rules = append(b.changes.Rules, key)
}

// ForgetOperators comes before a fresh reading of the table is passed to SetOperators.
func (b *Bridge) ForgetOperators() {
	for key := range b.operators {
		b.changes.Rules = append(b.changes.Rules, key)
	}
	b.operators = nil
}

// Adopt takes over an entry that the kernel has, until its listeners answer.
func (b *Bridge) Adopt(now time.Time, entry *mdb.Entry) {
	adopted := snoop.Entry{Port: snoop.PortID(entry.Port), VLAN: entry.VLAN, Group: entry.Group, Mode: snoop.Exclude}
	// The kernel lists wanted sources among an EXCLUDE entry's blocked ones, so none is taken as blocked.
	if entry.Mode == mdb.Include && len(entry.Sources) > 0 {
		adopted.Mode, adopted.Sources = snoop.Include, entry.Sources
	}
	b.Engine.Adopt(now, adopted)
}

// BoxMayJoin reports whether to keep an entry that the kernel has made from the box's own report.
func (b *Bridge) BoxMayJoin(g VLANGroup) bool {
	policy, settings := b.config.Policy(b.topology.Name, g.VLAN), b.config.Engine.For(g.VLAN)
	return policy.Permits(&settings, g.Group)
}

// LeavesEntries reports whether a stop makes the entries temporary instead of deleting
// them. A kernel that goes on snooping floods the answers to its first query, so
// older hosts silence each other, and it would prune all of them but one.
func (b *Bridge) LeavesEntries() bool { return b.original.Settings.Snooping }

// Registered reports whether a group is to be pruned though unregistered ones are flooded.
func (b *Bridge) Registered(g VLANGroup) bool { return b.registered[g] > 0 }

func (b *Bridge) register(changed []snoop.Entry) {
	if b.recount {
		b.countRegistered()
		return
	}
	for i := 0; b.registered != nil && i < len(changed); i++ {
		switch entry := &changed[i]; {
		case entry.Empty():
			b.count(entry, -1)
		case entry.New:
			b.count(entry, 1)
		}
	}
}

func (b *Bridge) count(entry *snoop.Entry, members int) {
	g := VLANGroup{entry.VLAN, entry.Group}
	before := b.registered[g]
	if b.registered[g] += members; b.registered[g] <= 0 {
		delete(b.registered, g)
	}
	if before == 0 || b.registered[g] == 0 {
		b.changes.Registered = append(b.changes.Registered, g)
	}
}

// countRegistered begins or ends the counting, as the configuration demands.
func (b *Bridge) countRegistered() {
	for g := range b.registered {
		b.changes.Registered = append(b.changes.Registered, g)
	}
	b.registered, b.recount = nil, false
	needed := b.config.Engine.FloodUnregistered
	for _, settings := range b.config.Engine.VLANs {
		needed = needed || settings.FloodUnregistered
	}
	if needed {
		b.registered = map[VLANGroup]int{}
		for entry := range b.Engine.Entries() {
			b.count(&entry, 1)
		}
	}
}
