package reconcile

import (
	"fmt"
	"net/netip"
	"reflect"
	"time"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/snoop"
)

const (
	// Traffic shapers delete a port's qdisc, and before Linux 6.6 the programs with it. So they are looked for now and then.
	attachmentInterval = 10 * time.Second
	attachmentPerPort  = 50 * time.Millisecond
	trustedLooks       = 30
	filterDelay        = 50 * time.Millisecond
)

// attachments keeps the eBPF programs on the ports, and what they know of them.
type attachments struct {
	ports      map[int]*port
	dirtyPorts set[int]
	// overheard holds the ports that have only a socket.
	overheard map[int]*port
	// floodingAsBefore holds the ports that still flood the old way, until all are ready for the new.
	floodingAsBefore set[int]
	attaching        int
	filterTimer      timer
	// looks counts those at the ports that have relied on events for news of filters.
	looks int
	// changedDuringLook holds the ports of which the look under way may have seen the former hooks.
	changedDuringLook set[int]

	floodListDirty bool
	dirtyGroups    set[plan.VLANGroup]
	dirtyCopies    set[netip.Addr]
}

type port struct {
	written plan.Port
	hooks   plan.Hooks
	// busy tells that its hooks are being changed, failed that attaching did not work, and lost that it has to be done again.
	busy, failed, lost bool
	bucket             bucket
}

func (r *Bridge) writePorts() {
	if r.floodListDirty && r.Plan.Stage() == plan.Attaching {
		r.writeFloodList()
	}
	// The programs prepare the bridge device for its ports, so they must know it first.
	if r.dirtyPorts[r.index] && r.ports[r.index] == nil {
		r.followPort(r.index)
	}
	drain(r, &r.dirtyPorts, routerCost, r.followPort)
}

func (r *Bridge) followPort(index int) {
	r.overhearPort(index)
	want, have := r.Plan.Port(index), r.ports[index]
	switch {
	case have == nil && want.Hooks != plan.BothHooks, have != nil && have.busy && have.hooks == plan.NoHooks:
		return
	case index == r.index && want.Hooks == plan.NoHooks && r.portsHaveHooks():
		return // after a failed start the ports still disguise frames, which the box needs unmasked
	case have == nil:
		have = &port{}
		if box := r.ports[r.index]; box != nil && box.written.Config.Disguise && keepFlooding(&want.Config, &box.written.Config) {
			r.floodingAsBefore.add(index)
		}
		r.ports[index] = have
	case keepFlooding(&want.Config, &have.written.Config):
		r.floodingAsBefore.add(index)
	}
	if want.Hooks != plan.NoHooks && !r.writePort(index, have, &want) {
		return
	}
	if r.mayInherit(have) {
		r.inherit(index, have)
	} else if !have.busy && (want.Hooks != have.hooks || (have.lost || want.Pending) && want.Hooks == plan.BothHooks) {
		r.setHooks(index, have, want.Hooks)
	}
}

// portsHaveHooks leaves out a port whose detaching has failed, since no retry may come.
func (r *Bridge) portsHaveHooks() bool {
	for index, have := range r.ports {
		if index != r.index && (have.busy || have.hooks != plan.NoHooks) {
			return true
		}
	}
	return false
}

// updatePort describes a port to the programs again, if it has them and is to keep them.
func (r *Bridge) updatePort(index int) bool {
	want, have := r.Plan.Port(index), r.ports[index]
	return have == nil || want.Hooks == plan.NoHooks || r.writePort(index, have, &want)
}

// keepFlooding puts off the end of a way of flooding, and reports whether there is one. True MACs need every
// port to be a router port, and a lent MAC needs every port to have its egress program.
func keepFlooding(want, have *bpf.PortConfig) bool {
	if (!want.TrueMACs || have.TrueMACs) && (want.Disguise || !have.Disguise) {
		return false
	}
	want.TrueMACs, want.Disguise = have.TrueMACs, have.Disguise
	return true
}

func (r *Bridge) writePort(index int, have *port, want *plan.Port) bool {
	if want.Config.Overlay = r.overlayUse(index); reflect.DeepEqual(want, &have.written) {
		return true
	}
	defer r.chargeWaiting()
	have.bucket.setRate(want.Config.MaxMessageRate)
	if !r.checkWidening("cannot describe a port to the eBPF programs", r.kernel.SetPort(index, want), func() { r.dirtyPorts.add(index) }) {
		have.written.Hooks = plan.NoHooks // so that it differs next time
		// So that the programs are made to forget it in the end.
		have.hooks = max(have.hooks, plan.RestoringHook)
		return false
	}
	have.written = *want
	return true
}

func (r *Bridge) setHooks(index int, have *port, hooks plan.Hooks) {
	again, before := have.lost && !have.failed, have.hooks
	have.hooks, have.busy, have.lost = hooks, true, false
	r.attaching++
	delete(r.inheriting, index)
	r.kernel.SetHooks(index, hooks, r.stalePrograms, func(attachment plan.Attachment, err error) {
		if r.hooksChanged(index, have); r.stopping {
			r.dirtyPorts.add(r.index)
		}
		switch {
		case hooks == plan.BothHooks:
			r.attached(index, have, attachment, err)
			if again && err == nil {
				r.log.Warn("a port had lost snoopd's programs; attached them again", "port", have.written.Name)
				r.askUnheard(index)
			}
		case !r.check("cannot detach from a port", err, func() { have.hooks = before; r.dirtyPorts.add(index) }):
			have.written = plan.Port{}
		case hooks == plan.NoHooks:
			delete(r.ports, index)
			r.forgetCounters(index)
		}
	})
}

func (r *Bridge) hooksChanged(index int, have *port) {
	r.tick()
	r.attaching--
	have.busy = false
	r.dirtyPorts.add(index)
	if r.attachmentsRead.underWay {
		r.changedDuringLook.add(index)
	}
}

func (r *Bridge) attached(index int, have *port, attachment plan.Attachment, err error) {
	if err != nil {
		attachment, err = plan.Failed, fmt.Errorf("%s: %w", have.written.Name, err)
	}
	switch {
	case err == nil, isGone(err), have.failed:
	case index == r.index, r.options.Strict && !r.started:
		r.abort(err)
	default:
		r.log.Error("cannot attach to a port, so it gets all multicast", "error", err)
	}
	have.failed = err != nil
	r.Plan.SetAttachment(r.now, index, attachment)
}

func (r *Bridge) checkAttachmentsLater() {
	devices := len(r.ports)
	if r.options.Devices != nil {
		devices = r.options.Devices()
	}
	r.about(max(attachmentInterval, attachmentPerPort*time.Duration(devices)), nil, func() {
		if r.Started() {
			r.read(&r.attachmentsRead)
			r.checkAttachmentsLater()
		}
	})
}

// nextLook returns what to read of the attachments. No event names the devices of a shared block of filters.
func (r *Bridge) nextLook() dataplane.Part {
	const look = dataplane.Attachments | dataplane.Upkeep
	if q := &r.attachmentsRead; q.wanted && !q.underWay {
		if r.looks++; r.looks > trustedLooks {
			r.looks = 0
			return look | dataplane.NewFilters
		}
	}
	return look
}

// ObserveFilter tells that a device has a new tc filter, which must not meet a lent MAC or a disguise for long.
func (r *Bridge) ObserveFilter() {
	r.looks = trustedLooks
	if r.tick(); r.Started() {
		r.within(filterDelay, &r.filterTimer, func() { r.read(&r.attachmentsRead) })
	}
}

func (r *Bridge) haveAttachments(found *dataplane.Reading) {
	for index, have := range r.ports {
		switch attachment, known := found.Attachments[index]; {
		case have.busy, r.changedDuringLook[index], r.inheriting[index], r.stopping:
		case have.failed, known && attachment == plan.Pending:
			have.lost = true
			r.dirtyPorts.add(index)
		case known:
			if attachment == plan.Shared && !have.written.Tapped {
				r.askUnheard(index)
			}
			r.Plan.SetAttachment(r.now, index, attachment)
		}
	}
	r.changedDuringLook = nil
}

// askUnheard makes up for the reports that no ingress program has posted.
func (r *Bridge) askUnheard(index int) {
	if r.Plan.Stage() == plan.Snooping {
		r.Plan.Engine.Ask(r.now, snoop.PortID(index))
	}
}

// narrowIngress ends what the ingress programs did to flood, now that router ports do it, or nothing need.
func (r *Bridge) narrowIngress() bool {
	if r.floodListDirty && r.Plan.Stage() == plan.Snooping {
		// A group that leaves the list falls under the entries of the VXLAN ports.
		if !r.writeOverlays() {
			return false
		}
		r.writeFloodList()
	}
	return drain(r, &r.floodingAsBefore, routerCost, func(index int) { r.updatePort(index) }) && !r.blocked
}

func (r *Bridge) writeFloodList() {
	r.floodListDirty = false
	r.checkWidening("cannot set the flood list", r.kernel.SetFlood(r.Plan.FloodList()), func() { r.floodListDirty = true })
}

// writeRegistered writes the groups that have gained their first member, or else those that have lost their last.
func (r *Bridge) writeRegistered(registered bool) bool {
	for g := range r.dirtyGroups {
		if r.Plan.Registered(g) != registered {
			continue
		}
		if !r.spend(entryCost) {
			return false
		}
		delete(r.dirtyGroups, g)
		r.checkWidening("cannot register a group", r.kernel.SetRegistered(g, registered), func() { r.dirtyGroups.add(g) })
	}
	return true
}
