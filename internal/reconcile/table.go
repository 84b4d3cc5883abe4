package reconcile

import (
	"net/netip"
	"slices"
	"time"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/wire"
)

const (
	resyncDelay = 50 * time.Millisecond
	// resyncPause keeps a fault that lasts from filling the loop with dumps.
	resyncPause = time.Second
	// restoreDelay lets the kernel handle a query that the socket saw first.
	restoreDelay = 50 * time.Millisecond
	maxQueried   = 256
)

// table compares the kernel's MDB with the plan, and follows what others do to it.
type table struct {
	resyncTimer timer
	resyncedAt  time.Time
	// sinceDump holds the changes to the operator's entries that the dump under way may have missed.
	sinceDump []mdb.Event
	// found is what remains of a dump to be gone through, and first tells that it is the one from the start.
	found *dataplane.Reading
	first bool
	// taken holds the keys from it that are to be written once their ports are flooded.
	taken []takenEntry
	// learned holds the kernel's own entries, which are replaced once their ports are screened.
	learned []bpf.Key

	queried      []netip.Addr
	restoreTimer timer
}

type takenEntry struct {
	key bpf.Key
	how writeKind
}

// origin is who made an entry.
type origin uint8

const (
	bySnoopd origin = iota
	byKernel
	byOperator
)

func (r *Bridge) originOf(entry *mdb.Entry) origin {
	switch {
	case entry.Port == r.index:
		return byKernel
	case r.canReplace && entry.Protocol == dataplane.Protocol,
		!r.canReplace && entry.Permanent && !entry.Source.IsValid() && r.journal.Has(dataplane.KeyOf(entry)):
		return bySnoopd
	case r.canReplace && entry.Protocol == mdb.ProtocolKernel, !r.canReplace && !entry.Permanent:
		return byKernel
	}
	return byOperator
}

func (r *Bridge) resyncSoon() {
	r.within(max(resyncDelay, resyncPause-r.now.Sub(r.resyncedAt)), &r.resyncTimer, func() {
		if r.Plan.Stage() == plan.Snooping && r.reported.Up {
			r.resyncedAt = r.now
			r.read(&r.settingsRead)
			r.read(&r.tableRead)
		}
	})
}

// rewriteAll is for when it is unknown which writes have reached the kernel.
func (r *Bridge) rewriteAll() {
	for at, have := range r.portVLANs {
		r.rewrite(at, have)
	}
	if r.Plan.Stage() == plan.Emptying {
		r.read(&r.tableRead)
	} else if !r.stopping {
		r.Plan.HoldAll(r.emptied)
		r.repair()
		r.resyncSoon()
		r.checkChipSoon(0)
	}
}

func (r *Bridge) haveTable(found *dataplane.Reading) {
	if stage := r.Plan.Stage(); stage == plan.Attaching {
		r.begin(found)
	} else if stage == plan.Observing {
		r.overhearTable(found)
		return
	} else if stage != plan.Snooping && stage != plan.Emptying {
		return
	}
	r.found = found
	r.checkMACs()
	if found.HasMACs {
		r.Plan.SeeMACEntry()
	}
	r.Plan.ForgetOperators()
	for entry := range found.Entries.All {
		if from := r.originOf(entry); from == byOperator {
			r.Plan.SetOperators(dataplane.KeyOf(entry), entry.Source, true)
		} else if from == bySnoopd && r.journal != nil && !r.stopping {
			r.journal.Confirm(dataplane.KeyOf(entry))
		}
	}
	for _, event := range r.sinceDump {
		r.Plan.SetOperators(dataplane.KeyOf(event.Entry), event.Entry.Source, !event.Deleted)
	}
	r.sinceDump = nil
	if !r.stopping {
		r.proveChip(found)
	}
	if r.findStrays(found); r.stopping {
		for entry := range r.Plan.Engine.Entries() {
			if found.Partial && int(entry.Port) != r.index {
				found.Own.Add(&mdb.Entry{Port: int(entry.Port), VLAN: entry.VLAN, Group: entry.Group})
			}
		}
		return
	}
	r.journal.ForgetUnconfirmed(r.wants)
	r.useVLANsOf(found)
	if found.Partial {
		r.resyncSoon() // there are fewer router ports once the ports have been asked
	}
	if !r.first {
		for i := range found.Routers {
			r.observeRouter(&found.Routers[i], false)
		}
		for id := range r.Plan.VLANs {
			r.renewRouters(id)
		}
		r.renewQueriers(true)
	}
}

func (r *Bridge) wants(key bpf.Key) bool {
	entry := r.Plan.Entry(key)
	return !entry.Empty()
}

// begin takes the bridge over, with the kernel's router ports.
func (r *Bridge) begin(found *dataplane.Reading) {
	r.changed, r.first = true, true
	if r.useVLANsOf(found); len(r.unbroken) > 0 {
		r.Plan.Use(r.now, found.StationVLANs) // or they would be learned afresh
	}
	r.want() // so that every PortVLAN is known
	r.enter(plan.Snooping)
	r.resume()
	for at, have := range r.portVLANs {
		// Writing a mode floods the port for a moment.
		have.unsure = have.unsure || found.Partial || !r.unbroken[at.Port]
	}
	for _, router := range found.Routers {
		r.Plan.AdoptRouter(r.now, router)
		if have := r.portVLANs[plan.PortVLAN{Port: router.Port, VLAN: router.VLAN}]; have != nil && have.mode == mdb.RouterAuto {
			have.mode = mdb.RouterTemporary
		}
	}
	r.compareSettings()
	r.receiveEarlyFrames()
}

func (r *Bridge) useVLANsOf(found *dataplane.Reading) {
	var vlans set[uint16]
	for at := range found.Places {
		vlans.add(at.VLAN)
	}
	for _, router := range found.Routers {
		vlans.add(router.VLAN)
	}
	r.Plan.Use(r.now, vlans.items())
	for _, id := range found.StationVLANs {
		r.Plan.UseSoon(r.now, id)
	}
	r.movesLost = false
}

// adopt goes through a dump. It makes the kernel's entries snoopd's, removes those of
// snoopd's that nobody wants, and then has all written again.
func (r *Bridge) adopt() bool {
	found := r.found
	// At a stop, snooping may have to be turned on first.
	if found == nil || r.stopping && (r.settingsRead.busy() || len(r.untold) > 0) {
		return true
	}
	if r.again = true; r.Plan.LeavesAlone() {
		r.learnFromTable(found)
		return false
	}
	if r.backlog {
		return false
	}
	for _, taken := range r.taken {
		r.queueCurrent(taken.key, taken.how)
	}
	if r.taken = nil; found.Own.Len()+found.Entries.Len() == 0 {
		r.found, r.first = nil, false
		r.repair()
	}
	if len(r.queue) > 0 {
		return false
	}
	for found.Own.Len() > 0 && r.spend(entryCost) {
		entry := found.Own.Take()
		r.adoptEntry(&entry, bySnoopd)
	}
	for found.Entries.Len() > 0 && r.spend(entryCost) {
		entry := found.Entries.Take()
		r.adoptEntry(&entry, r.originOf(&entry))
	}
	return false
}

func (r *Bridge) adoptEntry(entry *mdb.Entry, from origin) {
	key := dataplane.KeyOf(entry)
	learned := from == byKernel && key.Port != r.index
	static := from == bySnoopd && r.canReplace && entry.Permanent
	switch {
	case entry.Source.IsValid(), from == byOperator, r.Plan.IsOperators(key):
		return
	case r.Plan.OnChip(key.Port) && !learned:
		return
	case r.stopping:
		if from == bySnoopd {
			r.taken = append(r.taken, takenEntry{key, handOver})
		}
		return
	case r.Plan.SnoopsIn(key.Port, key.VLAN) && !static && (r.first || learned):
		if !r.unbroken[key.Port] { // where it is, the engine has no need to guess
			r.Plan.Adopt(r.now, entry)
		}
		// A replacement would keep the MAC address that the kernel's entry has on a multicast-to-unicast port.
		switch {
		case learned && r.Plan.OnChip(key.Port):
			return
		case learned && r.canReplace && !r.Plan.Topology().Port(key.Port).MulticastToUnicast:
			r.taken = append(r.taken, takenEntry{key, anew})
		case learned:
			r.Plan.Screen(portVLANOf(key))
			r.learned = append(r.learned, key)
		}
	}
	if from == bySnoopd && !r.wants(key) {
		r.taken = append(r.taken, takenEntry{key, anew})
	}
}

// displace puts snoopd's entries in the place of the kernel's, and reports whether there were any.
// That takes a deletion, during which the port is a router port that the egress program prunes.
func (r *Bridge) displace() bool {
	if len(r.learned) == 0 || len(r.doubted) > 0 {
		return len(r.learned) > 0 // a mode that may be the operator's must not be overwritten
	}
	for _, key := range r.learned {
		r.Plan.Hold(portVLANOf(key))
		r.taken = append(r.taken, takenEntry{key, takeOver})
	}
	r.learned, r.found, r.again = nil, &dataplane.Reading{}, true
	return true
}

// ObserveMDB takes one of the kernel's events.
func (r *Bridge) ObserveMDB(event mdb.Event) {
	if r.tick(); r.Plan.Stage() == plan.Reading {
		return
	}
	if event.Router != nil {
		r.observeRouter(event.Router, event.Deleted)
		return
	}
	entry := event.Entry
	if entry.Remote != nil {
		r.observeRemote(entry)
		return
	}
	if !entry.Group.IsValid() {
		r.observeMAC(event)
		return
	}
	key, from := dataplane.KeyOf(entry), r.originOf(entry)
	if from == byOperator || event.Deleted && r.Plan.HasOperators(key, entry.Source) {
		r.Plan.SetOperators(key, entry.Source, !event.Deleted)
	}
	if r.tableRead.underWay && (from == byOperator || event.Deleted && from != bySnoopd) {
		r.sinceDump = append(r.sinceDump, event)
	}
	switch {
	case r.Plan.Stage() != plan.Snooping, entry.Source.IsValid():
	case r.Plan.OnChip(key.Port):
		r.observeChipEntry(key, from, event.Deleted)
	case event.Deleted:
		if !r.wants(key) {
			return
		}
		if r.queueCurrent(key, anew); from == bySnoopd {
			r.count(r.index, entriesRestored, 1)
			r.log.Debug("restoring a deleted entry", "port", r.reported.PortName(key.Port), "group", key.Group)
		}
	case key.Port == r.index:
		// The kernel makes the box's entries itself, from the reports that it sends.
		if !r.Plan.BoxMayJoin(plan.VLANGroup{VLAN: key.VLAN, Group: key.Group}) {
			r.queueCurrent(key, anew)
		}
	case from == byKernel && r.Plan.SnoopsIn(key.Port, key.VLAN) && r.Plan.TrueMACs() == "":
		// With true MACs the kernel also learns from tagged reports, and its entries decide nothing.
		r.resyncSoon()
	}
}

// overhear watches a port on which nothing is hidden. A specific query from
// there cuts the group's entries short on all ports, and no event says so.
func (r *Bridge) overhear(frame []byte) {
	var message wire.Message
	if !r.canReplace || message.Parse(frame) != nil || message.Type != wire.Query || !message.Group.IsValid() {
		return
	}
	if len(r.queried) < maxQueried && !slices.Contains(r.queried, message.Group) {
		r.queried = append(r.queried, message.Group)
	}
	r.within(restoreDelay, &r.restoreTimer, func() {
		if len(r.queried) == maxQueried {
			r.startSweep()
		}
		for _, group := range r.queried {
			for at := range r.portVLANs {
				if key := (bpf.Key{Port: at.Port, VLAN: at.VLAN, Group: group}); r.wants(key) {
					r.queueCurrent(key, anew)
				}
			}
		}
		r.queried = nil
	})
}
