package explain

import (
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/internal/view"
)

// iptvNotes says what ssm_map, leave_delay and rejoin_interval have to do with a verdict.
func iptvNotes(s *plan.Stream, p *plan.StreamPort, cause plan.Cause) (notes string) {
	switch m := p.Membership; cause {
	case plan.NoListener, plan.NoSourceSpecific:
		return view.Addresses("; ssm_map would give an older host's join", s.Settings.MappedSources(s.Group))
	case plan.SourceFiltered, plan.ChipSources, plan.Member, plan.Static:
		if m.Mapped {
			notes += "; ssm_map chose the sources for an older host"
		}
		if m.LeaveDelayed {
			notes += "; leave_delay keeps what was left for " + s.Settings.LeaveDelay.String()
		}
		if interval := s.Settings.RejoinInterval; interval > 0 && p.Copying <= plan.NotAReceiver && !s.Group.IsLinkLocalMulticast() {
			notes += "; rejoin_interval repeats the join every " + interval.String()
		}
	default:
	}
	return notes
}
