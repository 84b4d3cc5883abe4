package reconcile

import (
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

func (r *Bridge) clearFilter(at plan.PortVLAN, have *portVLAN, family wire.Family) {
	if have.filter[family] != plan.NoFilter && r.checkWidening("cannot clear a port's egress rules", r.kernel.ClearRules(at.Port, at.VLAN, family), func() { r.toWiden.add(at) }) {
		have.filter[family], have.membersOnly[family] = plan.NoFilter, false
	}
}

func (r *Bridge) setFilter(at plan.PortVLAN, have *portVLAN, family wire.Family, filter plan.Filter) {
	have.filter[family] = filter
	r.Plan.RuleEntries(at, family, func(entry snoop.Entry) {
		r.queue, r.again = append(r.queue, entryWrite{entry, ruleOnly}), true
	})
}

func (r *Bridge) narrowFilter(at plan.PortVLAN, have *portVLAN, family wire.Family, filter plan.Filter) {
	if on := filter == plan.MemberFilter; on != have.membersOnly[family] {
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
