package reconcile

import (
	"slices"

	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/internal/undo"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/wire"
)

// This file serves a plan that leaves the bridge alone. Its only items are the
// sockets. It has no state file, and so nothing that a stop would restore.

// beginObserving reads a killed snoopd's state only to tell its router modes from the operator's.
func (r *Bridge) beginObserving() {
	if r.Plan.Stage() == plan.Reading {
		original, err := undo.ReadState(r.options.Files, r.Plan.Topology().Name)
		if err != nil || original.Index != r.index || original.Namespace != r.options.Namespace {
			original = &undo.State{Settings: undo.Save(r.current[0])}
		} else {
			r.log.Warn("an earlier snoopd has left its settings on the bridge, which an observer does not undo; to restore them, switch it on and reload back")
		}
		r.Plan.Observe(r.now, original)
	}
	if !r.started {
		r.read(&r.tableRead)
	}
}

// followMode is called after a change of the configuration. A bridge that is to be
// observed is handed back first, and another Bridge then does that.
func (r *Bridge) followMode() {
	switch observe := r.Plan.Config().Observe; {
	case observe && r.state != nil && !r.restoring:
		r.Stop()
	case !observe && r.Plan.Stage() == plan.Observing:
		r.started, r.tableRead.outdated = false, true
		r.read(&r.settingsRead) // its answer begins the next stage
	}
}

// overhearPort opens or closes a port's socket.
func (r *Bridge) overhearPort(index int) {
	if !r.Plan.Overhears(index) {
		if r.overheard[index] != nil {
			_ = r.kernel.Overhear(index, false) // only opening can fail
			delete(r.overheard, index)
			r.forgetCounters(index)
		}
		return
	}
	if r.overheard[index] == nil {
		if err := r.kernel.Overhear(index, true); isGone(err) || !r.check("cannot listen on a port", err, func() { r.dirtyPorts.add(index) }) {
			return
		}
		if r.overheard == nil {
			r.overheard = map[int]*port{}
		}
		r.overheard[index] = &port{}
	}
	have, name := r.overheard[index], r.Plan.Topology().PortName(index)
	have.written.Name = name
	have.bucket.setRate(r.Plan.Config().Port(name).MaxMessageRate)
}

// overhearTable takes the kernel's entries and router ports for a first picture.
func (r *Bridge) overhearTable(found *dataplane.Reading) {
	r.useVLANsOf(found)
	r.Plan.ForgetOperators()
	for _, router := range found.Routers {
		r.Plan.AdoptRouter(r.now, router)
	}
	r.found = found
}

// learnFromTable is adopt for an observer.
func (r *Bridge) learnFromTable(found *dataplane.Reading) {
	for found.Own.Len() > 0 && r.spend(entryCost) {
		entry := found.Own.Take()
		r.Plan.Adopt(r.now, &entry)
	}
	for found.Entries.Len() > 0 && r.spend(entryCost) {
		if entry := found.Entries.Take(); r.originOf(&entry) == byOperator {
			r.Plan.SetOperators(dataplane.KeyOf(&entry), entry.Source, true)
		} else if !entry.Source.IsValid() && entry.Port != r.index {
			r.Plan.Adopt(r.now, &entry)
		}
	}
	if found.Own.Len()+found.Entries.Len()+len(r.dirtyPorts) > 0 {
		return
	}
	if r.found = nil; !r.started && r.Plan.Config().Observe {
		r.started = true
		r.log.Info("observing; the bridge is left as it is", "ports", len(r.Plan.Topology().Ports))
	}
}

// isFromBox picks the box's own frames out of those on the bridge device, which has the ports' too.
// The kernel's own querier is among them.
func (r *Bridge) isFromBox(frame ports.Frame) bool {
	t, sender := r.Plan.Topology(), wire.MAC(frame.Data[6:12])
	return sender == t.MAC || slices.ContainsFunc(t.Interfaces, func(i ports.Interface) bool { return i.MAC == sender })
}
