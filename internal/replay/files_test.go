package replay

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"encoding/json"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/doctor"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/wire"
)

const captureStart = 1_700_000_000 * time.Second

// A shot is an Ethernet frame in a capture.
type shot struct {
	at    time.Duration
	data  []byte
	iface uint32
	flags uint32 // of a pcapng packet
}

// from builds a message of the nth host, whose addresses end in n.
func from(n uint16, at time.Duration, m wire.Message) shot {
	m.SourceMAC = wire.MAC{2, 0, 0, 0, byte(n >> 8), byte(n)}
	m.Source = netip.AddrFrom4([4]byte{10, 0, byte(n >> 8), byte(n)})
	if m.Family == wire.IPv6 || m.Group.Is6() || len(m.Records) > 0 && m.Records[0].Group.Is6() {
		m.Family, m.Source = wire.IPv6, netip.AddrFrom16([16]byte{0: 0xfe, 1: 0x80, 14: byte(n >> 8), 15: byte(n)})
	}
	data, err := m.Append(nil)
	if err != nil {
		panic(err)
	}
	return shot{at: at, data: data}
}

func (s shot) on(iface uint32) shot {
	s.iface = iface
	return s
}

func (s shot) tagged(protocol, vlan uint16) shot {
	s.data = slices.Concat(s.data[:12], pack(binary.BigEndian, protocol, vlan), s.data[12:])
	return s
}

// chatter is a UDP packet, which only moves the clock.
func chatter(at time.Duration) shot {
	s := from(99, at, query(wire.IPv4))
	s.data[ethernetLen+9] = 17
	return s
}

func query(family wire.Family) wire.Message {
	return wire.Message{Type: wire.Query, Family: family, MaxResponse: 10 * time.Second, Robustness: 2, QueryInterval: 125 * time.Second}
}

func report(kind wire.RecordType, groups ...string) wire.Message {
	m := wire.Message{Type: wire.Report}
	for _, group := range groups {
		m.Records = append(m.Records, wire.Record{Type: kind, Group: netip.MustParseAddr(group)})
	}
	return m
}

func join(groups ...string) wire.Message { return report(wire.ChangeToExclude, groups...) }

func older(kind wire.Type, version wire.Version, group string) wire.Message {
	return wire.Message{Type: kind, Version: version, Group: netip.MustParseAddr(group), MaxResponse: time.Second}
}

// evening has every type of message, in both families.
func evening() []shot {
	const s = time.Second
	ssm := report(wire.AllowNewSources, "232.1.1.1")
	ssm.Records[0].Sources = []netip.Addr{netip.MustParseAddr("192.0.2.9")}
	damaged := from(20, 9*s, join("239.9.9.9"))
	damaged.data[len(damaged.data)-9]++
	return []shot{
		from(1, 0, query(wire.IPv4)),
		from(1, s/4, query(wire.IPv6)),
		from(1, s/2, wire.Message{Type: wire.Hello, Holdtime: 105 * s}),
		chatter(s),
		from(20, 2*s, join("239.1.1.2", "239.1.1.1")),
		from(20, 3*s, ssm),
		from(21, 4*s, older(wire.Report, wire.IGMPv2, "239.1.1.1")),
		from(22, 5*s, older(wire.Report, wire.MLDv1, "ff15::1")),
		from(23, 6*s, join("ff15::3", "ff15::2")),
		from(2, 7*s, wire.Message{Type: wire.Solicitation}),
		from(2, 8*s, wire.Message{Type: wire.Advertisement, Family: wire.IPv6, AdvertisementInterval: 20 * s}),
		damaged,
		from(22, 20*s, older(wire.Leave, wire.MLDv1, "ff15::1")),
		from(1, 20*s+s/4, older(wire.Query, wire.MLDv2, "ff15::1")),
		from(2, 21*s, wire.Message{Type: wire.Termination, Family: wire.IPv6}),
		from(1, 125*s, query(wire.IPv4)),
		from(20, 127*s, report(wire.ModeIsExclude, "239.1.1.1")),
		from(21, 128*s, older(wire.Report, wire.IGMPv2, "239.1.1.1")),
		chatter(140 * s),
	}
}

func pack(order binary.ByteOrder, values ...any) []byte {
	var b bytes.Buffer
	for _, value := range values {
		if err := binary.Write(&b, order, value); err != nil {
			panic(err)
		}
	}
	return b.Bytes()
}

// reframe gives an Ethernet frame the header of a link type.
func reframe(linkType uint16, s shot) []byte {
	const multicast, ether = 2, uint16(1)
	address := append(slices.Clone(s.data[6:12]), 0, 0)
	switch linkType {
	case linkCooked:
		return pack(binary.BigEndian, uint16(multicast), ether, uint16(6), address, s.data[12:])
	case linkCooked2:
		return pack(binary.BigEndian, s.data[12:14], uint16(0), s.iface+1, ether, uint8(multicast), uint8(6), address, s.data[14:])
	case linkRaw:
		return s.data[14:]
	}
	return s.data
}

func pcapOf(order binary.ByteOrder, unit time.Duration, linkType uint16, shots []shot) []byte {
	magic := map[time.Duration]uint32{time.Microsecond: 0xa1b2c3d4, time.Nanosecond: 0xa1b23c4d}[unit]
	file := pack(order, magic, uint16(2), uint16(4), uint64(0), uint32(262144), uint32(linkType))
	for _, s := range shots {
		at, data := captureStart+s.at, reframe(linkType, s)
		file = append(file, pack(order, uint32(at/time.Second), uint32(at%time.Second/unit), uint32(len(data)), uint32(len(data)), data)...)
	}
	return file
}

func pcap(shots ...shot) []byte {
	return pcapOf(binary.LittleEndian, time.Microsecond, linkEthernet, shots)
}

// ng builds the blocks of a pcapng file.
type ng struct{ order binary.ByteOrder }

func pad(b []byte) []byte { return slices.Concat(b, make([]byte, -len(b)&3)) }

func (n ng) block(kind uint32, values ...any) []byte {
	body := pad(pack(n.order, values...))
	return pack(n.order, kind, uint32(len(body)+12), body, uint32(len(body)+12))
}

func (n ng) option(code uint16, value []byte) []byte {
	return pack(n.order, code, uint16(len(value)), pad(value))
}

func (n ng) section() []byte {
	return n.block(0x0a0d0d0a, uint32(0x1a2b3c4d), uint16(1), uint16(0), int64(-1))
}

func (n ng) iface(linkType uint16, options ...[]byte) []byte {
	return n.block(1, linkType, uint16(0), uint32(0), slices.Concat(options...), uint32(0))
}

func (n ng) packets(linkType uint16, ticks func(time.Duration) uint64, shots []shot) (blocks []byte) {
	for _, s := range shots {
		at, data := ticks(s.at), reframe(linkType, s)
		blocks = append(blocks, n.block(6, s.iface, uint32(at>>32), uint32(at), uint32(len(data)), uint32(len(data)), pad(data),
			n.option(1, []byte("a comment")), n.option(2, pack(n.order, s.flags)), uint32(0))...)
	}
	return blocks
}

func microseconds(at time.Duration) uint64 { return uint64((captureStart + at).Microseconds()) }

// pcapng has an interface for each name.
func (n ng) pcapng(names []string, shots ...shot) []byte {
	file := n.section()
	for _, name := range names {
		file = append(file, n.iface(linkEthernet, n.option(2, []byte(name)))...)
	}
	return append(file, n.packets(linkEthernet, microseconds, shots)...)
}

var little, big = ng{binary.LittleEndian}, ng{binary.BigEndian}

func gzipped(file []byte) []byte {
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	_, _ = w.Write(file)
	_ = w.Close()
	return b.Bytes()
}

// formats holds the same frames in each kind of file.
func formats(shots []shot) map[string][]byte {
	le, be := binary.LittleEndian, binary.BigEndian
	half := len(shots) / 2
	unnamed := []string{""}
	return map[string][]byte{
		"pcap":                        pcap(shots...),
		"pcap big-endian":             pcapOf(be, time.Microsecond, linkEthernet, shots),
		"pcap nanoseconds":            pcapOf(le, time.Nanosecond, linkEthernet, shots),
		"pcap big-endian nanoseconds": pcapOf(be, time.Nanosecond, linkEthernet, shots),
		"pcap gzip":                   gzipped(pcap(shots...)),
		"pcap cooked":                 pcapOf(le, time.Microsecond, linkCooked, shots),
		"pcap cooked v2":              pcapOf(le, time.Microsecond, linkCooked2, shots),
		"pcapng":                      little.pcapng(unnamed, shots...),
		"pcapng big-endian gzip":      gzipped(big.pcapng(unnamed, shots...)),
		"pcapng nanoseconds cooked": slices.Concat(little.section(), little.iface(linkCooked, little.option(2, []byte("any")), little.option(9, []byte{9})),
			little.packets(linkCooked, func(at time.Duration) uint64 { return uint64(captureStart + at) }, shots)),
		"pcapng of two sections, with binary ticks, an offset and statistics": slices.Concat(
			little.pcapng(unnamed, shots[:half]...), little.block(5, uint32(0), uint64(0)),
			big.section(), big.iface(linkEthernet, big.option(9, []byte{0x80 | 10}), big.option(14, pack(be, int64(captureStart/time.Second)))),
			big.packets(linkEthernet, func(at time.Duration) uint64 { return uint64(at * 1024 / time.Second) }, shots[half:])),
	}
}

type outcome struct {
	Messages []jsonMessage
	MDB      []view.Membership
	Routers  []view.Router
	Queriers []view.Querier
	Findings []doctor.Finding
	Warnings []string
}

func printed(tb testing.TB, file []byte, options Options) string {
	tb.Helper()
	var out bytes.Buffer
	if _, err := Run(bytes.NewReader(file), &out, options); err != nil {
		tb.Fatal(err)
	}
	return out.String()
}

func replayed(tb testing.TB, file []byte) (o outcome) {
	tb.Helper()
	if err := json.Unmarshal([]byte(printed(tb, file, Options{JSON: true})), &o); err != nil {
		tb.Fatal(err)
	}
	return o
}

// members lists the MDB as "GROUP PORT".
func (o outcome) members() (rows []string) {
	for _, m := range o.MDB {
		rows = append(rows, m.Group.String()+" "+m.Port)
	}
	return rows
}
