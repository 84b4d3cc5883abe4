package view

import (
	"cmp"
	"fmt"
	"hash/maphash"
	"sort"

	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// The values of Status.Mode.
const (
	ModeSnoop   = "snoop"
	ModeObserve = "observe"
)

// Status is one bridge at a glance.
type Status struct {
	Bridge string `json:"bridge"`
	Mode   string `json:"mode"`
	// Pruning tells that snoopd keeps streams from ports, in some VLAN and family. An observer never does.
	Pruning bool `json:"pruning"`
	// Reason is for people. It says why the bridge is pruned or flooded.
	Reason string `json:"reason"`
	// Incomplete says why an observer may have missed listeners. It is empty if there is no such doubt.
	Incomplete string `json:"incomplete"`
	// VLANs counts those in use, and is zero on a bridge that does not filter.
	VLANs int `json:"vlans"`
	// Queriers has the elected one of each VLAN and family.
	Queriers    []Querier `json:"queriers"`
	RouterPorts []string  `json:"router_ports"`
	// Groups counts a group once in each VLAN, and Memberships once on each port too. Listeners counts MAC addresses.
	Groups      int `json:"groups"`
	Memberships int `json:"memberships"`
	Listeners   int `json:"listeners"`
	// Chip is null on a bridge without a switch chip.
	Chip *Chip `json:"chip"`
	// Traffic is null if none was sampled.
	Traffic *Traffic `json:"traffic"`
	// Ports are sorted, and leave out the bridge device.
	Ports []PortStatus `json:"ports"`
	// Problems are doctor's. The command adds them; the daemon's answer has none.
	Problems []Problem `json:"problems"`
}

// Traffic is a bridge's multicast during one short sample.
type Traffic struct {
	Seconds float64 `json:"seconds"`
	// Estimate tells that Spared is what snoopd would spare, or that there were too many streams to count them all.
	Estimate bool `json:"estimate"`
	// Received is what entered the bridge, and Flooded what its ports would send with snooping off.
	Received float64 `json:"received_bits_per_second"`
	Flooded  float64 `json:"flooded_bits_per_second"`
	// PortTraffic is the sum of its ports.
	PortTraffic
}

// PortTraffic is the multicast that left by a port, and that which did not.
type PortTraffic struct {
	Sent float64 `json:"sent_bits_per_second"`
	// Spared is what flooding would send the port, and snoopd keeps from it, or as an observer would.
	Spared float64 `json:"spared_bits_per_second"`
	// AlreadySpared is the part of an observer's Spared that the port does not get as things are.
	AlreadySpared float64 `json:"already_spared_bits_per_second"`
}

// PortStatus is a port in all its VLANs and both families.
type PortStatus struct {
	Port string `json:"port"`
	// Status is as in PortFamily, and "pruned" only if it is so everywhere. A port that forwards nowhere is "idle".
	Status string `json:"status"`
	// PrunedBy is "software" or "chip", and empty unless the port is pruned.
	PrunedBy string `json:"pruned_by"`
	Groups   int    `json:"groups"`
	PortTraffic
}

// Problem is the gist of one of doctor's findings.
type Problem struct {
	Check string `json:"check"`
	// Place has no bridge if the problem concerns the whole box.
	Place
	Summary string `json:"summary"`
}

// StatusOf tells all of a bridge but its traffic and problems.
func StatusOf(b *Bridge) Status {
	s := Status{Bridge: b.Name, Mode: ModeSnoop, Queriers: []Querier{}, RouterPorts: []string{}, Ports: []PortStatus{}, Problems: []Problem{}}
	for q := range Queriers.rows(b) {
		if q.Elected {
			s.Queriers = append(s.Queriers, q)
		}
	}
	survey := surveyPorts(b)
	s.Chip = b.Chip()
	s.VLANs, s.Pruning, s.Reason = survey.vlans(), survey.pruning(), survey.reason()
	if b.Observing {
		s.Mode, s.Pruning, s.Incomplete = ModeObserve, false, survey.doubt()
		s.Reason = "snoopd sends nothing and changes nothing"
	}
	expected := 0
	for id, p := range survey.ports {
		expected += p.Groups
		if p.Port = b.Place(id, 0).Port; p.Status == "router" {
			s.RouterPorts = append(s.RouterPorts, p.Port)
		} else if p.Status == "pruned" {
			p.PrunedBy = b.prunedBy(id)
		}
		if p.Port != b.Name {
			s.Ports = append(s.Ports, p)
		}
	}
	sort.Slice(s.Ports, func(i, j int) bool { return compareNames(s.Ports[i].Port, s.Ports[j].Port) < 0 })
	sort.Slice(s.RouterPorts, func(i, j int) bool { return compareNames(s.RouterPorts[i], s.RouterPorts[j]) < 0 })
	s.countMembers(b.Engine, expected)
	return s
}

func (s *Status) countMembers(e Engine, expected int) {
	type vlanGroup struct {
		vlan  uint16
		group [16]byte
	}
	groups, listeners := newHashSet(expected), map[wire.MAC]struct{}{}
	seed := maphash.MakeSeed()
	for m := range e.BorrowMemberships() {
		s.Memberships++
		groups.add(maphash.Comparable(seed, vlanGroup{m.VLAN, m.Group.As16()}))
		for i := range m.Listeners {
			listeners[m.Listeners[i].MAC] = struct{}{}
		}
	}
	s.Groups, s.Listeners = groups.size, len(listeners)
}

type domain struct {
	vlan   uint16
	family wire.Family
}

// domainState is how the ports of one VLAN stand in one family.
type domainState struct {
	hasQuerier, learning, pruned bool
	// For an observer: a querier is heard, it is an older one, and a port's hosts have yet to answer it.
	queried, older, unasked bool
}

// portSurvey is one pass over the ports of a bridge.
type portSurvey struct {
	ports      map[snoop.PortID]PortStatus
	domains    map[domain]domainState
	chipFloods bool
}

// statusRanks tell which status stands for a port that has several.
var statusRanks = map[string]int{"pruned": 1, "flooding": 2, "learning": 3, "overloaded": 4, "router": 5}

func surveyPorts(b *Bridge) *portSurvey {
	s := &portSurvey{map[snoop.PortID]PortStatus{}, map[domain]domainState{}, false}
	if b.PortVLANs != nil {
		for _, portVLAN := range b.PortVLANs() {
			s.ports[portVLAN.Port] = PortStatus{Status: "idle"}
		}
	}
	for state := range b.Engine.Ports() {
		word, p, d := b.status(&state), s.ports[state.Port], s.domains[domain{state.VLAN, state.Family}]
		if p.Groups += state.Groups; statusRanks[word] > statusRanks[p.Status] {
			p.Status = word
		}
		s.ports[state.Port] = p
		s.chipFloods = s.chipFloods || b.chipFloods(&state) && b.prunedBy(state.Port) == "chip"
		d.hasQuerier, d.learning, d.pruned = state.Pruning, d.learning || word == "learning", d.pruned || word == "pruned"
		d.unasked = d.unasked || word == "pruned" && !state.Tracked
		s.domains[domain{state.VLAN, state.Family}] = d
	}
	if b.Observing {
		for q := range b.Engine.Queriers() {
			s.noteQuerier(&q)
		}
	}
	return s
}

func (s *portSurvey) vlans() (n int) {
	for d := range s.domains {
		if d.vlan != 0 && d.family == wire.IPv4 {
			n++
		}
	}
	return n
}

func (s *portSurvey) pruning() bool {
	for _, d := range s.domains {
		if d.hasQuerier && (d.pruned || !d.learning) {
			return true
		}
	}
	return false
}

// where names the domains of which something holds, such as "for IPv6 in 3 VLANs". It is empty if there is none.
func (s *portSurvey) where(holds func(domainState) bool) string {
	var families [2]bool
	var last uint16
	vlans := map[uint16]bool{}
	for d, state := range s.domains {
		if holds(state) {
			families[d.family], vlans[d.vlan], last = true, true, d.vlan
		}
	}
	which := map[[2]bool]string{{true, false}: "for IPv4", {false, true}: "for IPv6", {true, true}: "for IPv4 and IPv6"}[families]
	switch {
	case len(vlans) > 1:
		return fmt.Sprintf("%s in %d VLANs", which, len(vlans))
	case last != 0:
		return fmt.Sprintf("%s in VLAN %d", which, last)
	}
	return which
}

func (s *portSurvey) reason() string {
	unqueried := s.where(func(d domainState) bool { return !d.hasQuerier })
	if unqueried != "" {
		unqueried = "there is no querier " + unqueried + `, and querier = "off"`
	}
	switch {
	case len(s.domains) == 0:
		return "the bridge is down, or no port forwards"
	case !s.pruning():
		return cmp.Or(unqueried, "snoopd is asking the hosts what they want")
	case unqueried != "":
		return "but some groups flood, since " + unqueried
	}
	counts := map[string]int{}
	for _, p := range s.ports {
		counts[p.Status]++
	}
	switch {
	case counts["overloaded"] > 0:
		return "but a safety limit floods " + counted(counts["overloaded"], "port")
	case counts["learning"] > 0:
		return "but snoopd is still asking the hosts of " + counted(counts["learning"], "port")
	case s.chipFloods:
		return "but not the ports of the switch chip"
	}
	return "each port gets only what its hosts have joined"
}

// counted writes a number with its noun, such as "1 port" or "2 ports".
func counted(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}
