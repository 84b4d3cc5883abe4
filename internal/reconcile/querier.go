package reconcile

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/wire"
)

const (
	// tinyInterval is the life of the querier that ends the kernel's pruning, and pruningEnd is the wait for that.
	tinyInterval = 20 * time.Millisecond
	pruningEnd   = 3 * tinyInterval
	// The response time is what the kernel waits before it prunes; IGMP has none shorter.
	shownResponse  = 100 * time.Millisecond
	maxFloodChecks = 30
)

// repeatDelays time the repetitions of the query, which can fail without a
// sign. For a moment after snooping begins no IPv6 source wins against the
// kernel's own timer, and for up to a second after the bridge device gains its
// carrier it sends nothing.
var repeatDelays = [...]time.Duration{100 * time.Millisecond, 1300 * time.Millisecond}

// winners holds, by family, the source that wins the kernel's election.
var winners = [...]netip.Addr{netip.IPv4Unspecified(), netip.MustParseAddr("fe80::")}

// querier tells the kernel whether to prune. It does so only while it knows of
// a querier, and it never sees snoopd's queries. So it is shown one that no port sends on.
type querier struct {
	untold map[uint16]telling
	// mayJoin holds the VLANs that the state file names, and stillJoined those that the bridge device has failed to leave.
	mayJoin, stillJoined set[uint16]

	floodChecks int
	floodTimer  timer
	// flooding tells that the kernel was found to know no querier.
	flooding bool
}

type telling struct {
	families [2]bool
	repeat   bool
}

func (r *Bridge) tellQuerier(d plan.Domain, repeat bool) {
	if r.untold == nil {
		r.untold = map[uint16]telling{}
	}
	t := r.untold[d.VLAN]
	t.families[d.Family], t.repeat = true, t.repeat || repeat
	r.untold[d.VLAN], r.flooding = t, false
}

func (r *Bridge) renewQueriers(repeat bool) {
	for id := range r.Plan.VLANs {
		r.renewQuerier(id, repeat)
	}
}

func (r *Bridge) renewQuerier(id uint16, repeat bool) {
	for _, family := range plan.Families {
		if d := (plan.Domain{VLAN: id, Family: family}); r.Plan.Prunes(d) {
			r.tellQuerier(d, repeat)
		}
	}
}

// writeQueriers reports false only while pruning has yet to end. Its beginning holds nothing up.
func (r *Bridge) writeQueriers() bool {
	if !r.changed || r.gone || !r.reported.Up {
		r.untold = nil
	}
	// A port without the egress program would let the query out.
	if len(r.untold) > 0 && r.attaching == 0 && !r.settingsRead.busy() {
		r.recordJoins()
		for id, t := range r.untold {
			if r.blocked || !r.spend(querierCost) {
				return false
			}
			delete(r.untold, id)
			r.writeQuerier(id, t)
		}
	}
	for id, t := range r.untold {
		if _, end := r.split(id, t); len(end) > 0 {
			return false
		}
	}
	if len(r.untold) == 0 && len(r.mayJoin) > 0 && len(r.stillJoined) == 0 {
		r.mayJoin, r.stateChanged = nil, true
	}
	return !r.blocked
}

func (r *Bridge) split(id uint16, t telling) (begin, end []wire.Family) {
	for _, family := range plan.Families {
		if t.families[family] && r.Plan.Prunes(plan.Domain{VLAN: id, Family: family}) {
			begin = append(begin, family)
		} else if t.families[family] {
			end = append(end, family)
		}
	}
	return begin, end
}

func (r *Bridge) writeQuerier(id uint16, t telling) {
	if _, exists := r.current[id]; !exists {
		return
	}
	retry := func() {
		for family, untold := range t.families {
			if untold {
				r.tellQuerier(plan.Domain{VLAN: id, Family: wire.Family(family)}, true)
			}
		}
	}
	begin, end := r.split(id, t)
	if len(end) > 0 {
		r.checkWidening("cannot stop the kernel's pruning", r.endPruning(id, end), retry)
	}
	if len(begin) > 0 && r.check("cannot start the kernel's pruning", r.showQuery(id, begin), retry) && t.repeat {
		for _, delay := range repeatDelays {
			r.within(delay, nil, func() { r.renewQuerier(id, false) })
		}
	}
	// Should snoopd die now, the router ports must not run out before the querier does.
	r.renewRouters(id)
	// The kernel takes the query's sender for a router.
	at := plan.PortVLAN{Port: r.index, VLAN: id}
	if have := r.portVLANs[at]; have != nil && have.mode == mdb.RouterAuto {
		r.rewrite(at, have)
	}
}

// endPruning makes the kernel flood, after tinyInterval, until it hears a query.
func (r *Bridge) endPruning(vlan uint16, in []wire.Family) error {
	id := vlan
	if !r.current[0].VLANSnooping {
		id = 0 // the bridge's own interval counts, as after a start that failed early
	}
	usual := r.current[id]
	if r.state.Remember(id, usual) {
		r.saveState()
	}
	tiny := usual
	tiny.QuerierInterval = tinyInterval
	if !r.setSettings(id, usual, tiny) {
		if _, exists := r.current[id]; !exists {
			return nil
		}
		return r.failure.Err
	}
	err := r.showQuery(vlan, in)
	r.setSettings(id, tiny, usual)
	return err
}

func (r *Bridge) showQuery(id uint16, in []wire.Family) error {
	topology := r.Plan.Topology()
	var tag ports.Tag
	if id != 0 {
		tag = ports.Tag{Protocol: topology.VLANProtocol, VLAN: id}
		if err := r.joinVLAN(id); err != nil {
			return err
		}
		defer r.leaveVLAN(id)
	}
	for _, family := range in {
		// Should it ever get out, the hop limit makes most hosts and routers ignore it.
		query := wire.Message{Type: wire.Query, Family: family, SourceMAC: topology.MAC, Source: winners[family], HopLimit: 2, MaxResponse: shownResponse}
		frame, err := query.Append(nil)
		if err == nil {
			err = r.kernel.ShowQuery(ports.Frame{Data: frame, Tag: tag})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// The kernel drops a query in a VLAN of which the bridge device is no member, so it joins for a moment.

func (r *Bridge) needsJoin(id uint16) bool {
	_, member := plan.FindVLAN(r.Plan.Topology().VLANs, id)
	return id != 0 && !member
}

func (r *Bridge) recordJoins() {
	recorded := len(r.mayJoin)
	for id := range r.untold {
		if r.needsJoin(id) {
			r.mayJoin.add(id)
		}
	}
	if len(r.mayJoin) > recorded {
		r.saveState()
	}
}

func (r *Bridge) joinVLAN(id uint16) error {
	if !r.needsJoin(id) || r.stillJoined[id] {
		return nil
	}
	switch err := r.kernel.JoinVLAN(id); {
	case errors.Is(err, unix.EEXIST): // by the operator's doing
		delete(r.everJoined, id)
		delete(r.mayJoin, id)
		r.stateChanged = true
		r.passOnTopology()
	case err != nil:
		return err
	default:
		r.everJoined.add(id)
		r.stillJoined.add(id)
	}
	return nil
}

func (r *Bridge) leaveVLAN(id uint16) {
	if r.stillJoined[id] && r.check("cannot take the bridge device out of a VLAN", r.kernel.LeaveVLAN(id), func() { r.leaveVLAN(id) }) {
		delete(r.stillJoined, id)
	}
}

// inheritJoinedVLANs ends the memberships during which an earlier snoopd died.
func (r *Bridge) inheritJoinedVLANs() {
	for _, id := range slices.Clone(r.state.JoinedVLANs) {
		r.everJoined.add(id)
		r.mayJoin.add(id)
		r.stillJoined.add(id)
		r.leaveVLAN(id)
	}
	r.passOnTopology()
}

// confirmFlooding asks whether the kernel's queriers are gone, since its timer can be late, and a querier can speak just then.
func (r *Bridge) confirmFlooding() bool {
	// The kernel's own querier is always listed.
	if r.flooding || !r.reported.Up || r.floodChecks > 0 && r.current[0].Querier {
		return true
	}
	if r.floodChecks == maxFloodChecks {
		r.log.Warn("the kernel still prunes; listeners may miss streams until the next query")
		return true
	}
	r.within(pruningEnd, &r.floodTimer, func() {
		r.floodChecks++
		r.read(&r.queriersRead)
	})
	return false
}

func (r *Bridge) haveQueriers(found *dataplane.Reading) {
	r.flooding = true
	for _, q := range found.Queriers {
		r.tellQuerier(plan.Domain{VLAN: q.VLAN, Family: wire.FamilyOf(q.Address)}, false)
	}
	// Of VLANs that are alike, the kernel lists only the first.
	for id := range r.Plan.VLANs {
		for _, family := range plan.Families {
			if len(found.Queriers) > 0 {
				r.tellQuerier(plan.Domain{VLAN: id, Family: family}, false)
			}
		}
	}
}
