package wire

import (
	"encoding/binary"
	"fmt"
)

// The causes are made once, so that a flood of bad frames allocates nothing.
var (
	errIPVersion      = fmt.Errorf("%w: the IP version contradicts the EtherType", ErrMalformed)
	errShortFrame     = fmt.Errorf("%w: the frame ends before its IP packet does", ErrTruncated)
	errHeaderChecksum = fmt.Errorf("%w in the IPv4 header", ErrChecksum)
	errQueryLength    = fmt.Errorf("%w: no version has a query of this length", ErrMalformed)
	errGeneralSources = fmt.Errorf("%w: a general query lists sources", ErrMalformed)
	errGroup          = fmt.Errorf("%w: the group is not a multicast address", ErrMalformed)
	errHoldtime       = fmt.Errorf("%w: the Holdtime option is not 2 bytes long", ErrMalformed)
)

// Parse reads an Ethernet frame without a VLAN tag into m.
//
// It returns [ErrNotControl] unless the frame holds an unfragmented IP packet
// whose protocol and message type are those of a [Type]. With any other error,
// m holds its Type, the headers and as much of the rest as could be read:
// enough to describe the frame, but nothing to act on.
//
// The groups of Records are not checked, since one bad record should not cost a
// host its others; see [IsGroup].
//
// Parse keeps no reference to frame. It reuses the storage of m.Sources and
// m.Records, so copy what has to outlive the next call. The sources of Records
// lie in the spare capacity of m.Sources.
func (m *Message) Parse(frame []byte) error {
	*m = Message{Sources: m.Sources[:0], Records: m.Records[:0]}
	if len(frame) < ethernetLen {
		return ErrNotControl
	}
	m.DestinationMAC, m.SourceMAC = MAC(frame), MAC(frame[6:])

	var (
		ip = frame[ethernetLen:]
		p  layout
		ok bool
	)
	switch binary.BigEndian.Uint16(frame[12:]) {
	case etherTypeIPv4:
		p, ok = m.parseIPv4(ip)
	case etherTypeIPv6:
		p, ok = m.parseIPv6(ip)
	}
	if !ok {
		return ErrNotControl
	}
	// The frame alone decides what it is, as it does for a packet filter,
	// even if the IP length then cuts the message off.
	k, ok := classify(m.Family, p.protocol, ip[p.start:])
	if !ok {
		return ErrNotControl
	}
	m.Type, m.Version = k.typ, k.version

	payload := ip[p.start:min(max(p.end, p.start), len(ip))]
	err := m.parsePayload(payload)
	switch {
	case ip[0]>>4 != ipVersions[m.Family]:
		return errIPVersion
	case p.end > len(ip):
		return errShortFrame
	case m.Family == IPv4 && checksum(sum(ip[:p.start])) != 0:
		return errHeaderChecksum
	case len(payload) >= controlLen && payloadChecksum(m.Family, ip, p.protocol, payload) != 0:
		return ErrChecksum
	}
	return err
}

var ipVersions = [...]byte{IPv4: 4, IPv6: 6}

// layout locates the payload in an IP packet. Its start lies within the frame;
// its end is only what the header claims.
type layout struct {
	protocol   uint8
	start, end int
}

func (m *Message) parseIPv4(ip []byte) (layout, bool) {
	if len(ip) < ipv4Len {
		return layout{}, false
	}
	m.Family = IPv4
	m.Label, m.ECN = binary.BigEndian.Uint16(ip[4:]), ip[1]&ecnMask
	m.HopLimit = ip[8]
	m.Source, m.Destination = IPv4.addr(ip[12:]), IPv4.addr(ip[16:])

	const moreFragmentsAndOffset = 0x3fff
	start := int(ip[0]&0x0f) * 4
	if start < ipv4Len || start > len(ip) || uint16At(ip, 6)&moreFragmentsAndOffset != 0 {
		return layout{}, false
	}
	m.NoRouterAlert = !hasIPv4RouterAlert(ip[ipv4Len:start])
	return layout{protocol: ip[9], start: start, end: uint16At(ip, 2)}, true
}

func (m *Message) parseIPv6(ip []byte) (layout, bool) {
	if len(ip) < ipv6Len {
		return layout{}, false
	}
	m.Family = IPv6
	m.Label, m.ECN = binary.BigEndian.Uint16(ip[2:]), ip[1]>>4&ecnMask
	m.HopLimit = ip[7]
	m.Source, m.Destination = IPv6.addr(ip[8:]), IPv6.addr(ip[24:])
	m.NoRouterAlert = true

	p := layout{protocol: ip[6], start: ipv6Len, end: ipv6Len + uint16At(ip, 4)}
	for {
		header := ip[p.start:]
		if len(header) < 2 {
			return p, true
		}
		var size int
		switch p.protocol {
		case protoHopByHop, protoRouting, protoDestination:
			size = (int(header[1]) + 1) * 8
		case protoAuth:
			size = (int(header[1]) + 2) * 4
		default:
			// A Fragment header ends the walk too, and is no control message.
			return p, true
		}
		if size > len(header) {
			return layout{}, false
		}
		if p.protocol == protoHopByHop && hasIPv6RouterAlert(header[2:size]) {
			m.NoRouterAlert = false
		}
		p.protocol = header[0]
		p.start += size
	}
}

// hasIPv4RouterAlert looks for the option of RFC 2113.
func hasIPv4RouterAlert(options []byte) bool {
	for len(options) >= len(ipv4RouterAlert) {
		size := int(options[1])
		switch {
		case options[0] == ipv4OptionNop:
			size = 1
		case options[0] == ipv4OptionEnd, size < 2, size > len(options):
			return false
		case options[0] == ipv4OptionRouterAlert:
			return size == len(ipv4RouterAlert)
		}
		options = options[size:]
	}
	return false
}

// hasIPv6RouterAlert looks for the option of RFC 2711.
func hasIPv6RouterAlert(options []byte) bool {
	const alertLen = 4
	for len(options) >= alertLen {
		size := 2 + int(options[1])
		switch {
		case options[0] == ipv6OptionPad1:
			size = 1
		case size > len(options):
			return false
		case options[0] == ipv6OptionRouterAlert:
			return size == alertLen
		}
		options = options[size:]
	}
	return false
}

func uint16At(b []byte, offset int) int {
	return int(binary.BigEndian.Uint16(b[offset:]))
}
