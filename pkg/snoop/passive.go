package snoop

import (
	"slices"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

// This file is what a passive engine does in the place of asking.

// unaskedLife is how long a listener is kept that nobody has asked, after its last sign of life.
const unaskedLife = 24 * time.Hour

func (d *domain) passive() bool { return d.engine.config.Passive }

// changeRole follows a change of Config.Passive. The listeners stay, and the rest begins as in a new domain.
func (d *domain) changeRole() {
	d.searchUntil = stopped
	d.starting, d.nextQuery = true, d.engine.now.add(probeWait)
	d.reporter.restart()
	for _, pc := range d.portContexts {
		if pc.port.Local {
			// The box's querier may have been the kernel's, which an active snooper turns off.
			pc.forgetRouters()
		}
		pc.told.on, pc.told.router = false, false
		pc.startLearning()
		pc.touchAll()
		d.discovery.AddPort(d.time(), uint32(pc.port.ID))
	}
	d.drainDiscovery()
	d.elect()
}

// presume takes the place of check. It keeps a listener unless its silence is evidence.
func (m *membership) presume(l *listener) {
	pc, now := m.portContext, m.now()
	lastSign := max(l.heard, pc.host(l.mac).times().aliveAt)
	switch {
	case pc.port.Local && pc.domain.joinedLocally(m.group):
	case m.failedToAnswer(l), lastSign.add(unaskedLife).due(now):
		m.endCheck(l)
		return
	case !pc.port.Local:
		pc.lookUp(l, m.timers().QueryResponseInterval)
	}
	m.extendTimers(l, now.add(m.timers().groupMembershipInterval()))
}

// failedToAnswer reports whether a querier has asked in vain for a listener that would have answered.
func (m *membership) failedToAnswer(l *listener) bool {
	d := m.portContext.domain
	asked := d.lastFinishedRound()
	if l.heard >= asked || !l.has(answered) && !d.settings.Floods(m.group) {
		return false
	}
	// An older host keeps silent if it hears another's report, which a bridge that floods lets it.
	return l.version == wire.IGMPv3 || !slices.ContainsFunc(d.portContexts, func(pc *portContext) bool {
		other := pc.member(m.group)
		return other != nil && slices.ContainsFunc(other.listeners, func(l listener) bool { return l.version != wire.IGMPv3 && l.heard >= asked })
	})
}
