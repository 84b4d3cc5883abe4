package snoop

import (
	"slices"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

// This file lists the listeners of a port that takes unicast copies. Whoever is
// missing from the list gets nothing, and an older listener stays silent when
// it hears another's report. So those are listed only where they hear none.

// slowAnswerTime allows for Linux, whose long timers fire up to 0.64 s late.
const slowAnswerTime = v1Response + time.Second

// radio is what a port context needs in order to list older listeners.
type radio struct {
	// apart tells that no host hears a report which the engine has not sent it.
	apart bool
	// unknownUntil ends the time in which a listener that is not on the list may answer.
	unknownUntil instant
	// slowUntil is the same for IGMPv1 listeners, which take longer than tracking waits.
	slowUntil instant
}

// reviewApart takes Hairpin for the sign of an access point that isolates its
// stations, since otherwise they would get each other's multicast twice. The
// isolation itself cannot be read.
func (pc *portContext) reviewApart() {
	apart := pc.port.Unicast && pc.port.Hairpin && !pc.router && pc.domain.settings.Reports != ReportsFlood
	if apart == pc.apart {
		return
	}
	pc.touchUnicast()
	if pc.apart = apart; apart {
		pc.loseTrack() // until now, they may have been silenced
		pc.ask()
	}
}

// expectUnknown notes a query that is meant to find listeners.
func (pc *portContext) expectUnknown(response time.Duration) {
	if !pc.apart {
		return
	}
	now := pc.domain.engine.now
	pc.unknownUntil = max(pc.unknownUntil, now.add(response+answerSlack))
	if pc.domain.family == wire.IPv4 && !pc.tracked && pc.trackedAt == stopped {
		pc.slowUntil = now.add(slowAnswerTime)
	}
}

func (pc *portContext) runRadio() {
	if pc.slowUntil.due(pc.domain.engine.now) {
		pc.slowUntil = stopped
		pc.touchUnicast()
	}
}

// noteLeaver keeps up the copies for a MAC address while the port is asked who
// stays. Behind a repeater's address there may be a host that was silenced.
func (m *membership) noteLeaver(mac wire.MAC) {
	if pc := m.portContext; !pc.apart || m.version() == wire.IGMPv3 || pc.policy.FastLeave {
		return
	}
	r := &m.rare
	if r.leaverUntil != stopped && r.leaver != mac {
		m.loseTrack(r.leaverUntil) // there is room for one
	}
	r.leaver, r.leaverUntil = mac, m.lastMemberDeadline().add(answerSlack)
}

// unicast returns who gets a copy, or nil if anyone could be missing.
func (m *membership) unicast() (macs []wire.MAC) {
	pc := m.portContext
	if !pc.port.Unicast || m.static || pc.flooded() || pc.domain.settings.Floods(m.group) {
		return nil
	}
	heardApart := pc.apart && m.heardAll() && (pc.slowUntil == stopped || !m.slow())
	if !m.tracked() && !heardApart {
		return nil
	}
	if m.rare.leaverUntil != stopped {
		macs = append(macs, m.rare.leaver)
	}
	if leave := m.delayed(); leave != nil && !slices.Contains(macs, leave.mac) {
		macs = append(macs, leave.mac) // as multicast, the stream would take far more airtime
	}
	for i := range m.listeners {
		if mac := m.listeners[i].mac; !slices.Contains(macs, mac) {
			macs = append(macs, mac)
		}
	}
	return macs
}
