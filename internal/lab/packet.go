package lab

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/pkg/wire"
)

// DataPort is the UDP port of every Flow.
const DataPort = 5004

// The VLAN protocols.
const (
	Dot1Q  = unix.ETH_P_8021Q
	Dot1AD = unix.ETH_P_8021AD
)

const (
	magic    = "snoopd lab"
	hopLimit = 16

	macHeader, ipv4Header, ipv6Header, udpHeader = 14, 20, 40, 8
)

// A Flow describes numbered UDP packets.
type Flow struct {
	Group netip.Addr
	// Source need not be the sender's own address, which is the default.
	Source netip.Addr
	// VLAN, if not zero, goes into an 802.1Q tag.
	VLAN uint16
}

// Tag returns a copy of a frame with a VLAN tag, Dot1Q or Dot1AD, before any that it has.
func Tag(frame []byte, protocol, vlan uint16) []byte {
	tag := binary.BigEndian.AppendUint32(nil, uint32(protocol)<<16|uint32(vlan))
	return slices.Concat(frame[:12], tag, frame[12:])
}

// DataFrame builds one packet of a flow from this host.
func (h *Host) DataFrame(f Flow, stream, sequence uint32) []byte {
	if !f.Source.IsValid() {
		f.Source = h.Address(wire.FamilyOf(f.Group))
	}
	const length = udpHeader + len(magic) + 8
	be := binary.BigEndian
	addresses := append(f.Source.AsSlice(), f.Group.AsSlice()...)

	udp := be.AppendUint16(be.AppendUint16(nil, DataPort), DataPort)
	udp = append(append(udp, 0, byte(length), 0, 0), magic...)
	udp = be.AppendUint32(be.AppendUint32(udp, stream), sequence)
	sum := Checksum(slices.Concat(addresses, []byte{0, unix.IPPROTO_UDP, 0, byte(length)}, udp))
	if sum == 0 {
		sum = 0xffff // RFC 768
	}
	be.PutUint16(udp[6:], sum)

	var etherType, ip []byte
	if f.Group.Is4() {
		etherType = be.AppendUint16(nil, unix.ETH_P_IP)
		ip = append([]byte{0x45, 0, 0, byte(ipv4Header + length), 0, 0, 0, 0, hopLimit, unix.IPPROTO_UDP, 0, 0}, addresses...)
		be.PutUint16(ip[10:], Checksum(ip))
	} else {
		etherType = be.AppendUint16(nil, unix.ETH_P_IPV6)
		ip = append([]byte{0x60, 0, 0, 0, 0, byte(length), unix.IPPROTO_UDP, hopLimit}, addresses...)
	}
	destination := wire.MulticastMAC(f.Group)
	frame := slices.Concat(destination[:], h.MAC[:], etherType, ip, udp)
	if f.VLAN != 0 {
		return Tag(frame, Dot1Q, f.VLAN)
	}
	return frame
}

// parsePacket recognises what DataFrame builds.
func parsePacket(frame []byte) (p Packet, ok bool) {
	if len(frame) < macHeader+ipv6Header {
		return p, false
	}
	p.DestinationMAC, p.SourceMAC = wire.MAC(frame), wire.MAC(frame[6:])
	ip := frame[macHeader:]
	var udp []byte
	switch binary.BigEndian.Uint16(frame[12:]) {
	case unix.ETH_P_IP:
		p.Source, p.Group, udp = netip.AddrFrom4([4]byte(ip[12:])), netip.AddrFrom4([4]byte(ip[16:])), ip[ipv4Header:]
	case unix.ETH_P_IPV6:
		p.Source, p.Group, udp = netip.AddrFrom16([16]byte(ip[8:])), netip.AddrFrom16([16]byte(ip[24:])), ip[ipv6Header:]
	}
	if len(udp) < udpHeader {
		return p, false
	}
	p.Stream, p.Sequence, ok = parsePayload(udp[udpHeader:])
	return p, ok
}

func parsePayload(payload []byte) (stream, sequence uint32, ok bool) {
	numbers, ok := bytes.CutPrefix(payload, []byte(magic))
	if !ok || len(numbers) < 8 {
		return 0, 0, false
	}
	return binary.BigEndian.Uint32(numbers), binary.BigEndian.Uint32(numbers[4:]), true
}

// Checksum is the Internet checksum of an even number of bytes.
func Checksum(data []byte) uint16 {
	var sum uint32
	for word := range slices.Chunk(data, 2) {
		sum += uint32(binary.BigEndian.Uint16(word))
	}
	sum = sum>>16 + sum&0xffff
	return ^uint16(sum + sum>>16)
}

func networkOrder(value uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, value))
}
