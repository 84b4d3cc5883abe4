package test

import (
	"bytes"
	byteorder "encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// This file compares the two worlds of a trial.

const (
	verdictSame   = "the same"
	verdictPruned = "pruned"

	// catchUpLimit is generous, for a busy machine. Other tests time snoopd.
	catchUpLimit = 5 * time.Second
	maxFailures  = 20
	timeOfDay    = "15:04:05.000"
)

// A discrepancy is a specimen of which a station got other copies with snoopd than without.
type discrepancy struct {
	*specimen
	at      *trialStation
	off, on [][]byte
}

// lacking reports whether the copies are merely fewer.
func (x discrepancy) lacking() bool {
	return len(x.on) < len(x.off) && slices.EqualFunc(x.on, x.off[:len(x.on)], bytes.Equal)
}

func (x discrepancy) kind() string {
	switch {
	case x.lacking():
		return "lost"
	case len(x.on) > len(x.off):
		return "extra"
	}
	return "changed"
}

// send sends specimens in both worlds, and waits until none is on its way.
func (tr *trial) send(specimens ...specimen) (sent []*specimen) {
	table := tr.chipTable()
	for _, sp := range specimens {
		sp.frame, sp.arrivals = sp.encode(uint32(len(tr.known))), map[*trialStation]*[2][][]byte{}
		sp.sentAt, sp.chipBefore = time.Now(), table
		tr.known[specimenKey(sp.frame)] = &sp
		sent = append(sent, &sp)
	}
	for w, world := range tr.worlds {
		for _, sp := range sent {
			_ = sp.from.hosts[w].TryInject(sp.frame) // a program that drops it on the box makes this fail
		}
		world.Lab.Settle()
	}
	return sent
}

// compare sends specimens, and returns the unexcused discrepancies among all that has arrived since the last time.
func (tr *trial) compare(specimens ...specimen) (found []discrepancy) {
	tr.send(specimens...)
	for _, sp := range tr.collect() {
		// A relayed report may still be on its way: awaitRelay sees to those.
		found = append(found, slices.DeleteFunc(tr.judge(sp), func(x discrepancy) bool { return x.report != nil && x.lacking() })...)
	}
	return found
}

// collect files what has arrived, and returns the specimens concerned.
func (tr *trial) collect() (touched []*specimen) {
	for _, s := range tr.stations {
		for w, capture := range s.captures {
			for _, frame := range capture.Take() {
				sp := tr.known[specimenKey(frame)]
				if sp == nil {
					if w == withSnoopd {
						tr.vet(s, frame)
					}
					continue
				}
				if sp.arrivals[s] == nil {
					sp.arrivals[s] = &[2][][]byte{}
				}
				sp.arrivals[s][w] = append(sp.arrivals[s][w], frame)
				if !slices.Contains(touched, sp) {
					touched = append(touched, sp)
				}
			}
		}
	}
	return touched
}

func (tr *trial) judge(sp *specimen) (found []discrepancy) {
	for _, s := range tr.stations {
		copies := sp.arrivals[s]
		if copies == nil {
			continue
		}
		x := discrepancy{sp, s, copies[snoopingOff], copies[withSnoopd]}
		if s.port.flags["mcast_to_unicast"] && sp.isPrunable() { // a hub also shows it the others' copies
			x.on = slices.DeleteFunc(slices.Clone(x.on), func(frame []byte) bool { return frame[0]&1 == 0 && wire.MAC(frame) != s.mac() })
		}
		if verdict := tr.verdict(x); verdict != "" {
			tr.tally[verdict]++
		} else {
			found = append(found, x)
		}
	}
	return found
}

// verdict is empty if the promise is broken.
func (tr *trial) verdict(x discrepancy) string {
	switch {
	case slices.EqualFunc(x.off, x.on, bytes.Equal):
		return verdictSame
	case x.lacking() && x.report == nil && x.isPrunable() && !tr.askedFor(x):
		return verdictPruned
	}
	for _, e := range promiseExceptions {
		if e.applies(tr, x) {
			return e.name
		}
	}
	return ""
}

func (tr *trial) askedFor(x discrepancy) bool {
	m := x.at.membership(x.destination)
	return m != nil && m.admits(x.source) || tr.router.serves(wire.FamilyOf(x.destination)) && tr.router.station == x.at
}

// catchUp is the barrier after an event: it sends the specimens until the
// discrepancies that the event may cause for a moment are gone. Any other counts at once.
func (tr *trial) catchUp(specimens []specimen, momentary func(discrepancy) bool) {
	if tr.daemon == nil {
		return
	}
	tr.noteStrangers()
	tr.persist(0, func() (left []discrepancy) {
		for _, x := range tr.compare(specimens...) {
			if momentary(x) {
				tr.tally[reactionTime]++
				left = append(left, x)
			} else {
				tr.complain([]discrepancy{x})
			}
		}
		return left
	})
}

func (tr *trial) awaitRelay(report *specimen) {
	var delay time.Duration
	if report.report.Version != wire.IGMPv3 {
		for _, p := range tr.ports {
			delay = max(delay, time.Until(p.openedAt.Add(olderJoinDelay)))
			if p.isRadio() {
				delay = max(delay, time.Until(p.openedAt.Add(olderJoinDelay+time.Second)))
			}
		}
	}
	tr.persist(delay, func() []discrepancy {
		tr.complain(tr.compare())
		return tr.judge(report)
	})
}

// persist is labtest.Eventually, but lets the trial go on to find more.
func (tr *trial) persist(delay time.Duration, check func() []discrepancy) {
	start := time.Now()
	for {
		elapsed := time.Since(start)
		if left := check(); len(left) == 0 || elapsed > delay+labtest.Scale(catchUpLimit) {
			tr.complain(left)
			return
		}
		time.Sleep(10*time.Millisecond + min(elapsed/4, time.Second))
	}
}

func (tr *trial) complain(found []discrepancy) {
	for _, x := range found {
		// What a station joined is lost for reasons of its own, and the rest for reasons of the frame's.
		sort := fmt.Sprint(x.kind(), x.isUnicast(), x.inOtherVLAN(), x.report != nil, x.destination.IsMulticast(), x.isPrunable())
		if x.lostMembership() != nil {
			sort = fmt.Sprint(x.at.name, x.destination)
		}
		tr.failOnce(sort, "%s at %v: %v\nsent          %x\nsnooping off  %x\nwith snoopd   %x", x.kind(), x.at, x.specimen, x.frame, x.off, x.on)
	}
}

// failOnce keeps only the first failure of a sort.
func (tr *trial) failOnce(sort, format string, args ...any) {
	tr.tally["broken"]++
	if len(tr.failures) < maxFailures && !tr.failed[sort] {
		tr.failed[sort] = true
		heading := fmt.Sprintf("seed %d, %s, after %q:\n", tr.seed, time.Now().Format(timeOfDay), tr.history[len(tr.history)-1])
		tr.failures = append(tr.failures, heading+fmt.Sprintf(format, args...))
	}
}

// vet judges a frame that is no specimen. The stations' stacks send nothing
// but reports unless asked, so it must be control traffic, and harmless.
func (tr *trial) vet(at *trialStation, frame []byte) {
	frame = withoutTags(frame)
	var m wire.Message
	switch err := m.Parse(frame); {
	case err != nil && !isSignOfLife(frame), wire.MAC(frame) == everyonesMAC:
		tr.failOnce("stray", "stray frame at %v: %x", at, frame)
	case err == nil && m.Type == wire.Query && tr.router.serves(m.Family) && tr.router.station == at:
		if !m.Source.IsUnspecified() && m.Source.Less(at.hosts[withSnoopd].ControlAddress(m.Family)) {
			tr.failOnce("election", "a query from %v would silence the querier %v: %x", m.Source, at, frame)
		}
	}
}

// isSignOfLife matches heartbeats, snoopd's ARP probes and neighbour solicitations, and what they draw.
func isSignOfLife(frame []byte) bool {
	const arpLength, icmpv6At, solicitation, advertisement = 42, 54, 135, 136
	switch byteorder.BigEndian.Uint16(frame[12:]) {
	case heartbeatType:
		return true
	case unix.ETH_P_ARP:
		nobody := make([]byte, 4)
		return len(frame) >= arpLength && (bytes.Equal(frame[28:32], nobody) || bytes.Equal(frame[38:42], nobody))
	case unix.ETH_P_IPV6:
		prober := netip.MustParseAddr("fe80::ffff:ffff:ffff:ffff").AsSlice()
		return len(frame) > icmpv6At && (frame[icmpv6At] == solicitation || frame[icmpv6At] == advertisement) && bytes.Contains(frame, prober)
	}
	return false
}
