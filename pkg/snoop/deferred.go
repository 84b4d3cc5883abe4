package snoop

import (
	"bytes"
	"slices"

	"github.com/snoopd/snoopd/pkg/wire"
)

// This file delays an older join that would suppress an answer which a port
// owes. While no router is known, a device there may need that join, and will
// not ask for it.

const maxDeferredJoins = 256 // of a port context

// deferredJoins are those that a port has yet to be sent, oldest first.
type deferredJoins struct {
	deferred      []deferredJoin
	deferredUntil instant
}

type deferredJoin struct {
	// report has the version by whose rules the join waits.
	report wire.Message
	// from is nil for the reporter's own join, which has no frame yet.
	from  *portContext
	frame Frame
}

// answersDueUntil returns until when an older report could suppress an answer
// that the port is waiting for, or stopped if it could not.
func (pc *portContext) answersDueUntil(report *wire.Message) instant {
	d, now := pc.domain, pc.domain.engine.now
	// IGMPv1 hosts take longer over the port's first query than it waits.
	if end := pc.openedAt.add(probeWait + v1Response); report.Version == wire.IGMPv1 && now < end {
		return end
	}
	if pc.learnedAt != stopped && pc.queryAt == stopped {
		return pc.learnedAt
	}
	// Linux as an IGMPv1 host heeds IGMPv2 reports too.
	if end := max(pc.unknownUntil, pc.slowUntil); now < end {
		return end
	}
	soon := now.add(max(d.timers.QueryResponseInterval, d.timers.lastMemberQueryTime()))
	if m := pc.member(report.Group); m != nil && m.groupTimer.due(soon) {
		return m.groupTimer.add(answerSlack)
	}
	return stopped
}

// deferChange keeps an older join for the ports that cannot take it yet. A
// leave takes its sender's join back, which would otherwise arrive after it.
func (d *domain) deferChange(message *wire.Message, from *portContext, frame Frame) {
	if message.Version == wire.IGMPv3 || !d.searching() {
		return
	}
	same := func(j deferredJoin) bool {
		return j.report.Group == message.Group && j.report.SourceMAC == message.SourceMAC
	}
	report := wire.Message{Type: wire.Report, Version: message.Version, Group: message.Group, SourceMAC: message.SourceMAC}
	if from != nil && from.learnedAt != stopped && d.family == wire.IPv4 {
		// It is most likely an answer, of which there are many. Linux as an IGMPv1 host heeds IGMPv2 reports too.
		report.Version = wire.IGMPv1
	}
	copied := false
	for _, to := range d.portContexts {
		if message.Type == wire.Leave {
			to.deferred = slices.DeleteFunc(to.deferred, same)
			continue
		}
		until := to.answersDueUntil(message)
		excluded := to.router || to.overlay || to == from || from != nil && (to.port.Local || !from.port.reaches(to.port))
		if until == stopped || excluded || len(to.deferred) == maxDeferredJoins || slices.ContainsFunc(to.deferred, same) {
			continue
		}
		if !copied {
			frame.Data, copied = bytes.Clone(frame.Data), true
		}
		to.deferred = append(to.deferred, deferredJoin{report, from, frame})
		to.deferredUntil = earliest(to.deferredUntil, until)
		to.schedule()
	}
}

func (pc *portContext) runDeferredJoins() {
	d := pc.domain
	if !pc.deferredUntil.due(d.engine.now) {
		return
	}
	joins := pc.deferred
	pc.deferredJoins = deferredJoins{}
	if !d.searching() {
		return // the router that was found has had all hosts asked
	}
	for _, join := range joins {
		switch until := pc.answersDueUntil(&join.report); {
		case until != stopped:
			pc.deferred, pc.deferredUntil = append(pc.deferred, join), earliest(pc.deferredUntil, until)
		case join.from == nil:
			pc.offerReport(join.report)
		default:
			join.from.relay(join.frame, []*portContext{pc}, func(to *portContext) bool { return to.takes(&join.report) })
		}
	}
}
