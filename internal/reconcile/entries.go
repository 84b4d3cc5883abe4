package reconcile

import (
	"errors"
	"iter"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/snoop"
)

const (
	// sweepChunk is what a step rewrites of the table or the checkpoint, and so what a join may have to wait for.
	sweepChunk = 32
	// refusedRounds is how often a port's entries are tried before the engine gives up on it for a while.
	refusedRounds = 3
)

// entries keeps the MDB, and the egress rules that go with it.
type entries struct {
	queue []entryWrite
	// backlog tells that the plan has more for the queue.
	backlog     bool
	uncommitted bool
	spentRules  []bpf.Key
	// failed holds the entries and rules to be tried again, and refused the places that lack an entry.
	failed  set[bpf.Key]
	refused set[plan.PortVLAN]

	// A sweep writes every entry again, a few in each step. holding tells that ports are flooded until it is over.
	sweeping            func() (snoop.Entry, bool)
	endSweep            func()
	sweepAgain, holding bool
}

type entryWrite struct {
	snoop.Entry
	how writeKind
}

type writeKind uint8

const (
	asChanged writeKind = iota
	anew                // whatever the kernel has
	ruleOnly
	takeOver // in the place of the kernel's own
	handOver // to the kernel, at a stop
)

func (r *Bridge) queueCurrent(key bpf.Key, how writeKind) {
	r.queue = append(r.queue, entryWrite{r.Plan.Entry(key), how})
}

func (r *Bridge) writeEntries() bool {
	if len(r.queue) == 0 {
		return !r.backlog
	}
	n := 0
	for ; n < len(r.queue) && r.spend(entryCost); n++ {
		r.writeEntry(&r.queue[n].Entry, r.queue[n].how)
	}
	if n < len(r.queue) {
		r.queue = r.queue[n:]
	} else if clear(r.queue); cap(r.queue) > stepBudget {
		r.queue = nil
	} else {
		r.queue = r.queue[:0]
	}
	r.commit()
	return len(r.queue) == 0 && !r.backlog
}

func (r *Bridge) writeEntry(wanted *snoop.Entry, how writeKind) {
	r.writeRule(wanted, false)
	key := plan.KeyOf(wanted)
	entry := r.entryAt(key)
	switch {
	case how == ruleOnly, r.Plan.OnChip(key.Port):
		return
	case r.predatesFiltering(key):
		r.stranded = r.stranded || how == handOver
		return
	case r.Plan.IsOperators(key), how != handOver && r.Plan.Topology().Port(key.Port) == nil && key.Port != r.index:
		r.journal.Release(key)
		return
	}
	r.uncommitted = true
	switch {
	case how == handOver:
		r.handOver(entry)
	case wanted.Empty():
		r.journal.Release(key)
		r.kernel.Delete(entry)
	case how == takeOver:
		// On a multicast-to-unicast port the kernel has an entry for each listener
		// beside snoopd's, and a deletion takes any one of them.
		r.kernel.Delete(entry)
		r.kernel.Delete(entry)
		r.addEntry(entry, wanted.Static, true)
	case how == anew, wanted.New, r.canReplace:
		// Only an entry that is known to be snoopd's may be replaced.
		r.addEntry(entry, wanted.Static, how == anew || !wanted.New)
	}
}

// predatesFiltering picks out an entry that cannot be written to: the kernel would take its VLAN 0 for all the others.
func (r *Bridge) predatesFiltering(key bpf.Key) bool {
	return key.VLAN == 0 && r.reported.VLANFiltering
}

func (r *Bridge) addEntry(entry mdb.Entry, static, replace bool) {
	r.tryPort(entry.Port)
	switch {
	case entry.Port == r.index:
		replace = r.mayRenewBox()
	case r.canReplace:
		// No report would keep a static group alive after a crash.
		entry.Protocol, entry.Permanent = dataplane.Protocol, static
	default:
		entry.Permanent = true
		r.journal.Claim(dataplane.KeyOf(&entry))
	}
	if replace && r.canReplace {
		r.kernel.Replace(entry)
	} else {
		r.kernel.Add(entry)
	}
}

func (r *Bridge) handOver(entry mdb.Entry) {
	switch {
	case !r.Plan.LeavesEntries():
		r.kernel.Delete(entry)
	case r.canReplace:
		entry.Protocol = dataplane.Protocol
		r.kernel.Replace(entry)
	default:
		r.kernel.Delete(entry)
		r.kernel.Add(entry)
	}
}

// commit writes the batch, after the journal from which it could be undone.
func (r *Bridge) commit() {
	if r.uncommitted {
		r.uncommitted = false
		r.checkJournal(r.journal.WriteClaims())
		failures, err := r.kernel.Commit()
		for i := range failures {
			r.entryRefused(&failures[i])
		}
		// Any part of the batch may be missing.
		if err != nil && !r.checkWidening("cannot write to the multicast database", err, r.rewriteAll) {
			r.journal.KeepAll()
			for _, have := range r.portVLANs {
				have.unsure, have.refused = true, true
			}
		}
	}
	r.checkJournal(r.journal.Settle())
	spent := r.spentRules
	r.spentRules = nil
	for _, key := range spent {
		entry := r.Plan.Entry(key)
		r.writeRule(&entry, true)
	}
}

func (r *Bridge) checkJournal(err error) {
	if !r.stopping {
		r.check("cannot list the permanent entries", err, nil)
	}
}

func (r *Bridge) entryRefused(failure *mdb.Failure) {
	key, err := dataplane.KeyOf(&failure.Entry), failure.Err
	deletion := failure.Op == mdb.OpDelete
	switch {
	case failure.Op == mdb.OpSetRouter:
		r.routerRefused(portVLANOf(key), err)
	case isGone(err):
	case r.stopping && !r.reported.Up:
		if !r.stranded {
			r.log.Warn("the kernel deletes no entries while the bridge is down")
		}
		r.stranded = true
	case deletion && errors.Is(err, unix.EINVAL):
		// Either the entry was gone already, or the bridge is down or not snooping.
		if r.journal.Keep(key) {
			r.resyncSoon()
		}
	case r.Plan.OnChip(key.Port):
		r.chipRefused(key, failure.Op, err)
	case errors.Is(err, unix.EEXIST):
		if key.Port != r.index && (r.canReplace || r.journal.Retract(key)) && len(r.inheriting) == 0 {
			r.resyncSoon()
		}
	case r.stopping && errors.Is(err, unix.EINVAL): // the port is down, and has no use for it
	case r.stopping:
		r.check("cannot give up an entry", err, func() { r.queueCurrent(key, handOver) })
	default:
		if r.failed.add(key); deletion {
			r.journal.Keep(key)
		} else {
			r.refused.add(portVLANOf(key))
			r.Plan.Hold(portVLANOf(key))
			r.holding, r.again = true, true
		}
		r.readSettingsSoon()
		r.check("the kernel refuses an entry", err, nil)
	}
}

func (r *Bridge) retryEntries() {
	for at := range r.refused {
		// Until the settings are read, the cause may be that someone has turned snooping off.
		if r.rounds > refusedRounds && !r.settingsRead.busy() {
			r.Plan.Engine.Overload(r.now, snoop.PortID(at.Port))
		}
	}
	for key := range r.failed {
		if !r.stopping {
			r.queueCurrent(key, anew)
		}
	}
	r.failed, r.refused = nil, nil
}

// repair writes every entry again, and then ends the flooding that made up for missing ones.
func (r *Bridge) repair() {
	r.holding = true
	r.startSweep()
}

func (r *Bridge) startSweep() {
	if r.again = true; r.sweeping != nil {
		r.sweepAgain = true
	} else if !r.stopping {
		r.sweeping, r.endSweep = iter.Pull(r.Plan.Engine.Entries())
	}
}

func (r *Bridge) stopSweep() {
	if r.sweeping != nil {
		r.endSweep()
		r.sweeping, r.endSweep = nil, nil
	}
}

func (r *Bridge) sweep() {
	for i := 0; i < sweepChunk && r.sweeping != nil; i++ {
		r.again = true
		if entry, more := r.sweeping(); more {
			r.writeEntry(&entry, anew)
		} else if r.stopSweep(); r.sweepAgain {
			r.sweepAgain = false
			r.commit() // an entry that is added twice in one batch would pass for the operator's
			r.startSweep()
		}
	}
	if r.uncommitted {
		r.commit()
	}
	if r.holding && r.sweeping == nil && r.found == nil && !r.emptied && !r.blocked && !r.settingsRead.busy() {
		if r.Plan.Release(r.refused) {
			r.again = true
		}
		r.holding = len(r.refused) > 0
	}
}
