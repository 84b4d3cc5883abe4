package test

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/pkg/wire"
)

// This file draws a trial's network.

// A cabling is what lies between a port and its stations.
type cabling string

const (
	directCable    cabling = "a cable"
	viaHub         cabling = "a hub"
	viaBridge      cabling = "a bridge"
	viaSnooper     cabling = "a snooping bridge"
	theBoxItself   cabling = "the box"
	trialVLAN              = 10
	briskInterval          = 2 * time.Second
	normalInterval         = 125 * time.Second
)

type trialPort struct {
	name    string
	cabling cabling
	// flags names those of portFlags that differ from the kernel's default.
	flags map[string]bool
	// pristine ports get no flags, rules or flaps.
	pristine  bool
	onChip    bool
	neighbour [2]*lab.Bridge
	// home is nil unless the trial is of an overlay.
	home *trialMachine
	// openedAt is when snoopd last began to learn the port.
	openedAt time.Time
}

func (p *trialPort) isRadio() bool { return p.flags["mcast_to_unicast"] && p.flags["hairpin"] }

var portFlags = map[string]struct {
	setting lab.PortSetting
	value   uint64
}{
	"mcast_flood off":  {lab.MulticastFlood, 0},
	"bcast_flood off":  {lab.BroadcastFlood, 0},
	"learning off":     {lab.Learning, 0},
	"proxy_arp":        {lab.ProxyARP, 1},
	"isolated":         {lab.Isolated, 1},
	"hairpin":          {lab.Hairpin, 1},
	"locked":           {lab.Locked, 1},
	"mcast_to_unicast": {lab.MulticastToUnicast, 1},
}

// A hearing is how a station comes to report, and whether it answers queries.
type hearing string

const (
	answering  hearing = "answers queries"
	firewalled hearing = "has a firewall that drops queries"
	oneReport  hearing = "sends one report and answers only ARP and neighbour solicitations"
	stackless  hearing = "sends one report and answers nothing"
)

// A stacking is a device on top of a station's interface, which the station uses instead.
type stacking string

const (
	onMacvlan  stacking = "a macvlan"
	onVLAN     stacking = "a VLAN device"
	onPortVLAN stacking = "the box's VLAN device on that port"
)

type trialStation struct {
	name     string
	port     *trialPort
	hearing  hearing
	stacking stacking
	version  wire.Version
	// silent stations send no data.
	silent bool
	// foreign stations are in another IPv4 subnet, with rp_filter and no default route.
	foreign bool
	// fussy stations drop what comes from 0.0.0.0.
	fussy bool
	// master is the station whose MAC address this one shares, as a VRRP backup does.
	master *trialStation

	memberships []*trialMembership
	// unannounced tells that the bridge has had only reports to learn from, since its port came up or changed.
	unannounced   bool
	lastLearnedOn *trialPort
	movedAt       time.Time

	hosts    [2]*lab.Host
	captures [2]*lab.Capture
}

func (s *trialStation) mac() wire.MAC { return s.hosts[snoopingOff].MAC }
func (s *trialStation) deaf() bool    { return s.hearing != answering }
func (s *trialStation) onBox() bool   { return s.port.cabling == theBoxItself }
func (s *trialStation) tagged() bool  { return s.stacking == onVLAN || s.stacking == onPortVLAN }

// scripted stations have their reports written for them.
func (s *trialStation) scripted() bool { return s.hearing == oneReport || s.hearing == stackless }

// ignoresProbes reports whether it answers neither queries nor ARP or neighbour solicitations.
func (s *trialStation) ignoresProbes(family wire.Family) bool {
	return s.hearing == stackless || s.hearing == firewalled && !s.silent && family == wire.IPv6
}

func (s *trialStation) versionIn(family wire.Family) wire.Version {
	if family == wire.IPv6 {
		return max(s.version, wire.MLDv1)
	}
	return s.version
}

func (s *trialStation) membership(group netip.Addr) *trialMembership {
	for _, m := range s.memberships {
		if m.group == group {
			return m
		}
	}
	return nil
}

// A trialMembership is for one source only, or for all but one, or for all.
type trialMembership struct {
	group, only, except netip.Addr
	// unheard tells that snoopd cannot have heard the join, and must ask for it.
	unheard bool
	// missedAfar tells the same of a snoopd on another machine.
	missedAfar bool
	joinedAt   time.Time
	// lockedOut and untraced tell that it has been on a port that refused its frames, or did not learn from them.
	lockedOut, untraced bool
	listeners           [2]*lab.Listener
}

func (m *trialMembership) admits(source netip.Addr) bool {
	return source != m.except && (!m.only.IsValid() || source == m.only)
}

func (m *trialMembership) String() string {
	switch {
	case m.only.IsValid():
		return fmt.Sprint(m.group, " from ", m.only)
	case m.except.IsValid():
		return fmt.Sprint(m.group, " except from ", m.except)
	}
	return m.group.String()
}

// A trialRouter is a querier, which asks for every group of its families.
type trialRouter struct {
	station  *trialStation
	families []wire.Family
	version  wire.Version
	interval time.Duration
	label    uint16
	// aloof routers answer no leave, and so not snoopd's probe.
	aloof bool
}

func (r *trialRouter) serves(family wire.Family) bool {
	return r != nil && slices.Contains(r.families, family)
}

func (tr *trial) plan(vlanDevices bool) {
	d := tr.dice
	tr.bridgeNetfilter = d.oneIn(3)
	tr.addStation(tr.addPort(directCable)).port.pristine = true
	if d.oneIn(2) {
		tr.planRouter()
	}
	for range 2 + d.IntN(2) {
		s := tr.addVariedStation(tr.addPort(directCable))
		if d.oneIn(6) {
			s.stacking = onMacvlan
		}
	}
	for _, between := range []cabling{viaHub, oneOf(d, viaHub, viaBridge), oneOf(d, viaHub, viaSnooper)}[:2+d.IntN(2)] {
		port := tr.addPort(between)
		for range 1 + d.IntN(2) {
			tr.addVariedStation(port)
		}
	}
	if d.oneIn(3) {
		master, backup := tr.addStation(tr.addPort(directCable)), tr.addStation(tr.addPort(directCable))
		for _, s := range []*trialStation{master, backup} {
			s.stacking, s.port.pristine = onMacvlan, true
		}
		backup.master, backup.silent, backup.hearing = master, true, oneOf(d, answering, answering, firewalled)
	}
	box := &trialPort{name: "br0", cabling: theBoxItself}
	if vlanDevices || !d.oneIn(5) { // or else the bridge has no address
		tr.addStation(box).hearing = oneOf(d, answering, firewalled)
		if d.oneIn(4) {
			tr.addStation(box).stacking = onMacvlan
		}
	}
	if vlanDevices {
		shared, trunk := tr.addPort(directCable), tr.addPort(directCable)
		shared.pristine, trunk.pristine = true, true
		for _, port := range []*trialPort{shared, trunk, box} {
			tr.addStation(port).stacking = onVLAN
		}
		tr.addStation(shared).stacking = onPortVLAN
	}
}

func (tr *trial) planRouter() {
	d := tr.dice
	r := &trialRouter{
		station:  tr.addStation(tr.addPort(directCable)),
		families: oneOf(d, []wire.Family{wire.IPv4, wire.IPv6}, []wire.Family{wire.IPv4, wire.IPv6}, []wire.Family{wire.IPv4}),
		version:  oneOf(d, wire.IGMPv2, wire.IGMPv3, wire.IGMPv3),
		interval: oneOf(d, briskInterval, normalInterval),
		label:    oneOf[uint16](d, 0, 0x5d01, 0x5d02, 0x5d03), // snoopd's own are among these
	}
	// With its brisk timers snoopd would not wait long enough for a slow one.
	r.aloof = r.interval == briskInterval && d.oneIn(2)
	tr.router = r
}

func (tr *trial) addPort(between cabling) *trialPort {
	p := &trialPort{name: fmt.Sprint("p", len(tr.ports)), cabling: between, flags: map[string]bool{}}
	tr.ports = append(tr.ports, p)
	return p
}

func (tr *trial) addStation(port *trialPort) *trialStation {
	s := &trialStation{name: fmt.Sprint("s", len(tr.stations)), port: port, hearing: answering, version: wire.IGMPv3}
	tr.stations = append(tr.stations, s)
	return s
}

func (tr *trial) addVariedStation(port *trialPort) *trialStation {
	d, s := tr.dice, tr.addStation(port)
	s.version, s.silent = oneOf(d, wire.IGMPv2, wire.IGMPv3, wire.IGMPv3), d.oneIn(2)
	if port.cabling == viaSnooper {
		return s // what another snooper makes of odd stations is not under test
	}
	s.hearing = oneOf(d, answering, answering, answering, firewalled, oneReport, stackless)
	s.foreign, s.fussy = d.oneIn(4), d.oneIn(5)
	// A real IGMPv1 stack takes 10 s to answer, which brisk timers do not allow.
	if (s.deaf() || tr.router != nil && tr.router.interval == normalInterval) && d.oneIn(5) {
		s.version = wire.IGMPv1
	}
	return s
}

func (s *trialStation) String() string {
	traits := []string{fmt.Sprintf("%s on %s (%s)", s.name, s.port.name, s.port.cabling), s.version.Name(wire.IPv4), string(s.hearing)}
	for trait, has := range map[string]bool{
		"silent": s.silent, "in another subnet": s.foreign, "drops 0.0.0.0": s.fussy,
		"uses " + string(s.stacking): s.stacking != "", "shares the MAC of the one before": s.master != nil,
	} {
		if has {
			traits = append(traits, trait)
		}
	}
	slices.Sort(traits[3:])
	return strings.Join(traits, ", ")
}

// layout describes the network as it stands.
func (tr *trial) layout() string {
	lines := []string{fmt.Sprint("br_netfilter: ", tr.bridgeNetfilter)}
	if r := tr.router; r != nil {
		lines = append(lines, fmt.Sprintf("%s queries in %v: %s, every %v, label %#x, aloof: %v",
			r.station.name, r.families, r.version.Name(wire.IPv4), r.interval, r.label, r.aloof))
	}
	for _, m := range tr.machines {
		lines = append(lines, tr.describe(m))
	}
	for _, s := range tr.stations {
		lines = append(lines, fmt.Sprintf("%v; %v; on the chip: %v; port flags %q", s, s.mac(), s.port.onChip, slices.Sorted(maps.Keys(s.port.flags))))
	}
	return "  " + strings.Join(lines, "\n  ")
}
