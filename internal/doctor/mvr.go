package doctor

import (
	"fmt"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/sorted"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

func (x *examination) checkMVR() {
	mvr := &x.config.Engine.MVR
	if mvr.SourceVLAN == 0 {
		return
	}
	facts := x.MVRFacts
	add := func(vlan uint16, f Finding) {
		f.Place = x.Place(0, vlan)
		x.findings = append(x.findings, f)
	}
	if !facts.Fed {
		add(mvr.SourceVLAN, Finding{
			Check: "mvr_no_source", Severity: Problem, Summary: "No port brings the streams of mvr_source_vlan.",
			Meaning:  "Listeners in other VLANs get nothing from it. The bridge must filter VLANs, and a port that forwards and is not locked must be in this one.",
			Fix:      "Correct mvr_source_vlan, or add the VLAN to the port that leads to the source:",
			Commands: []string{fmt.Sprintf("bridge vlan add dev PORT vid %d", mvr.SourceVLAN)},
		})
	}
	if facts.Crowded > 0 {
		add(mvr.SourceVLAN, Finding{
			Check: "mvr_full", Severity: Problem, Summary: fmt.Sprintf("More than %d ports of other VLANs have joined %d of the groups.", bpf.MaxCopies, facts.Crowded),
			Meaning: "Those that came last get no copy.", Fix: "Put some of the listeners into the source VLAN.",
		})
	}
	if facts.Firewalled {
		add(mvr.SourceVLAN, Finding{
			Check: "mvr_firewall", Severity: Note, Summary: "The bridge's firewall does not see the copies for other VLANs.",
			Meaning: "A port that joins one of mvr_groups gets it, whatever the rules say.",
			Fix:     "To keep a stream from a port, use its allow or deny list, or mvr_receiver_vlans.",
		})
	}
	unasked := map[uint16]bool{}
	for entry := range x.Engine.BorrowMemberships() {
		if !entry.Static && x.config.Engine.Registers(entry.VLAN, entry.Group) && x.config.Engine.For(entry.VLAN).Querier == snoop.QuerierOff &&
			len(x.queriers[Domain{entry.VLAN, wire.FamilyOf(entry.Group)}]) == 0 {
			unasked[entry.VLAN] = true
		}
	}
	for _, vlan := range sorted.Keys(unasked) {
		add(vlan, Finding{
			Check: "mvr_no_querier", Severity: Problem, Summary: "Nobody asks the listeners that get streams from mvr_source_vlan.",
			Meaning: "Their memberships expire after a few minutes, and the streams stop.",
			Fix:     "Let snoopd query in this VLAN:", Commands: []string{`querier = "auto"`},
		})
	}
}
