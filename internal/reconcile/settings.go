package reconcile

import (
	"fmt"
	"maps"
	"strings"
	"time"

	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/mdb"
)

// settingsDelay lets a tool that writes several settings finish.
const settingsDelay = 20 * time.Millisecond

// settings keeps the multicast options of the bridge and its VLANs.
type settings struct {
	// current is what the kernel last said, with the writes since, by VLAN. It is never guessed.
	current map[uint16]mdb.Settings
	// canReplace tells that entries can be refreshed. If not, they are permanent and in the journal.
	canReplace bool
	// wrong holds those that differ from the plan.
	wrong set[uint16]
	// emptied tells that the writes will start the kernel's snooping on an empty table.
	emptied       bool
	tableSize     int
	settingsTimer timer

	refreshInterval time.Duration
	refreshTimer    timer
}

func (r *Bridge) readSettingsSoon() {
	r.within(settingsDelay, &r.settingsTimer, func() { r.read(&r.settingsRead) })
}

func (r *Bridge) haveSettings(found *dataplane.Reading) {
	before := r.current
	r.current, r.canReplace = found.Settings, found.CanReplace
	r.Plan.SetCanReplace(r.canReplace)
	if r.state == nil && r.stopping {
		return
	}
	if r.state == nil && r.Plan.Config().Observe {
		r.beginObserving()
		return
	}
	if r.state == nil {
		r.found = nil // an observer's
		if !r.check("cannot save the state", r.openState(), nil) {
			return
		}
		r.inheritJoinedVLANs()
		r.Plan.Attach(r.now, r.state)
	}
	grown := r.Plan.TableSize() > r.tableSize
	for id, current := range r.current {
		wanted := r.wantedSettings(id)
		if wanted == current {
			continue
		}
		known, read := before[id]
		if r.Started() && read && known != current && !r.wrong[id] && (id == 0 && !grown || current.Querier || !current.Snooping) {
			r.noteDrift(id, current, wanted)
		}
	}
	r.compareSettings()
}

func (r *Bridge) wantedSettings(id uint16) mdb.Settings {
	current := r.current[id]
	if original, known := r.state.Original(id); known && current.QuerierInterval == tinyInterval {
		current.QuerierInterval = original.Over(current).QuerierInterval // left by endPruning
	}
	wanted := r.Plan.Settings(id, current)
	wanted.VLANSnooping = wanted.VLANSnooping && r.reported.VLANFiltering
	return wanted
}

func (r *Bridge) compareSettings() {
	r.wrong, r.tableSize = nil, r.Plan.TableSize()
	snooping, remembered := r.Plan.Stage() == plan.Snooping, false
	interval := r.wantedSettings(0).QuerierInterval
	for id, current := range r.current {
		wanted := r.wantedSettings(id)
		if r.Plan.InUse(id) {
			interval = min(interval, wanted.QuerierInterval)
		}
		if wanted != current && r.changed {
			r.wrong.add(id)
			remembered = r.state.Remember(id, current) || remembered
			r.emptied = r.emptied || snooping && (!current.Snooping || current.VLANSnooping != wanted.VLANSnooping)
		}
	}
	if remembered {
		r.saveState()
	}
	if r.emptied && snooping {
		// The kernel's knowledge of a querier survives turning snooping off and on, so it would prune at once.
		r.Plan.HoldAll(true)
	}
	if interval /= plan.Refreshes; snooping && interval != r.refreshInterval {
		r.refreshInterval = interval
		if r.started {
			interval = 0
		}
		r.about(interval, &r.refreshTimer, r.refresh)
	}
}

func (r *Bridge) writeSettings() bool {
	if len(r.wrong) == 0 && !r.emptied {
		return r.finishStart()
	}
	// Within the bridge's own settings lies the switch for those of its VLANs, so it comes last.
	vlans := maps.Clone(r.wrong)
	delete(vlans, 0)
	if !drain(r, &vlans, settingsCost, r.changeSettings) || r.wrong[0] && !r.spend(settingsCost) {
		return false
	}
	if r.wrong[0] {
		r.changeSettings(0)
	}
	if r.blocked {
		return false
	}
	if r.emptied {
		r.emptied, r.rounds = false, 0 // what was refused until now says nothing about a port
		r.Plan.HoldAll(false)
		r.repair()
	}
	r.renewQueriers(true)
	return r.finishStart()
}

func (r *Bridge) changeSettings(id uint16) {
	delete(r.wrong, id)
	wanted := r.wantedSettings(id)
	if r.setSettings(id, r.current[id], wanted) && r.Plan.Stage() == plan.Emptying {
		r.tellQuerier(plan.Domain{VLAN: id, Family: plan.Families[0]}, false)
		r.tellQuerier(plan.Domain{VLAN: id, Family: plan.Families[1]}, false)
	}
}

func (r *Bridge) setSettings(id uint16, from, to mdb.Settings) bool {
	r.settingsRead.outdated = true
	err := r.kernel.ChangeSettings(id, from, to)
	if id != 0 && isGone(err) {
		delete(r.current, id)
		return false
	}
	if !r.checkWidening("cannot change the bridge's settings", err, func() { r.read(&r.settingsRead) }) {
		return false
	}
	r.current[id] = to
	return true
}

func (r *Bridge) finishStart() bool {
	if !r.started && r.Plan.Stage() == plan.Snooping {
		r.started = true
		r.log.Info("snooping", "ports", len(r.Plan.Topology().Ports))
		r.checkAttachmentsLater()
	}
	return true
}

// refresh renews all that the kernel would forget. The router ports come before
// the querier, or a crash right after that would cut the routers off.
func (r *Bridge) refresh() {
	if r.stopping {
		return
	}
	for id := range r.Plan.VLANs {
		r.renewRouters(id)
	}
	r.renewQueriers(false)
	r.readSettingsSoon() // the writes above will ask for that too
	if r.canReplace {
		r.refreshed = true
		r.startSweep()
		r.renewRows()
	}
	r.about(r.refreshInterval, &r.refreshTimer, r.refresh)
}

func (r *Bridge) noteDrift(vlan uint16, found, wanted mdb.Settings) {
	var changes []string
	note := func(differs bool, change string) {
		if differs {
			changes = append(changes, change)
		}
	}
	note(!found.Snooping, "snooping was turned off")
	note(found.Querier, "the kernel's querier was turned on")
	note(found.VLANSnooping != wanted.VLANSnooping, "per-VLAN snooping was changed")
	note(found.HashMax < wanted.HashMax, fmt.Sprintf("the table was shrunk to %d groups", found.HashMax))
	note(found.MembershipInterval != wanted.MembershipInterval || found.QuerierInterval != wanted.QuerierInterval, "the timers were changed")
	r.count(r.index, settingsRepaired, 1)
	r.log.Warn("someone changed the bridge's multicast settings; setting them back", "vlan", vlan, "change", strings.Join(changes, ", "))
}
