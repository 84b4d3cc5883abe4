package daemon

import (
	"net/netip"
	"slices"
	"time"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// This file follows what others do to single entries.

const (
	// restoreDelay lets the kernel handle a query that the socket saw first.
	restoreDelay = 50 * time.Millisecond
	maxQueried   = 256
)

// origin is who made an entry of the MDB.
type origin uint8

const (
	bySnoopd origin = iota
	byKernel
	byOperator
)

func (b *bridge) originOf(entry *mdb.Entry) origin {
	switch {
	case entry.Port == b.link.Index:
		return byKernel
	case b.canReplace && entry.Protocol == Protocol,
		!b.canReplace && entry.Permanent && !entry.Source.IsValid() && b.journal.has(keyOf(entry)):
		return bySnoopd
	case b.canReplace && entry.Protocol == mdb.ProtocolKernel, !b.canReplace && !entry.Permanent:
		return byKernel
	default:
		return byOperator
	}
}

func (b *bridge) hearEntry(event mdb.Event) {
	entry := event.Entry
	key, p := keyOf(entry), b.ports[entry.Port]
	from := b.originOf(entry)
	if from == byOperator || event.Deleted && slices.Contains(b.foreign[key], entry.Source) {
		b.noteForeign(event)
		if b.dumping {
			b.sinceDump = append(b.sinceDump, event)
		}
	}
	switch {
	case p == nil, entry.Source.IsValid():
	case event.Deleted:
		if b.restoreEntry(key) && from == bySnoopd {
			b.box.count(entriesRestored, 1)
			b.log.Debug("restoring a deleted entry", "bridge", b.link.Name, "port", p.name(), "group", key.Group)
		}
	case p.isBox():
		// The kernel makes the box's entries itself, from the reports that it sends.
		policy, settings := b.config.Policy(p.name(), key.VLAN), b.config.Engine.For(key.VLAN)
		if !policy.Permits(&settings, key.Group) {
			b.deleteEntry(key)
		}
	case from == byKernel && !p.transparent() && b.witness == "":
		b.resyncSoon()
	}
}

func (b *bridge) noteForeign(event mdb.Event) {
	key, source := keyOf(event.Entry), event.Entry.Source
	sources := slices.DeleteFunc(b.foreign[key], func(known netip.Addr) bool { return known == source })
	if !event.Deleted {
		sources = append(sources, source)
	}
	if b.foreign == nil {
		b.foreign = map[bpf.Key][]netip.Addr{}
	}
	if b.foreign[key] = sources; len(sources) == 0 {
		delete(b.foreign, key)
	}
	b.rewriteRule(key)
}

func (b *bridge) rewriteRule(key bpf.Key) {
	if s := b.segmentOf(key.Port, key.VLAN); s != nil {
		membership, _ := b.engine.Lookup(snoop.PortID(key.Port), key.VLAN, key.Group)
		membership.Group = key.Group
		s.writeRule(&membership.Entry)
		b.commit()
	}
}

// overhear watches a port on which nothing is hidden. A specific query from
// there cuts the group's entries short on all ports, and no event says so.
func (b *bridge) overhear(frame []byte) {
	var message wire.Message
	if !b.canReplace || message.Parse(frame) != nil || message.Type != wire.Query || !message.Group.IsValid() {
		return
	}
	if len(b.queried) < maxQueried && !slices.Contains(b.queried, message.Group) {
		b.queried = append(b.queried, message.Group)
	}
	b.within(&b.restoreAt, restoreDelay)
}

func (b *bridge) restoreQueried() {
	if len(b.queried) == maxQueried {
		b.startSweep(false)
	}
	for _, group := range b.queried {
		for s := range b.allSegments {
			b.restoreEntry(bpf.Key{Port: s.port.index, VLAN: s.vlan.id, Group: group})
		}
	}
	b.queried = nil
}
