package wire

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
)

var ipv4RouterAlert = [...]byte{ipv4OptionRouterAlert, 4, 0, 0}

// hopByHopLen is the size of a hop-by-hop header with just a Router Alert.
const hopByHopLen = 8

// Append appends m to b as an Ethernet frame without a VLAN tag or padding.
// On error it returns b with nothing added.
//
// Fields left at zero get defaults: the newest Version, a HopLimit of 1, the
// unspecified Source, the Destination that the RFC gives for the type, and that
// group's DestinationMAC.
//
// Fields that the type or version does not have are ignored, so a query for an
// older version asks a wider question. Times are fitted to their fields:
// MaxResponse is rounded down, so that hosts answer in time, and the others up,
// so that nothing expires early. A query's Robustness above 7 is sent as zero.
func (m *Message) Append(b []byte) ([]byte, error) {
	full := *m
	k, err := full.complete()
	if err != nil {
		return b, fmt.Errorf("build %v %v: %w", m.Family, m.Type, err)
	}

	frame := append(b, full.DestinationMAC[:]...)
	frame = append(frame, full.SourceMAC[:]...)
	if full.Family == IPv4 {
		frame = full.appendIPv4(frame, k.protocol)
	} else {
		frame = full.appendIPv6(frame, k.protocol)
	}
	start := len(frame)
	frame = full.appendPayload(frame, k.code)

	ip, payload := frame[len(b)+ethernetLen:], frame[start:]
	if len(ip) > maxPacketLen {
		return b, fmt.Errorf("build %v %v: %d bytes exceed the largest IP packet; split the message", m.Family, m.Type, len(ip))
	}
	if full.Family == IPv4 {
		binary.BigEndian.PutUint16(ip[2:], uint16(len(ip)))
		binary.BigEndian.PutUint16(ip[10:], checksum(sum(ip[:len(ip)-len(payload)])))
	} else {
		binary.BigEndian.PutUint16(ip[4:], uint16(len(ip)-ipv6Len))
	}
	binary.BigEndian.PutUint16(payload[2:], payloadChecksum(full.Family, ip, k.protocol, payload))
	return frame, nil
}

// complete fills in the defaults, drops what the version cannot say, and checks the rest.
func (m *Message) complete() (kind, error) {
	f := m.Family
	if f > IPv6 {
		return kind{}, errors.New("no such family")
	}
	m.Version = cmp.Or(m.Version, IGMPv3)
	if (m.Type == Query || m.Type == Report) && (m.Version > IGMPv3 || f == IPv6 && m.Version < MLDv1) {
		return kind{}, fmt.Errorf("%v has no %s", f, m.Version.Name(f))
	}
	k, ok := kindOf(f, m.Type, m.Version)
	if !ok {
		return k, errors.New("no such message type in this family")
	}

	var err error
	switch {
	case m.Type == Query:
		err = m.completeQuery()
	case k.version == IGMPv3:
		err = m.checkRecords()
	case m.Type == Report, m.Type == Leave:
		err = f.checkGroup(m.Group)
	}
	if err != nil {
		return k, err
	}

	m.HopLimit = cmp.Or(m.HopLimit, 1)
	m.Source = cmp.Or(m.Source, f.Unspecified())
	m.Destination = cmp.Or(m.Destination, m.defaultDestination())
	m.DestinationMAC = cmp.Or(m.DestinationMAC, MulticastMAC(m.Destination))
	return k, f.checkAddrs(m.Source, m.Destination)
}

func (m *Message) completeQuery() error {
	if m.Version < IGMPv3 {
		m.Sources = nil
	}
	if m.Version == IGMPv1 || !m.Group.IsValid() || m.Group.IsUnspecified() {
		m.Group = m.Family.Unspecified()
		if len(m.Sources) > 0 {
			return errGeneralSources
		}
		return nil
	}
	return cmp.Or(m.Family.checkGroup(m.Group), m.Family.checkAddrs(m.Sources...))
}

func (m *Message) checkRecords() error {
	if len(m.Records) == 0 && m.Group.IsValid() {
		return fmt.Errorf("%s takes Records; set an older Version to report a Group", m.Version.Name(m.Family))
	}
	for _, r := range m.Records {
		if err := cmp.Or(m.Family.checkAddrs(r.Group), m.Family.checkAddrs(r.Sources...)); err != nil {
			return err
		}
	}
	return nil
}

func (f Family) checkGroup(group netip.Addr) error {
	if !f.contains(group) || !IsGroup(group) {
		return fmt.Errorf("%v is not an %v multicast group", group, f)
	}
	return nil
}

func (f Family) checkAddrs(addrs ...netip.Addr) error {
	for _, a := range addrs {
		if !f.contains(a) {
			return fmt.Errorf("%v is not an %v address", a, f)
		}
	}
	return nil
}

func (m *Message) defaultDestination() netip.Addr {
	f := m.Family
	switch {
	case m.Type == Query && m.Group.IsUnspecified():
		return f.linkGroup(1, 1) // all systems
	case m.Type == Report && m.Version == IGMPv3:
		return f.linkGroup(22, 0x16) // all IGMPv3 or MLDv2 routers
	case m.Type == Leave, m.Type == Solicitation:
		return f.linkGroup(2, 2) // all routers
	case m.Type == Advertisement, m.Type == Termination:
		return f.linkGroup(106, 0x6a) // all snoopers
	case m.Type == Hello:
		return f.linkGroup(13, 0x0d) // all PIM routers
	case m.Type == DVMRPProbe:
		return f.linkGroup(4, 4) // all DVMRP routers
	default:
		return m.Group
	}
}

// appendIPv4 appends the EtherType and the header, less its length and checksum.
func (m *Message) appendIPv4(b []byte, protocol uint8) []byte {
	const internetworkControl, dontFragment = 0xc0, 0x40
	options := ipv4RouterAlert[:]
	if m.NoRouterAlert {
		options = nil
	}
	b = binary.BigEndian.AppendUint16(b, etherTypeIPv4)
	b = append(b, 4<<4|byte(ipv4Len+len(options))/4, internetworkControl|m.ECN&ecnMask, 0, 0)
	b = binary.BigEndian.AppendUint16(b, m.Label)
	b = append(b, dontFragment, 0, m.HopLimit, protocol, 0, 0)
	b = appendAddrs(b, m.Source, m.Destination)
	return append(b, options...)
}

// appendIPv6 appends the EtherType and the headers, less the payload length.
func (m *Message) appendIPv6(b []byte, protocol uint8) []byte {
	next := uint8(protoHopByHop)
	if m.NoRouterAlert {
		next = protocol
	}
	b = binary.BigEndian.AppendUint16(b, etherTypeIPv6)
	b = binary.BigEndian.AppendUint32(b, 6<<28|uint32(m.ECN&ecnMask)<<20|uint32(m.Label))
	b = append(b, 0, 0, next, m.HopLimit)
	b = appendAddrs(b, m.Source, m.Destination)
	if m.NoRouterAlert {
		return b
	}
	return append(b, protocol, 0, ipv6OptionRouterAlert, 2, 0, 0, ipv6OptionPadN, 0)
}
