package plan

import (
	"net/netip"
	"slices"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
)

// This file is the strategy "copy from the source VLAN": multicast VLAN registration. The
// copies go past the bridge, so what it would have checked of both ports is checked here.

type registration struct {
	// receivers holds each registered group's members, oldest first, so that a newcomer is the one to meet the limit.
	receivers map[netip.Addr][]PortVLAN
	// gathered is the configuration under which they were found.
	gathered *config.Bridge
}

// Copying is whether a port gets a group from the source VLAN, or why not.
type Copying uint8

// The kinds of Copying.
const (
	NotRegistered Copying = iota
	NotAReceiver          // it has not joined, or can be sent nothing
	NoSourceVLAN          // no port can bring the stream
	PastCopyLimit
	Copied
)

// feeds reports whether what a port receives in the source VLAN is sure to be accepted by the bridge.
func (b *Bridge) feeds(p *port) bool {
	id, t := b.config.Engine.MVR.SourceVLAN, p.topology
	pv := p.vlans[id]
	return id != 0 && b.Learns() && pv != nil && pv.forwards && !t.Locked && !t.VLANTunnel && p.attachment != Failed &&
		!t.Diverts(ports.Tag{Protocol: b.topology.VLANProtocol, VLAN: id})
}

func (b *Bridge) describeFeed(p *port, c *bpf.PortConfig) {
	if c.Isolated, c.MTU = p.topology.Isolated, p.topology.MTU; b.feeds(p) {
		// Without a daemon, nothing would tell the programs that a port is blocked.
		c.SourceVLAN, c.CopiesNeedRules = b.config.Engine.MVR.SourceVLAN, b.topology.STP
	}
}

// Fed reports whether any port, or the box, can bring the streams of the source VLAN.
func (b *Bridge) Fed() bool {
	for _, p := range b.ports {
		if b.feeds(p) {
			return true
		}
	}
	return false
}

func (b *Bridge) takesCopies(at PortVLAN) bool {
	p, pv := b.ports[at.Port], b.portVLAN(at)
	return pv != nil && pv.forwards && p.attachment != Pending && p.attachment != Failed && !p.topology.VLANTunnel &&
		b.closure(p.topology) <= bpf.ClosedToFloods
}

// Copies returns those to make of a group.
func (b *Bridge) Copies(group netip.Addr) (copies []bpf.Copy) {
	for _, at := range b.receivers[group] {
		if !b.Learns() || len(copies) == bpf.MaxCopies {
			break
		}
		if entry := b.Entry(bpf.Key{Port: at.Port, VLAN: at.VLAN, Group: group}); !entry.Empty() && b.takesCopies(at) {
			v, _ := FindVLAN(b.ports[at.Port].topology.VLANs, at.VLAN)
			copies = append(copies, bpf.Copy{Port: at.Port, VLAN: at.VLAN, Tagged: !v.Untagged, Include: entry.Mode == snoop.Include, Sources: entry.Sources})
		}
	}
	return copies
}

// Crowded counts the registered groups that have more members than can get a copy.
func (b *Bridge) Crowded() (groups int) {
	for _, members := range b.receivers {
		if len(members) > bpf.MaxCopies {
			groups++
		}
	}
	return groups
}

// changeCopies comes after all else that changes ports.
func (b *Bridge) changeCopies(changed []snoop.Entry) {
	if b.config.Engine.MVR.SourceVLAN == 0 && len(b.receivers) == 0 {
		return
	}
	for i := range changed {
		b.noteReceiver(&changed[i])
	}
	if b.gathered != b.config {
		b.gathered = b.config
		for entry := range b.Engine.Entries() {
			b.noteReceiver(&entry)
		}
	}
	if len(b.changes.Ports) > 0 {
		for group := range b.receivers {
			b.changes.Copies = append(b.changes.Copies, group)
		}
	}
}

func (b *Bridge) registers(at PortVLAN, group netip.Addr) bool {
	return at.Port != b.topology.Index && b.config.Engine.Registers(at.VLAN, group)
}

func (b *Bridge) noteReceiver(entry *snoop.Entry) {
	at, members := PortVLAN{int(entry.Port), entry.VLAN}, b.receivers[entry.Group]
	switch i, wanted := slices.Index(members, at), !entry.Empty() && b.registers(at, entry.Group); {
	case i < 0 && !wanted:
		return
	case i < 0:
		members = append(members, at)
	case !wanted:
		members = append(members[:i], members[i+1:]...)
	}
	if b.receivers == nil {
		b.receivers = map[netip.Addr][]PortVLAN{}
	}
	if b.receivers[entry.Group] = members; len(members) == 0 {
		delete(b.receivers, entry.Group)
	}
	b.changes.Copies = append(b.changes.Copies, entry.Group)
}

// judgeCopies tells each port of a stream how it stands with the source VLAN.
func (b *Bridge) judgeCopies(s *Stream) {
	if !b.config.Engine.Registers(s.VLAN, s.Group) {
		return
	}
	s.SourceVLAN = b.config.Engine.MVR.SourceVLAN
	copies, fed := b.Copies(s.Group), b.Fed()
	for i := range s.Ports {
		p := &s.Ports[i]
		switch at := (PortVLAN{p.Index, s.VLAN}); {
		case p.Membership == nil, !b.registers(at, s.Group), !b.takesCopies(at),
			s.Source.IsValid() && slices.Contains(p.Membership.Sources, s.Source) != (p.Membership.Mode == snoop.Include):
			p.Copying = NotAReceiver
		case !fed:
			p.Copying = NoSourceVLAN
		default:
			p.Copying = PastCopyLimit
			for j := range copies {
				if copies[j].Port == at.Port && copies[j].VLAN == at.VLAN {
					p.Copying = Copied
				}
			}
		}
	}
}
