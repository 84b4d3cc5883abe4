package replay

import (
	"encoding/binary"
	"fmt"

	"github.com/snoopd/snoopd/pkg/wire"
)

// The link types of capture files.
const (
	linkEthernet = 1
	linkRaw      = 101
	linkCooked   = 113
	linkIPv4     = 228
	linkIPv6     = 229
	linkCooked2  = 276
)

const (
	etherTypeIPv4 = 0x0800
	etherTypeIPv6 = 0x86dd
	ethernetLen   = 14
	ipv4Len       = 20
	ipv6Len       = 40
)

func knownLinkType(linkType uint16) bool {
	switch linkType {
	case linkEthernet, linkRaw, linkCooked, linkIPv4, linkIPv6, linkCooked2:
		return true
	}
	return false
}

func errLinkType(linkType uint16) error {
	return fmt.Errorf("its link type is %d, not Ethernet, Linux cooked or raw IP (capture on an Ethernet interface, or with -i any)", linkType)
}

// frame is a captured IP packet as an untagged Ethernet frame.
type frame struct {
	data []byte
	vlan uint16
	// nameless tells that the link has no MAC addresses, so that the source is made up.
	nameless bool
}

// someGroupMAC stands in for the destination where a capture has none.
var someGroupMAC = wire.MAC{0x01, 0x00, 0x5e, 0, 0, 0x01}

// splitLink takes the link header off. What it lacks is nil.
func splitLink(linkType uint16, data []byte) (destination, source []byte, etherType uint16, rest []byte) {
	be := binary.BigEndian
	switch {
	case linkType == linkEthernet && len(data) >= ethernetLen:
		return data[:6], data[6:12], be.Uint16(data[12:]), data[ethernetLen:]
	case linkType == linkCooked && len(data) >= 16:
		return nil, data[6:][:min(be.Uint16(data[4:]), 8)], be.Uint16(data[14:]), data[16:]
	case linkType == linkCooked2 && len(data) >= 20:
		return nil, data[12:][:min(data[11], 8)], be.Uint16(data), data[20:]
	case linkType != linkRaw && linkType != linkIPv4 && linkType != linkIPv6, len(data) == 0:
		return nil, nil, 0, nil
	case data[0]>>4 == 6:
		return nil, nil, etherTypeIPv6, data
	}
	return nil, nil, etherTypeIPv4, data
}

// load fills the frame from a packet, and reports whether it may be a control message.
func (f *frame) load(p *packet) bool {
	destination, source, etherType, ip := splitLink(p.linkType, p.data)
	// A bridge goes by the outer tag. 0x9100 is the forerunner of 802.1ad.
	for f.vlan = 0; (etherType == 0x8100 || etherType == 0x88a8 || etherType == 0x9100) && len(ip) >= 4; ip = ip[4:] {
		if f.vlan == 0 {
			f.vlan = binary.BigEndian.Uint16(ip) & 0x0fff
		}
		etherType = binary.BigEndian.Uint16(ip[2:])
	}
	var protocol byte
	var sourceEnd []byte
	switch {
	case etherType == etherTypeIPv4 && len(ip) >= ipv4Len:
		protocol, sourceEnd = ip[9], ip[12:16]
	case etherType == etherTypeIPv6 && len(ip) >= ipv6Len:
		protocol, sourceEnd = ip[6], ip[20:24]
	default:
		return false
	}
	const tcp, udp = 6, 17 // most of any capture, and not worth a copy
	if protocol == tcp || protocol == udp {
		return false
	}

	// A tunnel has no addresses. Those of loopback and of an anonymised capture are zeros.
	f.nameless = len(source) != len(wire.MAC{}) || wire.MAC(source) == wire.MAC{}
	if destination == nil || f.nameless {
		destination = someGroupMAC[:]
	}
	f.data = append(f.data[:0], destination...)
	if f.nameless {
		f.data = append(append(f.data, 0x02, 0), sourceEnd...)
	} else {
		f.data = append(f.data, source...)
	}
	f.data = append(binary.BigEndian.AppendUint16(f.data, etherType), ip...)
	if etherType == etherTypeIPv4 {
		fillChecksum(f.data[ethernetLen:])
	}
	return true
}

// fillChecksum does what the sender left to its network card.
func fillChecksum(ip []byte) {
	size := int(ip[0]&0x0f) * 4
	if size > len(ip) || binary.BigEndian.Uint16(ip[10:]) != 0 {
		return
	}
	var sum uint32
	for i := 0; i < size; i += 2 {
		sum += uint32(binary.BigEndian.Uint16(ip[i:]))
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	binary.BigEndian.PutUint16(ip[10:], ^uint16(sum))
}

// content is what stays the same when a frame is forwarded: all but its destination and padding.
func (f *frame) content(family wire.Family) []byte {
	ip := f.data[ethernetLen:]
	size := int(binary.BigEndian.Uint16(ip[2:]))
	if family == wire.IPv6 {
		size = ipv6Len + int(binary.BigEndian.Uint16(ip[4:]))
	}
	return f.data[len(wire.MAC{}) : ethernetLen+min(size, len(ip))]
}
