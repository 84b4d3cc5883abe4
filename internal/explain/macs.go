package explain

import (
	"fmt"

	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/internal/view"
)

// MACAnswers is Answers for the frames to a MAC address that are not IP.
func MACAnswers(b *plan.Bridge, q view.Question, vlans []uint16) (answers []view.Answer, err error) {
	mac, err := config.MulticastMAC(q.MAC)
	if err != nil {
		return nil, fmt.Errorf("%q %w", q.MAC, err)
	}
	for _, vlan := range vlans {
		for _, c := range b.JudgeMAC(vlan, mac) {
			reason := words[c.Cause].reason
			switch c.Cause {
			case plan.NotInVLAN:
				if q.VLAN == nil {
					continue
				}
			case plan.BlockedBySTP:
				reason += c.STP.String()
			case plan.NotFloodedTo:
				reason = "the address is flooded, but the port has mcast_flood off or proxy_arp on"
			case plan.Unregistered:
				reason = "no static entry gives the address a port here, so it floods"
			case plan.NoListener:
				reason = "no static entry lists this port"
			case plan.EntryMissing:
				reason = `a static entry lists it, but "bridge mdb" has no entry`
			case plan.Router:
				reason = "the kernel sends such frames to its router ports too"
			case plan.Static:
				reason = "a static entry"
			case plan.ChipFloods:
				reason = "the switch chip floods the address, or it would keep it from the other ports"
			default:
			}
			answers = append(answers, view.Answer{
				Place:   view.Place{Bridge: b.Topology().Name, VLAN: vlan, Port: c.Port.Name},
				Forward: c.Cause.Forwards(), Cause: words[c.Cause].name, Reason: reason, Observing: b.LeavesAlone(),
			})
		}
	}
	return answers, nil
}
