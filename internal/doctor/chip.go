package doctor

import (
	"fmt"

	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/internal/view"
)

const chipCheck = "hardware_offload"

// chipPorts names the ports of a switch chip, which an entry's flag gives away if nothing else does.
func (k *kernelBridge) chipPorts() (names []string) {
	flagged := map[int]bool{}
	for i := range k.entries {
		if k.entries[i].Offloaded {
			flagged[k.entries[i].Port] = true
		}
	}
	for i := range k.Ports {
		if k.Ports[i].Offloaded || flagged[k.Ports[i].Index] {
			names = append(names, view.Text(k.Ports[i].Name))
		}
	}
	return names
}

// checkChip takes the place of the advice on the kernel's own snooping, which loses streams on a chip.
func (k *kernelBridge) checkChip(names []string) {
	if !k.settings.Snooping {
		k.add(0, Finding{
			Check: "snooping_off", Severity: Problem, Summary: "Snooping is off.",
			Meaning: "Every stream goes to every port, which can swamp Wi-Fi and slow devices. " +
				fmt.Sprintf("The kernel's own snooping would lose streams here, because a switch chip forwards for %s.", list(names)),
			Fix: "Run snoopd:", Commands: []string{k.runCommand()},
		})
		return
	}
	k.add(0, Finding{
		Check: chipCheck, Severity: Problem, Summary: fmt.Sprintf("The kernel snoops, and a switch chip forwards for %s.", list(names)),
		Meaning: "Once one wired host or the box joins a group, the chip sends it to the wired members alone. " +
			"Wi-Fi, routers and hosts that never join then lose it, mDNS and SSDP included.",
		Fix:      "Run snoopd, or turn snooping off:",
		Commands: []string{k.runCommand(), k.set(0, "mcast_snooping 0")},
	})
}

func (x *examination) noteChip() {
	chip, facts := x.Chip(), &x.ChipFacts
	if chip == nil || x.Observing {
		return
	}
	for i, name := range chip.Ports {
		chip.Ports[i] = view.Text(name)
	}
	f := Finding{
		Check: chipCheck, Severity: Note, Place: x.Place(0, 0),
		Summary: fmt.Sprintf("The switch chip's ports (%s) are %s.", list(chip.Ports), chip.Reason),
		Meaning: "snoopd prunes the other ports in software. The box gets every group.",
		Fix:     "Nothing is lost, so nothing need be done.",
	}
	if facts.Use[0] == plan.ChipUnasked {
		f.Fix, f.Commands = "Nothing is lost. If streams swamp a wired device, and the chip traps reports, this setting has it prune:", []string{`offload = "prune"`}
	}
	x.findings = append(x.findings, f)
	if facts.Refused > 0 {
		x.findings = append(x.findings, Finding{
			Check: "chip_full", Severity: Note, Place: x.Place(0, 0),
			Summary: fmt.Sprintf("The switch chip has no room for %d of the joined MAC addresses.", facts.Refused),
			Meaning: "It floods those groups to its ports.", Fix: "Nothing is lost. snoopd tries again when there may be room.",
		})
	}
}
