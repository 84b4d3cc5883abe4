package test

import (
	"bytes"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

const (
	// reactionTime is the exception that catchUp makes.
	reactionTime = "Reaction time"
	// olderJoinDelay is how long after a port opens awaitRelay lets an older join wait.
	olderJoinDelay = 10300 * time.Millisecond
)

// promiseExceptions are all the other discrepancies that a trial allows.
var promiseExceptions = []struct {
	name    string
	applies func(*trial, discrepancy) bool
}{
	{"Older joins wait", func(_ *trial, x discrepancy) bool {
		// It also reaches a station that has moved to the port meanwhile.
		return x.report != nil && x.report.Type == wire.Report && x.report.Version != wire.IGMPv3 &&
			len(x.on) == len(x.off)+1 && x.at.movedAt.After(x.sentAt)
	}},
	{"Reports go to routers", func(tr *trial, x discrepancy) bool {
		return x.report != nil && x.lacking() && !x.inOtherVLAN() &&
			tr.router.serves(wire.FamilyOf(x.destination)) && x.at != tr.router.station
	}},
	{"Reports do not go back", func(tr *trial, x discrepancy) bool {
		if x.report == nil || !x.lacking() {
			return false
		}
		hairpin := x.at.port == x.from.port && x.at.port.flags["hairpin"] && x.report.Version != wire.IGMPv3
		return hairpin || len(tr.rules) > 0 && x.at.port != x.from.port && x.at.port == x.from.lastLearnedOn
	}},
	{"Reports skip the firewall", func(tr *trial, x discrepancy) bool {
		return x.report != nil && len(x.on) == len(x.off)+1 && slices.ContainsFunc(tr.rules, func(r trialRule) bool {
			return r.in+r.out != "" && (r.in == "" || r.in == x.from.port.name) && (r.out == "" || r.out == x.at.port.name)
		})
	}},
	{"Reports do not move a station", func(tr *trial, x discrepancy) bool {
		return slices.ContainsFunc(tr.stations, func(s *trialStation) bool {
			if s.mac() != x.to || len(x.off) == len(x.on) {
				return false
			}
			return s.unannounced || s.master != nil && (x.at == s && x.lacking() || x.at == s.master && len(x.off) == 0)
		})
	}},
	{"Deaf before the start", func(_ *trial, x discrepancy) bool {
		m := x.lostMembership()
		return m != nil && m.unheard && !x.at.onBox() && (x.at.deaf() || x.at.foreign && x.at.fussy && x.destination.Is4())
	}},
	{"Deaf at a remote end", func(_ *trial, x discrepancy) bool {
		m, home := x.lostMembership(), x.at.port.home
		return m != nil && m.missedAfar && x.at.deaf() && (!home.snoops || x.at.movedAt.After(m.joinedAt))
	}},
	{"Deaf while snoopd is dead", func(_ *trial, x discrepancy) bool {
		m, home := x.lostMembership(), x.at.port.home
		return m != nil && home != nil && x.at.deaf() && (home.killed() || home.wasOut(m.joinedAt))
	}},
	{"Restarts", func(tr *trial, x discrepancy) bool {
		lentMAC := len(x.on) == 1 && len(x.off) == 1 && bytes.Equal(x.on[0], slices.Concat(everyonesMAC[:], x.off[0][6:]))
		odd := !x.destination.IsMulticast() || x.to != wire.MulticastMAC(x.destination) || x.shape == wrongHeader || x.shape == wrongLength
		out := slices.ContainsFunc(tr.machines, func(m *trialMachine) bool { return m.wasOut(x.sentAt) })
		return out && (x.report != nil && len(x.on) > len(x.off) || lentMAC && odd)
	}},
	{"Late answers", func(_ *trial, x discrepancy) bool {
		if x.lostMembership() == nil {
			return false
		}
		// A busy Linux host answers MLD late, and a snooping neighbour allows no delay at all.
		var delay time.Duration
		if x.destination.Is6() || x.at.port.cabling == viaSnooper {
			delay = 4 * time.Second
		} else if x.at.version == wire.IGMPv1 {
			delay = 12 * time.Second
		}
		return !x.at.deaf() && x.lostMembership().joinedAt.Before(x.at.port.openedAt) && time.Since(x.at.port.openedAt) < labtest.Scale(delay)
	}},
	{"Routers that ignore the probe", func(tr *trial, x discrepancy) bool {
		r, m := tr.router, x.at.membership(x.destination)
		return r != nil && r.aloof && x.at == r.station && x.report == nil && x.lacking() && x.isPrunable() &&
			(m == nil || !m.admits(x.source)) && x.sentAt.Sub(x.at.port.openedAt) < labtest.Scale(r.interval+time.Second)
	}},
	{"No sign of life", func(_ *trial, x discrepancy) bool {
		return x.lostMembership() != nil && x.at.hearing == stackless && x.at.silent
	}},
	{"Deaf to IGMPv1 alone", func(_ *trial, x discrepancy) bool {
		// Of the deaf stations, only these have a stack that answers MLD.
		return x.lostMembership() != nil && x.at.hearing == oneReport && x.at.version == wire.IGMPv1 && x.destination.Is4()
	}},
	{"Deaf under a shared MAC", func(_ *trial, x discrepancy) bool {
		return x.lostMembership() != nil && x.at.deaf() && x.at.master != nil
	}},
	{"Locked ports", func(_ *trial, x discrepancy) bool {
		m := x.lostMembership()
		return m != nil && m.lockedOut
	}},
	{"Ports that do not learn", func(_ *trial, x discrepancy) bool {
		m := x.lostMembership()
		return m != nil && m.untraced
	}},
	{"Damaged IP headers", func(_ *trial, x discrepancy) bool {
		return x.lacking() && !x.isUnicast() && x.to != everyonesMAC && x.destination.IsValid() && (x.shape == wrongLength || x.shape == wrongHeader)
	}},
	{"Another snooping switch", func(tr *trial, x discrepancy) bool {
		joined, family := x.at.membership(x.destination), wire.FamilyOf(x.destination)
		// With snooping off, another host's older report can suppress the join that the switch needs.
		older := x.at.version != wire.IGMPv3 || tr.router.serves(family) && tr.router.version != wire.IGMPv3
		suppressed := older && len(x.off) == 0 && len(x.on) == 1
		return x.at.port.cabling == viaSnooper && !x.isUnicast() && x.to != everyonesMAC && x.destination.IsValid() &&
			len(x.off) != len(x.on) && (x.report != nil || joined == nil || !joined.admits(x.source) || suppressed)
	}},
	{"Switch chips that prune", func(tr *trial, x discrepancy) bool {
		return tr.kind.offload == pruneInChip && x.at.port.onChip && x.report == nil && x.lacking() && (x.borrowsARow() || tr.rowWasUnderWay(x))
	}},
	{"Unicast copies", func(_ *trial, x discrepancy) bool {
		if !x.at.port.flags["mcast_to_unicast"] || !x.isPrunable() || len(x.off) == 0 {
			return false
		}
		same := !slices.ContainsFunc(x.on, func(frame []byte) bool { return !bytes.Equal(frame[6:], x.off[0][6:]) })
		return same && (len(x.on) > 0 || x.at == x.from)
	}},
	{"Hairpin without isolation", func(tr *trial, x discrepancy) bool {
		m, p := x.lostMembership(), x.at.port
		older := x.at.version != wire.IGMPv3 || tr.router.serves(wire.FamilyOf(x.destination)) && tr.router.version != wire.IGMPv3
		return m != nil && m.unheard && older && p.cabling != directCable && p.isRadio()
	}},
}

// lostMembership returns the membership for which a packet did not arrive, or nil.
func (x discrepancy) lostMembership() *trialMembership {
	if x.report != nil || !x.lacking() || !x.isPrunable() {
		return nil
	}
	return x.at.membership(x.destination)
}

func TestTheDocsListExactlyTheExceptionsToThePromise(t *testing.T) {
	_, section, _ := strings.Cut(repoText(t, "docs/failures.md"), "\n## Exceptions to the promise\n")
	section, _, _ = strings.Cut(section, "\n## ")
	var documented []string
	for _, match := range regexp.MustCompile(`(?m)^- \*\*(.+?)\.\*\* `).FindAllStringSubmatch(section, -1) {
		documented = append(documented, match[1])
	}
	allowed := []string{reactionTime}
	for _, e := range promiseExceptions {
		allowed = append(allowed, e.name)
	}
	if !slices.Equal(documented, allowed) {
		t.Errorf("docs/failures.md lists\n%q\nbut the comparison allows\n%q", documented, allowed)
	}
}
