package test

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// This file is what happens in a trial.

const (
	eventsInATrial = 16
	surveyPeriod   = 250 * time.Millisecond
	// finalSurveys outlast a brisk membership that the last event began.
	finalSurveys = 36
)

func (tr *trial) play() {
	d := tr.dice
	(&network{Bridge: tr.worlds[withSnoopd].Bridge, t: tr.t}).addQdiscs()
	tr.announceAll()
	for range 6 {
		tr.join()
	}
	// Half of the networks start without flags, and half without rules: snoopd may work otherwise there.
	for range d.IntN(2) * (1 + d.IntN(4)) {
		tr.toggleFlag()
	}
	for range d.IntN(2) * (1 + d.IntN(2)) {
		tr.addRule()
	}

	tr.note("snoopd starts")
	tr.startSnoopd(tr.worlds[withSnoopd].Bridge)
	tr.announceAll() // until now a backup's reports took the shared MAC address
	tr.watch(2)
	for range 6 {
		tr.join()
	}
	events := []func(){
		tr.join, tr.join, tr.join, tr.leave, tr.leave, tr.leave, tr.roam, tr.roam, tr.roam,
		tr.joinUpstream, tr.joinUpstream, tr.flap, tr.impersonate, tr.toggleFlag, tr.addRule,
	}
	for range eventsInATrial {
		oneOf(d, events...)()
		tr.watch(2)
	}
	tr.note("time passes")
	tr.watch(finalSurveys)
}

func (tr *trial) note(format string, args ...any) {
	tr.history = append(tr.history, time.Now().Format(timeOfDay)+" "+fmt.Sprintf(format, args...))
}

// watch lets the protocols' timers run, and surveys the network meanwhile.
func (tr *trial) watch(surveys int) {
	pace := time.NewTicker(labtest.Scale(surveyPeriod))
	defer pace.Stop()
	for range surveys {
		tr.complain(tr.compare(tr.survey()...))
		<-pace.C
	}
}

// survey draws some frames of every kind.
func (tr *trial) survey() (specimens []specimen) {
	tr.surveys++
	d, talkers := newDice(tr.seed, tr.surveys), tr.talkers()
	// Unicast comes first, or a station's own frames would put its FDB entry right.
	for _, s := range tr.stations {
		if s.master != nil || d.oneIn(3) {
			specimens = append(specimens, specimen{from: oneOf(d, talkers...), to: s.mac(), etherType: unix.ETH_P_802_EX1})
		}
	}
	for _, group := range slices.Concat(joinableGroups, []netip.Addr{oneOf(d, unjoinedGroups...), oneOf(d, listedGroups...), oneOf(d, listedGroups...)}) {
		specimens = append(specimens, flowFrom(oneOf(d, talkers...), group, oneOf[uint16](d, 1, 2)))
	}
	for _, s := range talkers {
		specimens = append(specimens, tr.oddSpecimen(d, s))
	}
	return specimens
}

func (tr *trial) talkers() []*trialStation {
	return slices.DeleteFunc(slices.Clone(tr.stations), func(s *trialStation) bool { return s.silent })
}

// sweep returns packets to some groups from every sender and source.
func (tr *trial) sweep(groups ...netip.Addr) (specimens []specimen) {
	for _, s := range tr.talkers() {
		for _, group := range groups {
			specimens = append(specimens, flowFrom(s, group, 1), flowFrom(s, group, 2))
		}
	}
	return specimens
}

// awaitStation waits until snoopd has caught up with what a station did.
func (tr *trial) awaitStation(s *trialStation, groups ...netip.Addr) {
	if s.port.cabling == viaSnooper {
		// Until the report leaves, a few ticks from now, the neighbour prunes in both worlds, and they would seem to agree.
		time.Sleep(labtest.Scale(50 * time.Millisecond))
	}
	tr.catchUp(tr.sweep(groups...), func(x discrepancy) bool {
		// A snooping neighbour has to catch up as well, in both worlds.
		return x.at == s && (x.lacking() || s.port.cabling == viaSnooper)
	})
}

// awaitBridge waits until snoopd has caught up with a change to the bridge.
func (tr *trial) awaitBridge() {
	specimens := tr.sweep(slices.Concat(joinableGroups, listedGroups)...)
	for _, s := range tr.talkers() {
		cluster, tagged := flowFrom(s, nonGroups[0], 1), flowFrom(s, joinableGroups[0], 1)
		cluster.to, tagged.tags = clusterMAC, []vlanTag{{lab.Dot1Q, 20}}
		specimens = append(specimens, cluster, tagged)
	}
	tr.catchUp(specimens, func(x discrepancy) bool { return !x.isUnicast() })
}

// announce sends the frame with which a migrated virtual machine shows its place.
func (tr *trial) announce(s *trialStation) {
	s.unannounced = s.unannounced && (s.port.flags["learning off"] || s.port.flags["locked"])
	if !s.unannounced {
		s.lastLearnedOn = s.port
	}
	tr.send(specimen{from: s, to: everyonesMAC, etherType: unix.ETH_P_RARP})
}

// noteStrangers notes the memberships of stations that their port has not admitted or learned.
func (tr *trial) noteStrangers() {
	for _, s := range tr.stations {
		for _, m := range s.memberships {
			m.lockedOut = m.lockedOut || s.unannounced && s.port.flags["locked"]
			m.untraced = m.untraced || (s.unannounced || s.ignoresProbes(wire.FamilyOf(m.group))) && s.port.flags["learning off"]
		}
	}
}

func (tr *trial) announceAll() {
	for _, s := range tr.stations {
		if s.master == nil {
			tr.announce(s)
		}
	}
}

func (tr *trial) join() {
	d := tr.dice
	s := oneThat(d, tr.stations[1:], func(s *trialStation) bool { return !s.tagged() && len(s.memberships) < len(joinableGroups) })
	m := &trialMembership{group: oneOf(d, joinableGroups...)}
	for s.membership(m.group) != nil {
		m.group = oneOf(d, joinableGroups...)
	}
	switch source := labtest.Source(wire.FamilyOf(m.group), oneOf[uint16](d, 1, 2)); d.IntN(5) {
	case 0:
		m.only = source
	case 1:
		m.except = source
	}
	tr.joinAs(s, m)
	if s.master != nil && s.master.membership(m.group) == nil {
		tr.joinAs(s.master, &trialMembership{group: m.group})
	}
}

func (tr *trial) joinAs(s *trialStation, m *trialMembership) {
	tr.note("%s joins %v", s.name, m)
	m.unheard, m.joinedAt = tr.daemon == nil, time.Now()
	s.memberships = append(s.memberships, m)
	for w, h := range s.hosts {
		switch {
		case s.scripted():
		case m.only.IsValid():
			m.listeners[w] = h.JoinInclude(m.group, m.only)
		case m.except.IsValid():
			m.listeners[w] = h.JoinExclude(m.group, m.except)
		default:
			m.listeners[w] = h.Join(m.group)
		}
	}
	if s.scripted() {
		tr.send(reportFrom(s, m, true))
	}
	tr.awaitStation(s, m.group)
}

func (tr *trial) leave() {
	s := oneThat(tr.dice, tr.stations, func(s *trialStation) bool { return len(s.memberships) > 0 })
	if s == nil {
		return
	}
	m := oneOf(tr.dice, s.memberships...)
	tr.note("%s leaves %v", s.name, m)
	s.memberships = slices.DeleteFunc(s.memberships, func(other *trialMembership) bool { return other == m })
	switch {
	case !s.scripted():
		m.listeners[snoopingOff].Leave()
		m.listeners[withSnoopd].Leave()
	case s.versionIn(wire.FamilyOf(m.group)) != wire.IGMPv1:
		tr.send(reportFrom(s, m, false))
	}
}

// joinUpstream sends a join of a new group, which whoever might be upstream needs to hear.
func (tr *trial) joinUpstream() {
	s := oneThat(tr.dice, tr.stations, func(s *trialStation) bool { return !s.onBox() && s.master == nil })
	m := &trialMembership{group: labtest.Group(oneOf(tr.dice, wire.IPv4, wire.IPv6), uint16(len(tr.history)))}
	tr.note("%s reports %v", s.name, m)
	tr.awaitRelay(tr.send(reportFrom(s, m, true))[0])
}

func (tr *trial) roam() {
	d := tr.dice
	mobile := func(p *trialPort) bool { return p.cabling == viaHub }
	s := oneThat(d, tr.stations, func(s *trialStation) bool { return mobile(s.port) })
	if to := oneThat(d, tr.ports, func(p *trialPort) bool { return mobile(p) && p != s.port }); to != nil {
		tr.move(s, to)
	}
}

func (tr *trial) move(s *trialStation, to *trialPort) {
	byReport := s.silent && tr.dice.oneIn(3)
	tr.note("%s moves from %s to %s; reports in place of announcing itself: %v", s.name, s.port.name, to.name, byReport)
	s.port, s.unannounced, s.movedAt = to, true, time.Now()
	for _, hub := range to.neighbour {
		hub.AddPort(s.name)
	}
	if !byReport {
		tr.announce(s)
	}
	var groups []netip.Addr
	for _, m := range s.memberships {
		groups = append(groups, m.group)
		if byReport {
			tr.send(reportFrom(s, m, true))
		}
	}
	tr.awaitStation(s, groups...)
}

func (tr *trial) flap() {
	p := tr.changeablePort()
	if p.cabling == viaSnooper {
		return // it would forget its router port, at another moment in each world
	}
	tr.note("%s goes down and up", p.name)
	behind := slices.DeleteFunc(slices.Clone(tr.stations), func(s *trialStation) bool { return s.port != p })
	for w, world := range tr.worlds {
		if p.cabling == directCable {
			world.Flap(p.name, behind[0].hosts[w].Namespace, "eth0")
		} else {
			world.Flap(p.name, world.wiring, p.name)
		}
		if p.onChip {
			world.chip.Sync()
		}
	}
	p.openedAt = time.Now()
	for _, s := range behind {
		if s.unannounced = true; !s.silent {
			tr.announce(s)
		}
	}
	tr.catchUp(tr.sweep(joinableGroups...), func(x discrepancy) bool { return x.at.port == p && x.lacking() })
}

// changeablePort spares the ports with a macvlan, whose carrier lags behind.
func (tr *trial) changeablePort() *trialPort {
	return oneThat(tr.dice, tr.ports, func(p *trialPort) bool {
		return !p.pristine && !slices.ContainsFunc(tr.stations, func(s *trialStation) bool { return s.port == p && s.stacking != "" })
	})
}

func (tr *trial) toggleFlag() {
	name := oneOf(tr.dice, slices.Sorted(maps.Keys(portFlags))...)
	ports := []*trialPort{tr.changeablePort()}
	if other := tr.changeablePort(); name == "isolated" && other != ports[0] {
		ports = append(ports, other) // it takes two
	}
	for _, p := range ports {
		if name == "locked" && tr.router != nil && tr.router.station.port == p {
			continue // a router that is locked out is none
		}
		if p.onChip && !slices.Contains(chipFlags, name) {
			continue
		}
		flag := portFlags[name]
		if p.flags[name] {
			tr.note("%s loses the flag %s", p.name, name)
			delete(p.flags, name)
			flag.value ^= 1
		} else {
			tr.note("%s gets the flag %s", p.name, name)
			wasRadio := p.isRadio()
			if p.flags[name] = true; p.isRadio() && !wasRadio {
				p.openedAt = time.Now() // its listeners are asked afresh
			}
		}
		for _, world := range tr.worlds {
			world.SetPort(p.name, flag.setting, flag.value)
		}
	}
	for _, s := range tr.talkers() {
		tr.announce(s) // or a heartbeat would, at another moment in each world
	}
	tr.awaitBridge()
}

// A trialRule is a firewall rule on the box that drops what it matches.
type trialRule struct {
	family, hook, match string
	// in and out are the ports between which it can match reports, if either is set.
	in, out string
}

func (tr *trial) addRule() {
	d := tr.dice
	first, second := tr.changeablePort(), tr.changeablePort()
	if (first.onChip || second.onChip) && tr.kind.chip.Replicates {
		return // the firewall sees one frame for all the chip's ports, at whichever comes first
	}
	p, other := first.name, second.name
	listed := wire.MulticastMAC(oneOf(d, listedGroups...))
	tr.enforce(oneOf(d,
		trialRule{"bridge", "forward", fmt.Sprintf("oifname %s ether daddr 33:33:00:00:00:fb", p), "", ""},
		trialRule{"bridge", "postrouting", fmt.Sprintf("oifname %s ether daddr %v", p, listed), "", ""},
		trialRule{"bridge", "forward", "ether daddr ff:ff:ff:ff:ff:ff", "", ""},
		trialRule{"bridge", "forward", fmt.Sprintf("iifname %s meta pkttype broadcast", p), "", ""},
		trialRule{"bridge", "forward", fmt.Sprintf("oifname %s meta pkttype multicast", p), "", p},
		trialRule{"bridge", "forward", fmt.Sprintf("iifname %s oifname %s", p, other), p, other},
		trialRule{"bridge", "forward", fmt.Sprintf("oifname %s ip protocol igmp", p), "", p},
		trialRule{"bridge", "input", fmt.Sprintf("iifname %s meta pkttype multicast", p), p, "br0"},
		trialRule{"bridge", "output", fmt.Sprintf("ether daddr %v", listed), "", ""},
		trialRule{"netdev", "ingress device " + p, fmt.Sprintf("ether daddr %v", listed), "", ""},
	))
}

func (tr *trial) enforce(r trialRule) {
	tr.note("the box drops, in %s %s: %s", r.family, r.hook, r.match)
	tr.rules = append(tr.rules, r)
	for _, world := range tr.worlds {
		tr.nft(world.Namespace, r.family, r.hook, r.match+" drop")
	}
	tr.awaitBridge()
}

// impersonate sends a report in another's name from a port on which a rule forbids that.
func (tr *trial) impersonate() {
	d := tr.dice
	s := oneThat(d, tr.stations, func(s *trialStation) bool {
		// A chip learns the forged address before any rule sees it.
		return s.port.cabling == directCable && !s.port.pristine && s.stacking == "" && !s.port.onChip
	})
	if s == nil {
		return
	}
	victim := oneThat(d, tr.stations, func(other *trialStation) bool { return other != s && !other.onBox() })
	tr.enforce(trialRule{"bridge", "prerouting", fmt.Sprintf("iifname %s ether saddr != %v", s.port.name, s.mac()), s.port.name, ""})
	forged := reportFrom(s, &trialMembership{group: oneOf(d, joinableGroups...)}, true)
	forged.report.SourceMAC = victim.mac()
	tr.note("%s reports %v with the MAC address of %s", s.name, forged.destination, victim.name)
	tr.send(forged)
}
