package reconcile_test

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/snoopd/snoopd/internal/dataplane/fake"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// The ports. Streams come in by feed.
const (
	lan1 = iota + 2
	lan2
	wan
	feed
	spare
)

const (
	// reaction is how long a change may take to have its effect, with a retry.
	reaction      = 200 * time.Millisecond
	answerDelay   = 10 * time.Millisecond
	queryInterval = 125 * time.Second
)

var (
	tv, radio, tv6   = labtest.Group(wire.IPv4, 1), labtest.Group(wire.IPv4, 2), labtest.Group(wire.IPv6, 1)
	ssdp             = netip.MustParseAddr("239.255.255.250")
	camera, intruder = labtest.Source(wire.IPv4, 1), labtest.Source(wire.IPv4, 2)
)

// station listens to a group, or without one is the IPv4 router and querier.
type station struct {
	port  int
	vlan  uint16
	group netip.Addr
	// only and but each name a source, or none.
	only, but netip.Addr
	// since is when it can expect its streams.
	since time.Time
}

func (s *station) wants(f fake.Flow) bool {
	if !s.group.IsValid() {
		return f.VLAN == s.vlan && f.Group.Is4() && f.From != s.port
	}
	return f.VLAN == s.vlan && f.Group == s.group && f.Source != s.but && (!s.only.IsValid() || f.Source == s.only)
}

func (s *station) report(change bool) wire.Message {
	record := wire.Record{Type: wire.ModeIsExclude, Group: s.group}
	if s.only.IsValid() {
		record.Type, record.Sources = wire.ModeIsInclude, []netip.Addr{s.only}
	} else if s.but.IsValid() {
		record.Sources = []netip.Addr{s.but}
	}
	if change {
		record.Type += wire.ChangeToInclude - wire.ModeIsInclude
	}
	return wire.Message{Type: wire.Report, Family: wire.FamilyOf(s.group), Records: []wire.Record{record}}
}

// network is the stations around a kernel. It is the oracle: it knows what each wants, and nothing of snoopd.
type network struct {
	kernel   *fake.Kernel
	stations []station
	// frames are on their way to the bridge, in the order of their times.
	frames []transit
	// sent counts the frames that have left the bridge.
	sent int
	// flows are those that are checked.
	flows []fake.Flow
}

type transit struct {
	at    time.Time
	from  station
	data  []byte
	again time.Duration
}

func (n *network) send(from station, delay, again time.Duration, m wire.Message) {
	m.SourceMAC = wire.MAC{2, 0, 0, 0, 1, byte(from.port)}
	if m.Source = netip.AddrFrom4([4]byte{10, 0, 0, byte(from.port)}); m.Family == wire.IPv6 {
		m.Source = netip.AddrFrom16([16]byte{0xfe, 0x80, 15: byte(from.port)})
	}
	data, err := m.Append(nil)
	if err != nil {
		panic(err)
	}
	n.schedule(transit{n.kernel.Now().Add(delay), from, data, again})
}

func (n *network) schedule(frame transit) {
	n.frames = append(n.frames, frame)
	slices.SortStableFunc(n.frames, func(a, b transit) int { return a.at.Compare(b.at) })
}

func (n *network) deliver() {
	for len(n.frames) > 0 && !n.frames[0].at.After(n.kernel.Now()) {
		frame := n.frames[0]
		if n.frames = n.frames[1:]; frame.again > 0 {
			frame.at = frame.at.Add(frame.again)
			n.schedule(frame)
		}
		n.kernel.Receive(frame.from.port, frame.from.vlan, frame.data)
	}
}

// hear has listeners answer queries, and the router answer leaves.
func (n *network) hear(port int, vlan uint16, frame []byte) {
	var m wire.Message
	if n.sent++; m.Parse(frame) != nil {
		return
	}
	for _, s := range n.stations {
		switch {
		case s.port != port || s.vlan != vlan:
		case !s.group.IsValid():
			if m.Type == wire.Leave && m.Family == wire.IPv4 {
				n.send(s, answerDelay, 0, wire.Message{Type: wire.Query, Group: m.Group, MaxResponse: time.Second})
			}
		case m.Type == wire.Query && m.Family == wire.FamilyOf(s.group) && (!m.Group.IsValid() || m.Group == s.group):
			n.send(s, answerDelay, 0, s.report(false))
		}
	}
}

func (n *network) add(s station) {
	s.since = n.kernel.Now().Add(reaction)
	if n.stations = append(n.stations, s); s.group.IsValid() {
		n.send(s, 0, 0, s.report(true))
	} else {
		n.send(s, 0, queryInterval, wire.Message{Type: wire.Query, MaxResponse: time.Second, QueryInterval: queryInterval, Robustness: 2})
	}
}

func (n *network) leave(port int, group netip.Addr) {
	i := slices.IndexFunc(n.stations, func(s station) bool { return s.port == port && s.group == group })
	n.send(n.stations[i], 0, 0, wire.Message{Type: wire.Report, Family: wire.FamilyOf(group), Records: []wire.Record{{Type: wire.ChangeToInclude, Group: group}}})
	n.stations = slices.Delete(n.stations, i, i+1)
}

func (n *network) unplug(port int) {
	n.stations = slices.DeleteFunc(n.stations, func(s station) bool { return s.port == port })
	n.kernel.DeletePort(port)
}

// lost names a stream that a station wants and does not get.
func (n *network) lost() error {
	for i := range n.stations {
		s := &n.stations[i]
		for _, f := range n.flows {
			if s.wants(f) && !s.since.After(n.kernel.Now()) && !n.kernel.Forwards(f, s.port) {
				return fmt.Errorf("port %d has lost %+v", s.port, f)
			}
		}
	}
	return nil
}

// spoilt names a stream of the flood list that reaches a bare port under the broadcast MAC, or the box in disguise.
func (n *network) spoilt() error {
	for _, f := range n.flows {
		if f.Group != ssdp {
			continue
		}
		for _, index := range []int{fake.Index, lan1, lan2, wan, spare} {
			if n.kernel.Spoils(f, index) && (n.kernel.IsBare(index) || !n.kernel.LendsBroadcastMAC(f)) {
				return fmt.Errorf("device %d gets %+v as it crossed the bridge", index, f)
			}
		}
	}
	return nil
}

// inexact names a stream that a port gets without wanting it, or the reverse. Every port wants the flood list.
func (n *network) inexact() error {
	for _, p := range n.kernel.Topology().Ports {
		for _, f := range n.flows {
			wanted := f.Group == ssdp || slices.ContainsFunc(n.stations, func(s station) bool { return s.port == p.Index && s.wants(f) })
			if p.Index != feed && n.kernel.Forwards(f, p.Index) != wanted {
				return fmt.Errorf("port %d wants %+v: %v, and gets the opposite", p.Index, f, wanted)
			}
		}
	}
	return nil
}
