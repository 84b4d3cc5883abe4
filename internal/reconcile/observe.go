package reconcile

import (
	"slices"
	"time"

	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/ports"
)

// relearnInterval is below the 8 s that the shortest STP timers give a topology change.
const relearnInterval = 7 * time.Second

// topology is the bridge as the kernel's events show it, snoopd's own doings included.
type topology struct {
	reported *ports.Bridge
	// everJoined holds the VLANs in which an event may show the bridge device only because it sent a query there.
	everJoined                 set[uint16]
	joinedTimer, topologyTimer timer
	// movesLost tells that a station may have appeared unseen since the FDB was read.
	movesLost bool
}

// ObserveTopology takes a snapshot, which may come with a change of the settings.
func (r *Bridge) ObserveTopology(t *ports.Bridge, settings bool) {
	r.tick()
	before := r.reported
	r.reported = t
	r.passOnTopology()
	if settings {
		r.readSettingsSoon()
	}
	if t.TopologyChange && !before.TopologyChange {
		r.followTopologyChange()
	}
	if t.Up && !before.Up {
		// While a bridge is down the kernel refuses deletions and announces no settings.
		r.resyncSoon()
	}
	if before.NoCarrier && !t.NoCarrier {
		r.renewQueriers(true) // they were lost until now
	}
}

func (r *Bridge) passOnTopology() {
	t := r.reported
	joined := func(v ports.VLAN) bool { return r.everJoined[v.ID] }
	if len(r.everJoined) > 0 && slices.ContainsFunc(t.VLANs, joined) {
		without := *t
		without.VLANs = slices.DeleteFunc(slices.Clone(t.VLANs), joined)
		t = &without
		// If no later event undoes it, the next attempt to join will tell whose membership it is.
		r.within(strayDelay, &r.joinedTimer, func() {
			for _, v := range r.reported.VLANs {
				if joined(v) {
					r.tellQuerier(plan.Domain{VLAN: v.ID}, false)
				}
			}
		})
	}
	r.Plan.SetTopology(r.now, t)
}

// followTopologyChange asks again for as long as STP signals a change, since a further one only prolongs the signal.
func (r *Bridge) followTopologyChange() {
	if r.reported.TopologyChange && r.Started() {
		r.Plan.RelearnAll(r.now)
		r.topologyTimer.stop()
		r.within(relearnInterval, &r.topologyTimer, r.followTopologyChange)
	}
}

// ObserveBox takes what the machine does beside bridging.
func (r *Bridge) ObserveBox(box plan.Box) { r.Plan.SetBox(r.tick(), box) }

// ObserveMove tells that the bridge has learned an address on a port.
func (r *Bridge) ObserveMove(move *ports.Move) {
	if r.tick(); r.Plan.Learns() {
		delete(r.renewed, station{move.VLAN, move.MAC})
		r.Plan.Move(r.now, move)
	} else if !move.Remote.IsValid() {
		r.Plan.UseSoon(r.now, move.VLAN) // the start's reading of the FDB may have passed it
	}
}

// ObserveOverrun tells that events were lost. If they were about ports, one may have flapped, or a listener moved, unseen.
func (r *Bridge) ObserveOverrun(aboutPorts bool) {
	r.tick()
	r.count(r.index, netlinkOverruns, 1)
	r.tableRead.outdated, r.movesLost = true, r.movesLost || aboutPorts
	r.resyncSoon()
	r.readRemotesWithin(resyncDelay)
	if aboutPorts && r.Plan.Learns() {
		r.ObserveFilter()
		r.Plan.RelearnAll(r.now)
	}
}

// ObserveLapse tells that the lease ran out, and the kernel snooped for itself.
func (r *Bridge) ObserveLapse() {
	if r.tick(); r.Started() && !r.Plan.LeavesAlone() {
		r.count(r.index, leaseLapses, 1)
		r.Plan.RelearnAll(r.now)
		r.refresh() // whatever was due meanwhile may have run out
		r.resyncSoon()
	}
}

// Clear asks the listeners to report again, and forgets those that do not.
func (r *Bridge) Clear() { r.Plan.Engine.Clear(r.tick()) }
