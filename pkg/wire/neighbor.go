package wire

import (
	"bytes"
	"encoding/binary"
	"net/netip"
)

const (
	etherTypeARP = 0x0806
	arpLen       = 28
	arpRequest   = 1
	arpReply     = 2

	neighborSolicitation  = 135
	neighborAdvertisement = 136
	// neighborLen covers either message up to its options.
	neighborLen      = 24
	neighborHopLimit = 255
	optionSourceMAC  = 1
)

// arpForIPv4 begins an ARP packet: the types and lengths of its addresses, and the opcode's high byte.
var arpForIPv4 = []byte{0, 1, 0x08, 0, 6, 4, 0}

// proberAddress is the source of IPv6 probes. One from :: would tell the
// target that its address is disputed.
var proberAddress = netip.MustParseAddr("fe80::ffff:ffff:ffff:ffff")

// AppendNeighborProbe appends a frame that asks one station whether it has an
// address, and claims no address in use: an ARP request from 0.0.0.0, or a
// Neighbor Solicitation from fe80::ffff:ffff:ffff:ffff.
func AppendNeighborProbe(b []byte, from, to MAC, target netip.Addr) []byte {
	b = append(append(b, to[:]...), from[:]...)
	if FamilyOf(target) == IPv4 {
		var unknown MAC
		b = binary.BigEndian.AppendUint16(b, etherTypeARP)
		b = append(append(b, arpForIPv4...), arpRequest)
		b = appendAddrs(append(b, from[:]...), IPv4.Unspecified())
		return appendAddrs(append(b, unknown[:]...), target)
	}
	header := Message{Source: proberAddress, Destination: target, HopLimit: neighborHopLimit, NoRouterAlert: true}
	start := len(b) + 2
	b = header.appendIPv6(b, protoICMPv6)
	b = appendAddrs(append(b, neighborSolicitation, 0, 0, 0, 0, 0, 0, 0), target)
	b = append(append(b, optionSourceMAC, 1), from[:]...)

	ip, payload := b[start:], b[start+ipv6Len:]
	binary.BigEndian.PutUint16(ip[4:], uint16(len(payload)))
	binary.BigEndian.PutUint16(payload[2:], payloadChecksum(IPv6, ip, protoICMPv6, payload))
	return b
}

// ParseNeighborReply reports whether a frame answers a probe of
// [AppendNeighborProbe], and who sent it.
func ParseNeighborReply(frame []byte) (from MAC, family Family, ok bool) {
	if len(frame) < ethernetLen+arpLen {
		return from, family, false
	}
	from, packet := MAC(frame[6:]), frame[ethernetLen:]
	switch uint16At(frame, 12) {
	case etherTypeARP:
		return from, IPv4, bytes.HasPrefix(packet, arpForIPv4) && packet[7] == arpReply && IPv4.addr(packet[24:]).IsUnspecified()
	case etherTypeIPv6:
		return from, IPv6, len(packet) >= ipv6Len+neighborLen && packet[6] == protoICMPv6 &&
			packet[ipv6Len] == neighborAdvertisement && IPv6.addr(packet[24:]) == proberAddress
	}
	return from, family, false
}
