package test

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// This file builds a trial's network. A Lab numbers its hosts in order, so
// both worlds get the same addresses.

type trialWorld struct {
	*lab.Bridge
	// wiring holds the hubs and neighbouring bridges, so that a station can move
	// among them without losing its carrier.
	wiring *lab.Namespace
	chip   *lab.Chip
}

// A portMaker is a bridge, or a switch chip beside it.
type portMaker interface {
	Host(port string) *lab.Host
	Connect(port string, other *lab.Bridge, otherPort string)
}

func (w trialWorld) makerOf(p *trialPort) portMaker {
	if p.onChip {
		return w.chip
	}
	return w.Bridge
}

const heartbeatType = 0x88b6 // for local experiments

var virtualRouterMAC = wire.MAC{0, 0, 0x5e, 0, 1, 0x33}

func (tr *trial) build() {
	for w := range tr.worlds {
		l := labtest.New(tr.t)
		tr.worlds[w] = trialWorld{Bridge: l.Switch(), wiring: l.Namespace()}
		if tr.kind.chip != nil {
			tr.worlds[w].chip = tr.worlds[w].Chip(*tr.kind.chip)
		}
		if _, err := os.Stat("/proc/sys/net/bridge"); err == nil && tr.bridgeNetfilter {
			tr.worlds[w].Sysctl("bridge/bridge-nf-call-iptables", "1")
			tr.worlds[w].Sysctl("bridge/bridge-nf-call-ip6tables", "1")
		}
		tr.populate(w)
	}
}

func (tr *trial) populate(w int) {
	for _, p := range tr.ports {
		tr.buildNeighbour(w, p)
	}
	for i, s := range tr.stations {
		tr.buildStation(w, s, byte(i))
		tr.restrictStation(w, s, byte(i))
	}
	tr.startRouter(w)
}

// worldOf returns a world as a port sees it, with its own machine's bridge.
func (tr *trial) worldOf(w int, p *trialPort) trialWorld {
	world := tr.worlds[w]
	if p.home != nil {
		world.Bridge = p.home.worlds[w].Bridge
	}
	return world
}

func (tr *trial) buildNeighbour(w int, p *trialPort) {
	if p.cabling == directCable {
		return
	}
	// Its port towards the box does not learn: what it would hear depends on what is pruned.
	b := tr.worlds[w].wiring.NewHub("b" + p.name)
	if p.cabling == viaSnooper {
		b.Set(lab.Snooping, 1)
	}
	if p.cabling == viaHub {
		b.Set(lab.AgeingTime, 0) // or it would learn in the moment that a station is plugged in
	}
	tr.worldOf(w, p).makerOf(p).Connect(p.name, b, p.name)
	p.neighbour[w] = b
}

func (tr *trial) buildStation(w int, s *trialStation, number byte) {
	world := tr.worldOf(w, s.port)
	var h *lab.Host
	var etherTypes []uint16
	switch {
	case s.stacking == onPortVLAN:
		h = world.VLANOn(s.port.name, lab.Dot1Q, trialVLAN)
	case s.onBox():
		h = world.Self()
		// The bridge device has no wire: what counts is what its stack is given.
		etherTypes = []uint16{unix.ETH_P_IP, unix.ETH_P_IPV6, unix.ETH_P_ARP, unix.ETH_P_RARP, unix.ETH_P_802_EX1}
	case s.port.cabling == directCable && *onTaps && !s.port.onChip:
		h = world.Guest(s.port.name)
	case s.port.cabling == directCable:
		h = world.makerOf(s.port).Host(s.port.name)
	default:
		h = s.port.neighbour[w].Host(s.name)
		if s.port.cabling != viaHub {
			s.port.neighbour[w].SetPort(s.name, lab.Learning, 1)
		}
	}
	if s.stacking == onVLAN {
		h, etherTypes = h.VLAN(trialVLAN), nil
	}
	// A macvlan gets its multicast late and through a random hash, so capture below it.
	s.captures[w] = h.Capture(etherTypes...)
	if s.stacking == onMacvlan {
		mac := wire.MAC{2, 0, 0, 1, 0, number}
		if s.port.pristine {
			mac = virtualRouterMAC
		}
		h = h.Macvlan(mac)
	}
	s.hosts[w] = h
	if s.deaf() && !s.silent {
		// Its signs of life must go on while the script is held up.
		heartbeat := slices.Concat(nobodysMAC[:], h.MAC[:], []byte{heartbeatType >> 8, heartbeatType & 0xff, 47: 0})
		h.InjectEvery(labtest.Scale(briskInterval/4), heartbeat)
	}
}

// restrictStation gives a station its version, subnet and firewall.
func (tr *trial) restrictStation(w int, s *trialStation, number byte) {
	h := s.hosts[w]
	if s.version != wire.IGMPv3 {
		h.ForceVersion(wire.IPv4, s.version)
		h.ForceVersion(wire.IPv6, wire.MLDv1)
	}
	if s.foreign {
		h.RemoveAddress(netip.PrefixFrom(h.IPv4, 16))
		h.IPv4 = netip.AddrFrom4([4]byte{198, 51, 100, 2 + 4*number})
		h.AddAddress(netip.PrefixFrom(h.IPv4, 24))
		h.Sysctl("ipv4/conf/all/rp_filter", "1")
	}
	var rules []string
	if s.fussy {
		rules = append(rules, "ip saddr 0.0.0.0 drop")
	}
	switch {
	case s.hearing == stackless:
		h.Sysctl("ipv4/conf/all/arp_ignore", "8")
		rules = append(rules, "drop")
	case s.hearing == firewalled && s.silent:
		rules = append(rules, "ip protocol igmp drop", "icmpv6 type mld-listener-query drop")
	case s.hearing == firewalled:
		rules = append(rules, `iifname != "lo" drop`)
	}
	if rules != nil {
		tr.nft(h.Namespace, "inet", "input", strings.Join(rules, "; "))
	}
}

// nft adds a table with one chain. The hook may be followed by its device.
func (tr *trial) nft(namespace *lab.Namespace, family, hook, rules string) {
	table := fmt.Sprintf("table %s t%d { chain c { type filter hook %s priority 0; %s; }; }", family, len(tr.history), hook, rules)
	if r := execute(tr.t, namespace, exec.Command(labtest.Program(tr.t, "nft"), table)); r.status != 0 {
		tr.t.Fatalf("nft %s: %s", table, r.stderr)
	}
}

func (tr *trial) startRouter(w int) {
	r := tr.router
	if r == nil {
		return
	}
	h := r.station.hosts[w]
	for _, family := range r.families {
		query := wire.Message{
			Type: wire.Query, Family: family, Version: r.version, Label: r.label,
			QueryInterval: labtest.Scale(r.interval), MaxResponse: labtest.Scale(briskInterval / 2), Robustness: 2,
		}
		if r.aloof {
			h.InjectEvery(query.QueryInterval, h.ControlFrame(query))
		} else {
			h.Querier(query)
		}
	}
}

func (tr *trial) startSnoopd(bridge *lab.Bridge) {
	n := &network{Bridge: bridge, t: tr.t}
	interval := briskInterval
	if r := tr.router; r != nil && r.version != wire.IGMPv3 {
		interval = r.interval // an older query does not tell its interval
	}
	tr.daemon = n.start(tomlScaled("query_interval", interval), tomlScaled("query_response_interval", briskInterval/2), tr.kind.offload)
	tr.reopenPorts()
}

func (tr *trial) reopenPorts() {
	for _, p := range tr.ports {
		p.openedAt = time.Now()
	}
}
