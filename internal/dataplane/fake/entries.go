package fake

import (
	"cmp"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
)

var (
	localControlBlock = netip.MustParsePrefix("224.0.0.0/24")
	allNodes          = netip.IPv6LinkLocalAllNodes()
)

func isToEveryone(group netip.Addr) bool {
	return localControlBlock.Contains(group) || group == allNodes
}

type entry struct {
	permanent, offloaded bool
	protocol             uint8
	until                time.Time
}

type operation struct {
	op    mdb.Op
	entry mdb.Entry
	mode  mdb.RouterMode
}

// Add implements dataplane.MDB.
func (p *Process) Add(e mdb.Entry) { p.batch = append(p.batch, operation{op: mdb.OpAdd, entry: e}) }

// Replace implements dataplane.MDB.
func (p *Process) Replace(e mdb.Entry) {
	p.batch = append(p.batch, operation{op: mdb.OpReplace, entry: e})
}

// Delete implements dataplane.MDB.
func (p *Process) Delete(e mdb.Entry) {
	p.batch = append(p.batch, operation{op: mdb.OpDelete, entry: e})
}

// SetRouter implements dataplane.MDB.
func (p *Process) SetRouter(at plan.PortVLAN, mode mdb.RouterMode) {
	p.batch = append(p.batch, operation{mdb.OpSetRouter, mdb.Entry{Bridge: p.kernel.bridge.Index, Port: at.Port, VLAN: at.VLAN}, mode})
}

// Commit implements dataplane.MDB. The call "Commit" stands for the exchange itself, and comes first.
func (p *Process) Commit() (failures []mdb.Failure, err error) {
	batch := p.batch
	if p.batch = nil; len(batch) == 0 {
		return nil, nil
	}
	if err := p.admit(Call{Name: "Commit"}); err != nil {
		return nil, err
	}
	names := [...]string{mdb.OpAdd: "Add", mdb.OpReplace: "Replace", mdb.OpDelete: "Delete", mdb.OpSetRouter: "SetRouter"}
	for _, o := range batch {
		if err := p.do(Call{names[o.op], o.entry.Port, o.entry.VLAN}, func() error { return p.kernel.apply(o) }); err != nil {
			failures = append(failures, mdb.Failure{Op: o.op, Entry: o.entry, Err: err})
		}
	}
	return failures, nil
}

func (k *Kernel) apply(o operation) error {
	e := o.entry
	port := k.bridge.Port(e.Port)
	switch {
	case o.op == mdb.OpSetRouter:
		return k.setRouter(plan.PortVLAN{Port: e.Port, VLAN: e.VLAN}, o.mode)
	case !k.contexts[0].Snooping, isToEveryone(e.Group), k.flavour == Linux61 && port != nil && e.Protocol != 0 && o.op != mdb.OpDelete:
		return unix.EINVAL
	case !k.exists(e.Port):
		return unix.ENODEV
	case e.VLAN != 0 || !k.bridge.VLANFiltering:
		return k.write(o.op, e)
	case port == nil:
		port = plan.BoxPort(k.bridge)
	}
	var err error
	for _, v := range port.VLANs {
		e.VLAN = v.ID
		err = cmp.Or(err, k.write(o.op, e))
	}
	return err
}

func (k *Kernel) write(op mdb.Op, e mdb.Entry) error {
	if !e.Group.IsValid() {
		return k.writeMAC(op, e)
	}
	g, port := plan.VLANGroup{VLAN: e.VLAN, Group: e.Group}, k.bridge.Port(e.Port)
	_, exists := k.entries[g][e.Port]
	_, snooped := k.contextOf(e.VLAN)
	switch {
	case op == mdb.OpDelete && exists:
		k.deleteEntry(g, e.Port)
		return nil
	case op == mdb.OpDelete, !snooped, port != nil && port.State == ports.Disabled && !e.Permanent:
		return unix.EINVAL
	case exists && (op == mdb.OpAdd || k.flavour == Linux61):
		return unix.EEXIST
	}
	return k.storeEntry(g, e.Port, entry{permanent: e.Permanent, protocol: cmp.Or(e.Protocol, mdb.ProtocolStatic)})
}

func (k *Kernel) storeEntry(g plan.VLANGroup, port int, e entry) error {
	if k.entries[g] == nil {
		if whole := k.contexts[0]; len(k.entries) >= whole.HashMax {
			whole.Snooping = false
			k.contexts[0] = whole
			return unix.E2BIG
		}
		k.entries[g] = map[int]entry{}
	}
	if port == k.bridge.Index {
		e = entry{}
	} else if k.flavour == Linux61 {
		e.protocol = 0
	}
	e.offloaded = k.offload(g, port)
	if id, _ := k.contextOf(g.VLAN); !e.permanent {
		e.until = k.after(k.contexts[id].MembershipInterval)
	}
	if k.entries[g][port] = e; e.protocol != dataplane.Protocol {
		k.news.MDB = append(k.news.MDB, mdb.Event{Entry: new(k.describe(g, port, e))})
	}
	return nil
}

// learn acts on a report. It restarts the timer of an entry that is there, whoever made it.
func (k *Kernel) learn(g plan.VLANGroup, port int, context uint16) {
	if e, exists := k.entries[g][port]; exists && !e.permanent {
		e.until = k.after(k.contexts[context].MembershipInterval)
		k.entries[g][port] = e
	} else if !exists && !isToEveryone(g.Group) {
		_ = k.storeEntry(g, port, entry{protocol: mdb.ProtocolKernel}) // a full table has nobody to tell
	}
}

// cutShort acts on a specific query, and sends no event.
func (k *Kernel) cutShort(g plan.VLANGroup, left time.Duration) {
	for port, e := range k.entries[g] {
		if !e.permanent && e.until.Sub(k.now) > left {
			e.until = k.after(left)
			k.entries[g][port] = e
		}
	}
}

func (k *Kernel) deleteEntry(g plan.VLANGroup, port int) {
	k.news.MDB = append(k.news.MDB, mdb.Event{Deleted: true, Entry: new(k.describe(g, port, k.entries[g][port]))})
	k.unload(g, port)
	if delete(k.entries[g], port); len(k.entries[g]) == 0 {
		delete(k.entries, g)
	}
}

func (k *Kernel) deleteEntries(match func(port int, e entry) bool) {
	for g, members := range k.entries {
		for port, e := range members {
			if match(port, e) {
				k.deleteEntry(g, port)
			}
		}
	}
}

func (k *Kernel) expireEntries() {
	k.deleteEntries(func(_ int, e entry) bool { return !e.permanent && !k.running(e.until) })
}

func (k *Kernel) describe(g plan.VLANGroup, port int, e entry) mdb.Entry {
	return mdb.Entry{
		Bridge: k.bridge.Index, Port: port, VLAN: g.VLAN, Group: g.Group, Permanent: e.permanent, Protocol: e.protocol, Expires: max(0, e.until.Sub(k.now)),
		Offloaded: e.offloaded,
	}
}

func (k *Kernel) dumpEntries(r *dataplane.Reading) {
	for g, members := range k.entries {
		for port, e := range members {
			r.AddEntries([]mdb.Entry{k.describe(g, port, e)})
		}
	}
}
