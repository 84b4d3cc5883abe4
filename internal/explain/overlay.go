package explain

import (
	"fmt"
	"net/netip"

	"github.com/snoopd/snoopd/internal/overlay"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/internal/view"
)

var needs = [...]string{
	overlay.Listener:   "a listener",
	overlay.Unplaced:   "a listener whose remote end is unknown",
	overlay.Silenced:   "no snoopd, so an older listener may be hidden",
	overlay.Unasked:    "its hosts have yet to answer a query",
	overlay.Router:     "a router",
	overlay.Declared:   "its snoopd has a port that gets every group",
	overlay.Overloaded: "past a safety limit",
}

// remoteEnds returns those that get a stream which leaves by a VXLAN port, and the words for that.
func remoteEnds(s *plan.Stream, p *plan.StreamPort, cause plan.Cause) (sent []netip.Addr, words string) {
	if p.Ends == nil || !cause.Forwards() {
		return nil, ""
	}
	_, flooded := s.Flooded()
	var byNeed [len(needs)][]netip.Addr
	for _, e := range p.Ends {
		if flooded || e.Need != overlay.None {
			sent, byNeed[e.Need] = append(sent, e.Address), append(byNeed[e.Need], e.Address)
		}
	}
	if flooded {
		return sent, "; sent to every remote end"
	}
	for need, addresses := range byNeed {
		if len(addresses) > 0 {
			words += view.Addresses("; sent to", addresses) + " (" + needs[need] + ")"
		}
	}
	return sent, words + fmt.Sprintf("; %d of %d remote ends", len(sent), len(p.Ends))
}
