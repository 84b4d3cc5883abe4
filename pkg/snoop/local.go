package snoop

import (
	"net/netip"
	"time"
)

// SetLocalGroups gives the groups, of both families, that the box itself has
// joined in a VLAN. Call it at the start and whenever the list changes.
func (e *Engine) SetLocalGroups(now time.Time, vlan uint16, groups []netip.Addr) {
	e.Advance(now)
}
