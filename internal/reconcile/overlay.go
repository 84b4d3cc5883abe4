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

// overlays keeps the MDBs of the VXLAN ports. The kernel takes an entry end by end, so
// while one that is half made could cut an end off, the egress program has all frames skip them.
type overlays struct {
	vxlans map[int]*vxlan
	// The unspecified groups are written first, since the others depend on them.
	dirtyCatchAlls, dirtyRemotes set[plan.RemoteGroup]
	// skipped holds the ports whose entries are skipped until they are whole.
	skipped      set[int]
	remotesTimer timer
}

type vxlan struct {
	// read tells that written is known.
	read    bool
	written map[plan.RemoteGroup][]mdb.Remote
	// unlisted tells that the kernel could not list its entries, and foreign that some are another owner's.
	unlisted, foreign bool
}

// overlayUse follows a port from when it is first described.
func (r *Bridge) overlayUse(index int) bpf.Overlay {
	p, v := r.Plan.Topology().Port(index), r.vxlans[index]
	if v == nil && p != nil && p.Kind == "vxlan" {
		if v = (&vxlan{}); r.vxlans == nil {
			r.vxlans = map[int]*vxlan{}
		}
		r.vxlans[index], r.remotesRead.outdated = v, true
		r.read(&r.remotesRead)
	}
	switch {
	case v == nil:
		return bpf.NoOverlay
	case r.skipped[index], (!v.read || v.unlisted) && p != nil && len(p.Overlays) > 0: // an earlier snoopd may have left entries
		return bpf.SkippedOverlay
	case len(v.written) > 0:
		return bpf.PrunedOverlay
	}
	return bpf.NoOverlay
}

func (r *Bridge) wantRemotes(g plan.RemoteGroup) {
	if g.Group.IsUnspecified() {
		r.dirtyCatchAlls.add(g)
	} else {
		r.dirtyRemotes.add(g)
	}
}

func (r *Bridge) haveRemotes(found *dataplane.Reading) {
	for _, v := range r.vxlans {
		// Without a list, as when the last of them has left the bridge, what was written has yet to be deleted.
		if v.read, v.unlisted, v.foreign = true, found.Partial, false; found.HasRemotes || v.written == nil {
			v.written = map[plan.RemoteGroup][]mdb.Remote{}
		}
	}
	for i := range found.Remotes {
		e := &found.Remotes[i]
		g := plan.RemoteGroup{Port: e.Bridge, VNI: e.Remote.VNI, Group: e.Group}
		if v := r.vxlans[g.Port]; v != nil && e.Protocol == dataplane.Protocol {
			v.written[g] = append(v.written[g], e.Remote.Remote)
		} else if v != nil {
			v.foreign = true
		}
	}
	for index, v := range r.vxlans {
		if r.dirtyPorts.add(index); len(v.written) > 0 {
			r.skipped.add(index)
		}
		for g := range v.written {
			r.wantRemotes(g)
		}
		r.Plan.SetOverlayOurs(r.now, index, found.HasRemotes && !v.foreign)
	}
	if found.Partial && !r.stopping {
		r.readRemotesWithin(resyncPause)
	}
}

// observeRemote takes an event of a VXLAN port's MDB, other than an addition of snoopd's.
func (r *Bridge) observeRemote(entry *mdb.Entry) {
	v, g := r.vxlans[entry.Bridge], plan.RemoteGroup{Port: entry.Bridge, VNI: entry.Remote.VNI, Group: entry.Group}
	switch {
	case v == nil:
	case v.foreign:
		r.readRemotesWithin(resyncPause) // its owner may be busy, and a reading holds up the other ports
	case entry.Protocol != dataplane.Protocol, slices.Contains(v.written[g], entry.Remote.Remote):
		r.readRemotesWithin(resyncDelay)
	}
}

func (r *Bridge) readRemotesWithin(delay time.Duration) {
	if len(r.vxlans) > 0 {
		r.within(delay, &r.remotesTimer, func() { r.read(&r.remotesRead) })
	}
}

func (r *Bridge) writeOverlays() bool {
	switch {
	case len(r.vxlans) == 0:
		return true
	case r.remotesRead.busy():
		return false // a write would outdate the answer
	case !drain(r, &r.dirtyCatchAlls, entryCost, r.writeRemotes) || !drain(r, &r.dirtyRemotes, entryCost, r.writeRemotes):
		return false
	}
	for index, v := range r.vxlans {
		if r.skipped[index] && v.read {
			delete(r.skipped, index)
			r.updatePort(index)
		}
		if v.read && len(v.written) == 0 && r.Plan.Topology().Port(index) == nil {
			delete(r.vxlans, index)
		}
	}
	return true
}

func (r *Bridge) writeRemotes(g plan.RemoteGroup) {
	v := r.vxlans[g.Port]
	if v == nil || !v.read && !r.gone { // nothing is read once the bridge has gone
		return
	}
	want, have := r.Plan.Remotes(g), v.written[g]
	if slices.Equal(want, have) {
		return
	}
	// Those get the group whether or not it has an entry.
	always := v.written[plan.RemoteGroup{Port: g.Port, VNI: g.VNI, Group: plan.Unspecified[wire.FamilyOf(g.Group)]}]
	whole := len(want) == 0 || len(have) == 0
	if !r.skipped[g.Port] && (len(v.written) == 0 || whole && (g.Group.IsUnspecified() || len(always) > 1)) {
		if r.skipped.add(g.Port); !r.updatePort(g.Port) {
			r.lostRemotes(g, v, nil)
			return
		}
	}
	if err := r.changeRemotes(g, have, want, always); err != nil {
		r.lostRemotes(g, v, err)
	} else if v.written[g] = want; len(want) == 0 {
		delete(v.written, g)
	}
}

// changeRemotes adds before it deletes, and keeps those that always get the group in the entry from first to last.
func (r *Bridge) changeRemotes(g plan.RemoteGroup, have, want, always []mdb.Remote) error {
	changes := make(map[netip.Addr]mdb.Remote, len(have))
	for _, remote := range have {
		changes[remote.Address] = remote
	}
	var adds, deletions []mdb.Remote
	for _, remote := range want {
		if changes[remote.Address] != remote {
			adds = append(adds, remote)
		}
		delete(changes, remote.Address)
	}
	for _, remote := range changes {
		deletions = append(deletions, remote)
	}
	if len(always) == 1 {
		if i := slices.Index(adds, always[0]); i > 0 {
			adds[0], adds[i] = adds[i], adds[0]
		}
		if i, last := slices.Index(deletions, always[0]), len(deletions)-1; i >= 0 {
			deletions[last], deletions[i] = deletions[i], deletions[last]
		}
	}
	for i, remote := range append(adds, deletions...) {
		r.budget -= entryCost
		if err := r.kernel.SetRemote(mdb.RemoteEntry{Device: g.Port, VNI: g.VNI, Group: g.Group, Remote: remote}, i < len(adds)); err != nil && !isGone(err) {
			return err
		}
	}
	return nil
}

// lostRemotes has the entries skipped until they have been read again.
func (r *Bridge) lostRemotes(g plan.RemoteGroup, v *vxlan, err error) {
	v.read = false
	r.skipped.add(g.Port)
	r.dirtyPorts.add(g.Port)
	r.again = true
	if r.check("cannot write to a VXLAN device's multicast database", err, func() { r.read(&r.remotesRead) }) {
		r.readRemotesWithin(resyncDelay)
	}
}
