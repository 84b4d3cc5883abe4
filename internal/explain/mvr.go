package explain

import (
	"fmt"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/internal/view"
)

// addCopying turns the answer on a VLAN's own stream into one on the stream of the source VLAN, where a port has joined that.
func addCopying(a *view.Answer, s *plan.Stream, p *plan.StreamPort) {
	switch p.Copying {
	case plan.NotRegistered:
	case plan.NotAReceiver:
		if a.Forward {
			a.Reason += fmt.Sprintf("; from this VLAN only, not from VLAN %d", s.SourceVLAN)
		}
	case plan.NoSourceVLAN:
		a.Reason += fmt.Sprintf("; from this VLAN only, since no port brings VLAN %d", s.SourceVLAN)
	case plan.PastCopyLimit:
		a.Reason += fmt.Sprintf("; from this VLAN only, since %d others already get it from VLAN %d", bpf.MaxCopies, s.SourceVLAN)
	case plan.Copied:
		a.Forward, a.Cause, a.Stations = true, "mvr", stations(p, plan.Member)
		a.Reason = fmt.Sprintf("copied from VLAN %d: %s", s.SourceVLAN, membership(p.Membership)) + iptvNotes(s, p, plan.Member)
		if p.Isolated {
			a.Reason += isolated
		}
	}
}
