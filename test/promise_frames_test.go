package test

import (
	"bytes"
	byteorder "encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// This file makes the frames that a trial compares.

func addresses(texts ...string) (list []netip.Addr) {
	for _, text := range texts {
		list = append(list, netip.MustParseAddr(text))
	}
	return list
}

var (
	// The first two groups of each family share a MAC address, and the last is source-specific.
	joinableGroups = addresses("239.9.0.1", "224.137.0.1", "232.9.0.3", "ff15::18", "ff02::5:0:18", "ff35::8000:3")
	unjoinedGroups = addresses("239.9.0.99", "ff15::99")
	listedGroups   = addresses("224.0.0.251", "239.255.255.250", "ff02::1", "ff02::fb", "ff02::1:2", "ff02::1:ff12:3456", "ff05::c")
	nonGroups      = addresses("192.0.2.100", "255.255.255.255", "2001:db8:5::100")

	everyonesMAC = wire.MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}
	clusterMAC   = wire.MAC{0x01, 0, 0x5e, 0x7f, 2, 0x64}
	nobodysMAC   = wire.MAC{2, 0, 0, 0xff, 0xff, 0xff}
	strangeMACs  = []wire.MAC{
		everyonesMAC, clusterMAC, {0x01, 0, 0x5e, 0, 0, 0xfb}, {0x33, 0x33, 0, 0, 0, 0xfb}, {0x33, 0x33, 0, 0, 0, 0x18},
		{0x03, 0xbf, 0xc0, 0, 2, 0x64}, {0x01, 0x80, 0xc2, 0, 0, 0}, {0x01, 0x80, 0xc2, 0, 0, 0x0e}, nobodysMAC,
	}
)

// A packetShape is what an IP packet holds beside its addresses.
type packetShape string

const (
	plainUDP      packetShape = "UDP"
	withOptions   packetShape = "options"
	manyOptions   packetShape = "many options"
	firstFragment packetShape = "a first fragment"
	laterFragment packetShape = "a later fragment"
	withTrailer   packetShape = "a trailer"
	pimData       packetShape = "PIM other than a Hello"
	unknownType   packetShape = "an unknown IGMP or ICMPv6 type"
	wrongLength   packetShape = "a length past its end"
	wrongHeader   packetShape = "a bad header checksum or IP version"
)

var packetShapes = []packetShape{
	plainUDP, plainUDP, withOptions, manyOptions, firstFragment, laterFragment, withTrailer, pimData, unknownType, wrongLength, wrongHeader,
}

type vlanTag struct{ protocol, control uint16 }

// Each list is innermost first.
var tagStacks = [][]vlanTag{
	{{lab.Dot1Q, 0xa000}}, {{lab.Dot1Q, trialVLAN}}, {{lab.Dot1Q, 0x6000 | 20}}, {{lab.Dot1AD, 30}},
	{{lab.Dot1Q, trialVLAN}, {lab.Dot1AD, 30}}, {{lab.Dot1Q, 20}, {lab.Dot1Q, 0}},
}

// A specimen is a frame that is sent once in each world.
type specimen struct {
	from *trialStation
	to   wire.MAC
	// destination is the zero Addr in a frame that is not IP, which has an etherType instead.
	source, destination netip.Addr
	etherType           uint16
	shape               packetShape
	tags                []vlanTag
	// report makes it a control message, to which only from applies.
	report *wire.Message

	frame      []byte
	sentAt     time.Time
	chipBefore lab.ChipTable
	arrivals   map[*trialStation]*[2][][]byte
}

// flowFrom returns an ordinary packet to a group from the nth source.
func flowFrom(s *trialStation, group netip.Addr, source uint16) specimen {
	return specimen{
		from: s, to: wire.MulticastMAC(group), shape: plainUDP,
		source: labtest.Source(wire.FamilyOf(group), source), destination: group,
	}
}

// oddSpecimen combines any MAC address with any IP destination, shape and tags.
func (tr *trial) oddSpecimen(d dice, from *trialStation) specimen {
	sp := flowFrom(from, oneOf(d, oneOf(d, joinableGroups, joinableGroups, listedGroups, unjoinedGroups, nonGroups)...), oneOf[uint16](d, 1, 2))
	sp.shape = oneOf(d, packetShapes...)
	switch d.IntN(8) {
	case 0, 1, 2:
		sp.to = oneOf(d, strangeMACs...)
	case 3:
		sp.to = oneOf(d, tr.stations...).mac()
	}
	if d.oneIn(4) {
		sp.tags = oneOf(d, tagStacks...)
	}
	if d.oneIn(8) {
		sp.destination, sp.etherType = netip.Addr{}, oneOf[uint16](d, unix.ETH_P_802_EX1, unix.ETH_P_RARP, 46)
	}
	return sp
}

// inOtherVLAN reports whether it belongs to a VLAN, of which the bridge knows nothing.
func (sp *specimen) inOtherVLAN() bool {
	return sp.from.tagged() || slices.ContainsFunc(sp.tags, func(t vlanTag) bool { return t.control&0xfff != 0 })
}

func (sp *specimen) isUnicast() bool { return sp.to[0]&1 == 0 }

// isPrunable reports whether only those who asked for it need get it.
func (sp *specimen) isPrunable() bool {
	return sp.destination.IsMulticast() && !sp.isUnicast() && !sp.inOtherVLAN() && !slices.Contains(listedGroups, sp.destination)
}

func (sp *specimen) String() string {
	what := fmt.Sprintf("EtherType %#04x", sp.etherType)
	switch {
	case sp.report != nil:
		what = fmt.Sprintf("a %v about %v in the name of %v", sp.report.Type, sp.destination, sp.report.SourceMAC)
	case sp.destination.IsValid():
		what = fmt.Sprintf("%v > %v with %s", sp.source, sp.destination, sp.shape)
	}
	if sp.tags != nil {
		what += fmt.Sprintf(", tags %x", sp.tags)
	}
	return fmt.Sprintf("%s, from %s to %v", what, sp.from.name, sp.to)
}

const specimenMagic = "specimen"

// specimenKey finds a frame's specimen however the frame has been changed:
// by its magic bytes and number, or in a control message by its IP packet.
func specimenKey(frame []byte) string {
	if _, after, ok := bytes.Cut(frame, []byte(specimenMagic)); ok && len(after) >= 4 {
		return string(after[:4])
	}
	return string(withoutTags(frame)[12:])
}

func withoutTags(frame []byte) []byte {
	for len(frame) >= 18 && slices.Contains([]uint16{lab.Dot1Q, lab.Dot1AD}, byteorder.BigEndian.Uint16(frame[12:])) {
		frame = slices.Concat(frame[:12], frame[16:])
	}
	return frame
}

func (sp *specimen) encode(number uint32) []byte {
	if sp.report != nil {
		m := *sp.report
		m.Label = uint16(number) | 0x8000
		return sp.from.hosts[snoopingOff].ControlFrame(m)
	}
	be := byteorder.BigEndian
	payload := append(be.AppendUint32([]byte(specimenMagic), number), make([]byte, 36)...)
	etherType := sp.etherType
	switch {
	case sp.destination.Is4():
		etherType, payload = unix.ETH_P_IP, sp.ipv4(payload)
	case sp.destination.Is6():
		etherType, payload = unix.ETH_P_IPV6, sp.ipv6(payload)
	}
	if sp.shape == withTrailer {
		payload = append(payload, "trailer"...)
	}
	mac := sp.from.mac()
	frame := slices.Concat(sp.to[:], mac[:], be.AppendUint16(nil, etherType), payload)
	for _, tag := range sp.tags {
		frame = lab.Tag(frame, tag.protocol, tag.control)
	}
	return frame
}

// transport puts a header with a right checksum before the payload.
func (sp *specimen) transport(payload []byte) (protocol byte, segment []byte) {
	length := byte(8 + len(payload))
	protocol, header, checksumAt := byte(unix.IPPROTO_UDP), []byte{0, 9, 0, 9, 0, length, 0, 0}, 6
	switch {
	case sp.shape == pimData:
		protocol, header, checksumAt = unix.IPPROTO_PIM, []byte{0x24, 7: 0}, 2
	case sp.shape == unknownType && sp.destination.Is4():
		protocol, header, checksumAt = unix.IPPROTO_IGMP, []byte{0x1f, 7: 0}, 2
	case sp.shape == unknownType:
		protocol, header, checksumAt = unix.IPPROTO_ICMPV6, []byte{200, 7: 0}, 2
	}
	segment = append(header, payload...)
	covered := segment
	if protocol == unix.IPPROTO_UDP || sp.destination.Is6() {
		covered = slices.Concat(sp.source.AsSlice(), sp.destination.AsSlice(), []byte{0, protocol, 0, length}, segment)
	}
	byteorder.BigEndian.PutUint16(segment[checksumAt:], lab.Checksum(covered))
	return protocol, segment
}

func (sp *specimen) ipv4(payload []byte) []byte {
	protocol, segment := sp.transport(payload)
	header := slices.Concat([]byte{8: 16, protocol, 11: 0}, sp.source.AsSlice(), sp.destination.AsSlice())
	switch sp.shape {
	case withOptions:
		header = append(header, 0x94, 4, 0, 0) // Router Alert
	case manyOptions:
		header = append(header, bytes.Repeat([]byte{1}, 40)...)
	case firstFragment:
		header[6] = 0x20
	case laterFragment:
		header[7] = 100
	case wrongLength:
		header[2] = 1
	}
	header[0], header[3] = 0x40|byte(len(header)/4), byte(len(header)+len(segment))
	byteorder.BigEndian.PutUint16(header[10:], lab.Checksum(header))
	if sp.shape == wrongHeader {
		header[10] ^= 0x55
	}
	return append(header, segment...)
}

func (sp *specimen) ipv6(payload []byte) []byte {
	next, rest := sp.transport(payload)
	prepend := func(kind byte, body ...byte) { next, rest = kind, slices.Concat([]byte{next, 0}, body, rest) }
	padding := []byte{1, 4, 0, 0, 0, 0}
	header := []byte{0x60, 7: 16}
	switch sp.shape {
	case manyOptions:
		for range 5 {
			prepend(unix.IPPROTO_DSTOPTS, padding...)
		}
		prepend(unix.IPPROTO_HOPOPTS, padding...)
	case withOptions, unknownType:
		prepend(unix.IPPROTO_HOPOPTS, 5, 2, 0, 0, 1, 0) // Router Alert
	case firstFragment:
		prepend(unix.IPPROTO_FRAGMENT, 0, 1, 0, 0, 0, 1)
	case laterFragment:
		prepend(unix.IPPROTO_FRAGMENT, 8, 0, 0, 0, 0, 2)
		prepend(unix.IPPROTO_HOPOPTS, padding...)
	case wrongLength:
		header[4] = 1
	case wrongHeader:
		header[0] = 0x50
	}
	header[5], header[6] = byte(len(rest)), next
	return slices.Concat(header, sp.source.AsSlice(), sp.destination.AsSlice(), rest)
}

// reportFrom returns a station's join or leave, in its own version.
func reportFrom(s *trialStation, m *trialMembership, join bool) specimen {
	version := s.versionIn(wire.FamilyOf(m.group))
	var message wire.Message
	switch {
	case version != wire.IGMPv3 && join:
		message = wire.Message{Type: wire.Report, Version: version, Group: m.group}
	case version != wire.IGMPv3:
		message = olderLeaveOf(m.group)
	case m.only.IsValid() && join:
		message = recordReport(wire.AllowNewSources, m.group, m.only)
	case m.only.IsValid():
		message = recordReport(wire.BlockOldSources, m.group, m.only)
	case !join:
		message = recordReport(wire.ChangeToInclude, m.group)
	case m.except.IsValid():
		message = recordReport(wire.ChangeToExclude, m.group, m.except)
	default:
		message = recordReport(wire.ChangeToExclude, m.group)
	}
	message.SourceMAC = s.mac()
	return specimen{from: s, to: wire.MAC(s.hosts[snoopingOff].ControlFrame(message)), destination: m.group, report: &message}
}
