package daemon

import (
	"fmt"
	"strings"
	"time"

	"github.com/snoopd/snoopd/pkg/mdb"
)

const (
	// settingsDelay lets a tool that writes several settings finish.
	settingsDelay = 20 * time.Millisecond
	// minTableSize holds the engine's built-in limits twice over. A full table would turn snooping off.
	minTableSize       = 1 << 18
	maxTableSize       = 1 << 30
	minQuerierInterval = 3 * time.Second
	// refreshes is how often belief, marks and entries are renewed in one querier interval.
	refreshes = 3
)

// kernelSettings keeps the bridge's multicast options as snoopd needs them.
type kernelSettings struct {
	settings     mdb.Settings
	vlanSettings map[uint16]mdb.Settings
	tableSize    int
	tableGrown   bool

	refreshInterval time.Duration
	// settled tells that the settings have been as needed, so that a difference is someone's doing.
	settled                bool
	settingsDue, beliefDue bool
	settingsErr            error
}

func (b *bridge) readSettings() (err error) {
	if b.settings, err = b.kernel.Settings(b.link.Index); err != nil || !b.link.VLANFiltering {
		return err
	}
	b.vlanSettings, err = b.kernel.VLANSettings(b.link.Index)
	return err
}

func (b *bridge) settingsOf(vlan uint16) (mdb.Settings, bool) {
	if vlan == 0 {
		return b.settings, true
	}
	settings, known := b.vlanSettings[vlan]
	return settings, known
}

func (b *bridge) changeSettings(vlan uint16, from, to mdb.Settings) error {
	if vlan == 0 {
		return b.kernel.ChangeSettings(b.link.Index, from, to)
	}
	return b.kernel.ChangeVLANSettings(b.link.Index, vlan, from, to)
}

// allowFor makes room in the kernel's table for a configured maximum of groups.
func (b *bridge) allowFor(groups int) {
	if size := minTableSize + 2*min(groups, maxTableSize/4); size > b.tableSize {
		b.tableSize, b.tableGrown, b.settingsDue = size, true, true
	}
}

// needed returns the settings of a bridge or VLAN with the least change that snoopd can work with.
func needed(s mdb.Settings) mdb.Settings {
	s.Snooping, s.Querier = true, false
	s.QuerierInterval = max(s.QuerierInterval, minQuerierInterval)
	// An entry must outlive the belief that was renewed after it, in case snoopd dies then.
	if s.MembershipInterval < s.QuerierInterval+2*s.QuerierInterval/refreshes {
		s.MembershipInterval = 2 * s.QuerierInterval
	}
	return s
}

// enforceSettings sets what snoopd needs, and reports whether anything differed.
func (b *bridge) enforceSettings() bool {
	b.allowFor(b.config.Engine.MaxGroups)
	b.settingsDue = false
	grown := b.tableGrown
	b.tableGrown = false
	if b.settingsErr = b.readSettings(); b.settingsErr != nil {
		b.log.Debug("cannot read the settings", "bridge", b.link.Name, "error", b.settingsErr)
		return false
	}
	wanted := needed(b.settings)
	wanted.VLANSnooping = b.link.VLANFiltering
	wanted.HashMax = max(wanted.HashMax, b.tableSize)

	interval := wanted.QuerierInterval
	differs, emptied := wanted != b.settings, !b.settings.Snooping || b.settings.VLANSnooping != wanted.VLANSnooping
	if differs && b.settled && !grown {
		b.noteDrift(0, b.settings, wanted)
	}
	for id, current := range b.vlanSettings {
		interval = min(interval, needed(current).QuerierInterval)
		if needed(current) == current {
			continue
		}
		differs, emptied = true, emptied || !current.Snooping
		if b.state.rememberVLAN(id, current) {
			b.stateChanged = true
		} else if b.settled && (current.Querier || !current.Snooping) {
			b.noteDrift(id, current, needed(current))
		}
	}
	if differs {
		b.writeSettings(wanted, emptied)
	}
	if interval /= refreshes; interval != b.refreshInterval {
		b.refreshInterval = interval
		b.within(&b.refreshAt, interval)
		if b.settled {
			b.refreshAt = b.now
		}
	}
	b.settled = true
	return differs
}

// writeSettings floods every port first if the kernel's table is empty, since
// a belief in a querier survives turning snooping off and on.
func (b *bridge) writeSettings(wanted mdb.Settings, emptied bool) {
	remark := func(solid bool) {
		b.solid = solid
		for s := range b.allSegments {
			s.held = true
			s.touch()
		}
		b.writeMarks(true)
	}
	if emptied {
		remark(true)
	}
	b.commit()
	for id, current := range b.vlanSettings {
		// It fails if the VLAN has just gone.
		if err := b.changeSettings(id, current, needed(current)); err == nil {
			b.vlanSettings[id] = needed(current)
		}
	}
	if b.settingsErr = b.changeSettings(0, b.settings, wanted); b.settingsErr == nil {
		b.settings = wanted
	} else if b.settled {
		b.warn("cannot change the bridge's settings", b.settingsErr)
	}
	if emptied {
		remark(false)
		b.startSweep(true)
	}
	b.renewBeliefs()
}

func (b *bridge) noteDrift(vlan uint16, found, wanted mdb.Settings) {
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
	b.box.count(settingsRepaired, 1)
	b.log.Warn("someone changed the bridge's multicast settings; setting them back", "bridge", b.link.Name, "vlan", vlan, "change", strings.Join(changes, ", "))
}
