package daemon

import (
	"errors"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/snoop"
)

// table keeps the kernel's MDB. Every entry is a bare (*,G): the egress program
// filters sources, the same way on every kernel and for lists of any length.
type table struct {
	batch mdb.Batch
	// canReplace tells that entries can be refreshed. If not, they are permanent and in the journal.
	canReplace bool
	journal    *journal
	// stranded tells that a stop could not delete all entries, so that the journal has to stay.
	stranded bool
	// foreign holds the operator's entries, by their sources; the zero address is (*,G).
	foreign map[bpf.Key][]netip.Addr
	// registered counts the member ports of each group, if unregistered groups are flooded.
	registered map[vlanGroup]int

	// What has to wait until the batch is committed.
	spentRules      []bpf.Key
	newlyRegistered []vlanGroup
}

type vlanGroup struct {
	vlan  uint16
	group netip.Addr
}

func keyOf(entry *mdb.Entry) bpf.Key {
	return bpf.Key{Port: entry.Port, VLAN: entry.VLAN, Group: entry.Group}
}

func engineKey(entry *snoop.Entry) bpf.Key {
	return bpf.Key{Port: int(entry.Port), VLAN: entry.VLAN, Group: entry.Group}
}

func (b *bridge) entryFor(key bpf.Key) mdb.Entry {
	return mdb.Entry{Bridge: b.link.Index, Port: key.Port, VLAN: key.VLAN, Group: key.Group}
}

// isOperators reports whether the entry's place in the MDB is taken.
func (b *bridge) isOperators(key bpf.Key) bool {
	return len(b.foreign) > 0 && slices.Contains(b.foreign[key], netip.Addr{})
}

func (b *bridge) applyEntry(entry *snoop.Entry) {
	key := engineKey(entry)
	if s := b.segmentOf(key.Port, key.VLAN); s != nil {
		s.writeRule(entry)
	}
	switch {
	case entry.Empty():
		b.register(key, -1)
		b.deleteEntry(key)
	case entry.New:
		b.register(key, 1)
		b.writeEntry(entry, false)
	case b.canReplace:
		b.writeEntry(entry, true)
	}
}

// writeEntry adds an entry. Only one that is known to be snoopd's may be replaced.
func (b *bridge) writeEntry(wanted *snoop.Entry, replace bool) {
	key := engineKey(wanted)
	if b.isOperators(key) {
		return
	}
	entry := b.entryFor(key)
	switch {
	case key.Port == b.link.Index:
		replace = true
	case b.canReplace:
		// No report would keep a static group alive after a crash.
		entry.Protocol, entry.Permanent = Protocol, wanted.Static
	default:
		entry.Permanent = true
		b.journal.claim(key)
	}
	if replace && b.canReplace {
		b.batch.Replace(entry)
	} else {
		b.batch.Add(entry)
	}
}

// outOfReach reports whether an entry dates from before VLAN filtering was turned on.
// The kernel would take its VLAN 0 for every other VLAN, and delete their entries instead.
func (b *bridge) outOfReach(key bpf.Key) bool {
	link := b.links[b.link.Index]
	return key.VLAN == 0 && link != nil && link.VLANFiltering
}

func (b *bridge) deleteEntry(key bpf.Key) {
	if b.outOfReach(key) {
		return
	}
	b.journal.release(key)
	if !b.isOperators(key) && b.ports[key.Port] != nil {
		b.batch.Delete(b.entryFor(key))
	}
}

// restoreEntry writes an entry again if the engine has it, and reports whether it does.
func (b *bridge) restoreEntry(key bpf.Key) bool {
	membership, found := b.engine.Lookup(snoop.PortID(key.Port), key.VLAN, key.Group)
	if found {
		b.writeEntry(&membership.Entry, true)
	}
	return found
}

// commit writes the batch, after the files from which it could be undone.
func (b *bridge) commit() {
	if b.stateChanged {
		b.warn("cannot save the state, so a crash would leave the bridge as it is now", b.saveState())
	}
	if b.batch.Len() > 0 {
		b.warn("cannot list the permanent entries", b.journal.writeClaims())
		failures, err := b.kernel.Commit(&b.batch)
		if err != nil {
			b.warn("cannot write to the multicast database", err)
			b.resyncSoon()
		}
		for i := range failures {
			b.hearFailure(&failures[i])
		}
	}
	b.warn("cannot list the permanent entries", b.journal.settle())
	for _, key := range b.spentRules {
		b.warn("cannot delete an egress rule", b.programs.DeleteRule(key))
	}
	for _, g := range b.newlyRegistered {
		if b.registered[g] > 0 {
			b.warn("cannot register a group", b.programs.SetRegistered(b.link.Index, g.vlan, g.group, true))
		}
	}
	b.spentRules, b.newlyRegistered = nil, nil
}

func (b *bridge) hearFailure(failure *mdb.Failure) {
	key := keyOf(&failure.Entry)
	switch {
	case errors.Is(failure.Err, unix.ENODEV), errors.Is(failure.Err, unix.ENOENT), b.ports[key.Port] == nil:
		// The port or its VLAN is gone, and the event is on its way.
	case failure.Op == mdb.OpSetRouter:
		b.log.Debug("cannot mark a port", "bridge", b.link.Name, "port", b.ports[key.Port].name(), "error", failure.Err)
	case failure.Op == mdb.OpDelete:
		// Either the entry was gone already, or the bridge is down or not snooping.
		if b.journal.keep(key) {
			b.resyncSoon()
		}
	case errors.Is(failure.Err, unix.EEXIST):
		if key.Port != b.link.Index && (b.canReplace || b.journal.retract(key)) {
			b.resyncSoon()
		}
	case b.verifying:
		b.refuse(key.Port, failure.Err)
	default:
		b.within(&b.settingsAt, 0)
		b.resyncSoon()
	}
}

func (b *bridge) register(key bpf.Key, members int) {
	if b.registered == nil {
		return
	}
	g := vlanGroup{key.VLAN, key.Group}
	b.registered[g] += members
	switch count := b.registered[g]; {
	case count <= 0:
		delete(b.registered, g)
		b.warn("cannot unregister a group", b.programs.SetRegistered(b.link.Index, g.vlan, g.group, false))
	case count == members:
		b.newlyRegistered = append(b.newlyRegistered, g)
	}
}

// countRegistered begins or ends the counting, as the configuration demands.
// The engine must hold no entry that has not been flushed.
func (b *bridge) countRegistered() {
	needed := b.config.Engine.FloodUnregistered
	for _, settings := range b.config.Engine.VLANs {
		needed = needed || settings.FloodUnregistered
	}
	switch {
	case needed && b.registered == nil:
		b.registered = map[vlanGroup]int{}
		for entry := range b.engine.Entries() {
			b.register(engineKey(&entry), 1)
		}
		b.commit()
	case !needed:
		for g := range b.registered {
			b.warn("cannot unregister a group", b.programs.SetRegistered(b.link.Index, g.vlan, g.group, false))
		}
		b.registered = nil
	}
}
