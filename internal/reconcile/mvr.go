package reconcile

import "net/netip"

// copyCost allows for a group's many members.
const copyCost = 4

// writeCopies holds nothing else up if it fails: a port's own VLAN does not depend on the copies.
func (r *Bridge) writeCopies() bool {
	return drain(r, &r.dirtyCopies, copyCost, func(group netip.Addr) {
		r.check("cannot copy a group to other VLANs", r.kernel.SetCopies(group, r.Plan.Copies(group)), func() { r.dirtyCopies.add(group) })
	})
}
