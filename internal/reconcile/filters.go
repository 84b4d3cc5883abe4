package reconcile

import (
	"iter"

	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// filters writes a port's rules anew when its filter changes, a few in each step, since there may be one for each membership.
type filters struct {
	refiltered []iter.Seq[snoop.Entry]
	// nextRule yields the rest of the port that is under way.
	nextRule func() (snoop.Entry, bool)
	endRules func()
}

func (r *Bridge) clearFilter(at plan.PortVLAN, have *portVLAN, family wire.Family) {
	if have.filter[family] != plan.NoFilter && r.checkWidening("cannot clear a port's egress rules", r.kernel.ClearRules(at.Port, at.VLAN, family), func() { r.toWiden.add(at) }) {
		have.filter[family], have.membersOnly[family] = plan.NoFilter, false
	}
}

func (r *Bridge) setFilter(at plan.PortVLAN, have *portVLAN, family wire.Family, filter plan.Filter) {
	if have.filter[family] = filter; filter == plan.MemberFilter {
		// Or the port would get everything from when it is a router port until the kernel has attached the program.
		r.kernel.PrepareEgress(at.Port)
		r.chargeWaiting()
	}
	r.refiltered, r.again = append(r.refiltered, r.Plan.RuleEntries(at, family)), true
}

// rewriteRules takes the ports whose filters have changed a little further, and reports whether all are through.
func (r *Bridge) rewriteRules() bool {
	if r.nextRule == nil && len(r.refiltered) == 0 {
		return true
	}
	for written := 0; written < sweepChunk && !r.waited && (r.nextRule != nil || len(r.refiltered) > 0); {
		if r.nextRule == nil {
			r.nextRule, r.endRules = iter.Pull(r.refiltered[0])
			r.refiltered = r.refiltered[1:]
		}
		if entry, more := r.nextRule(); more {
			r.writeRule(&entry, false)
			written++
		} else {
			r.nextRule, r.endRules = nil, nil
		}
	}
	r.commit()
	if r.nextRule != nil || len(r.refiltered) > 0 {
		r.again = true
		return false
	}
	r.refiltered = nil
	return true
}

func (r *Bridge) dropRules() {
	if r.nextRule != nil {
		r.endRules()
	}
	r.filters = filters{}
}

func (r *Bridge) narrowFilter(at plan.PortVLAN, have *portVLAN, family wire.Family, filter plan.Filter) {
	if on := filter == plan.MemberFilter; on != have.membersOnly[family] {
		defer r.chargeWaiting()
		if !r.check("cannot set a port's member filter", r.kernel.SetMembersOnly(at.Port, at.VLAN, family, on), func() { r.toNarrow.add(at) }) {
			return
		}
		have.membersOnly[family] = on
	}
	if filter != plan.NoFilter && filter < have.filter[family] {
		r.setFilter(at, have, family, filter)
	}
}

// writeRule leaves the deletion of an ended entry's rule until the entry is gone.
func (r *Bridge) writeRule(entry *snoop.Entry, entryGone bool) {
	key := plan.KeyOf(entry)
	have := r.portVLANs[portVLANOf(key)]
	if have == nil || have.filter[wire.FamilyOf(key.Group)] == plan.NoFilter {
		return
	}
	var err error
	switch rule, needed := r.Plan.Rule(entry, have.filter[wire.FamilyOf(key.Group)]); {
	case needed:
		err = r.kernel.SetRule(key, rule)
		r.chargeWaiting()
	case entry.Empty() && !entryGone:
		r.spentRules = append(r.spentRules, key)
	default:
		err = r.kernel.DeleteRule(key)
	}
	// The port gets the whole group meanwhile.
	if !r.check("cannot write an egress rule", err, nil) {
		r.failed.add(key)
	}
}
