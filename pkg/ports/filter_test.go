package ports_test

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/wire"
)

var (
	groupMAC  = wire.MAC{1, 0, 0x5e, 1, 1, 1}
	senderMAC = wire.MAC{2, 0, 0, 0, 0x77, 1}
	report    = ipv4Frame(unix.IPPROTO_IGMP, 1, 0, 0x16)
)

// ipv4Frame has some words of options, and a payload that starts with first.
func ipv4Frame(protocol byte, options int, fragment uint16, first byte) []byte {
	header := make([]byte, 20+4*options)
	header[0], header[6], header[7], header[9] = 0x45+byte(options), byte(fragment>>8), byte(fragment), protocol
	return slices.Concat(groupMAC[:], senderMAC[:], []byte{8, 0}, header, []byte{first, 0, 0, 0, 0, 0, 0, 0})
}

// ipv6Frame has a chain of headers, each longer than the one before.
func ipv6Frame(first byte, chain ...byte) []byte {
	header := make([]byte, 40)
	header[0], header[6] = 0x60, chain[0]
	frame := slices.Concat(groupMAC[:], senderMAC[:], []byte{0x86, 0xdd}, header)
	for i, next := range chain[1:] {
		frame = slices.Concat(frame, []byte{next, byte(i)}, make([]byte, 6+8*i))
	}
	return append(frame, first, 0, 0, 0, 0, 0, 0, 0)
}

func filterCases() (accepted, rejected map[string][]byte) {
	const igmp, pim, icmp, udp = unix.IPPROTO_IGMP, unix.IPPROTO_PIM, unix.IPPROTO_ICMPV6, unix.IPPROTO_UDP
	const hop, options, routing = unix.IPPROTO_HOPOPTS, unix.IPPROTO_DSTOPTS, unix.IPPROTO_ROUTING
	arp := func(operation, target byte) []byte {
		return slices.Concat(report[:12], []byte{8, 6, 0, 1, 8, 0, 6, 4, 0, operation}, make([]byte, 19), []byte{target})
	}
	advertisement := func(to string) []byte {
		frame := ipv6Frame(136, icmp)
		copy(frame[38:], netip.MustParseAddr(to).AsSlice())
		return frame
	}
	accepted = map[string][]byte{
		"ARP reply to a probe":     arp(2, 0),
		"advertisement to a probe": advertisement("fe80::ffff:ffff:ffff:ffff"),
		"IGMP":                     report,
		"IGMP, don't fragment":     ipv4Frame(igmp, 0, 0x4000, 0x30),
		"IGMP to a unicast MAC":    append([]byte{2}, report[1:]...),
		"PIM Hello":                ipv4Frame(pim, 0, 0, 0x20),
		"PIM Hello with options":   ipv4Frame(pim, 10, 0, 0x20),
		"IPv6 PIM Hello":           ipv6Frame(0x20, pim),
		"bare MLD":                 ipv6Frame(131, icmp),
		"four extension headers":   ipv6Frame(143, hop, options, routing, options, icmp),
	}
	rejected = map[string][]byte{
		"ARP reply to a host":     arp(2, 7),
		"ARP request":             arp(1, 0),
		"advertisement to a host": advertisement("fe80::ffff:ffff:ffff:fffe"),
		"UDP":                     ipv4Frame(udp, 0, 0, 0x20),
		"first IGMP fragment":     ipv4Frame(igmp, 1, 0x2000, 0x16),
		"last IGMP fragment":      ipv4Frame(igmp, 1, 1, 0x16),
		"PIM fragment":            ipv4Frame(pim, 0, 1, 0x20),
		"PIM Register":            ipv4Frame(pim, 0, 0, 0x21),
		"IPv6 PIM Join":           ipv6Frame(0x23, pim),
		"IPv6 UDP":                ipv6Frame(143, udp),
		"IPv6 TCP":                ipv6Frame(143, unix.IPPROTO_TCP),
		"IPv6 UDP with options":   ipv6Frame(143, hop, udp),
		"IPv6 fragment":           ipv6Frame(143, hop, unix.IPPROTO_FRAGMENT, icmp),
		"five extension headers":  ipv6Frame(143, hop, options, routing, options, options, icmp),
		"cut in the chain":        ipv6Frame(143, hop, icmp)[:55],
		"ARP":                     slices.Concat(report[:12], []byte{8, 6}, report[14:]),
	}
	for kind := range 256 {
		cases := rejected
		if slices.Contains([]int{130, 131, 132, 143, 151, 152, 153}, kind) {
			cases = accepted
		}
		cases[fmt.Sprint("ICMPv6 type ", kind)] = ipv6Frame(byte(kind), hop, icmp)
	}
	return accepted, rejected
}

func interpretedFilter(tb testing.TB) func([]byte) bool {
	vm, err := bpf.NewVM(ports.Filter())
	must(tb, err)
	return func(frame []byte) bool {
		kept, err := vm.Run(frame)
		return err == nil && kept > 0 && kept >= len(frame)
	}
}

func checkFilter(t *testing.T, passes func([]byte) bool) {
	accepted, rejected := filterCases()
	for want, cases := range map[bool]map[string][]byte{true: accepted, false: rejected} {
		for name, frame := range cases {
			if got := passes(frame); got != want {
				t.Errorf("%s: passes is %t, want %t", name, got, want)
			}
		}
	}
}

func TestFilterPassesOnlyControlFrames(t *testing.T) { checkFilter(t, interpretedFilter(t)) }

func TestSocketReceivesOnlyControlFrames(t *testing.T) {
	c := newCable(t, labtest.New(t))
	end := ipv4Frame(unix.IPPROTO_IGMP, 0, 0, 0xff)
	checkFilter(t, func(frame []byte) bool {
		must(t, c.far.Send(frame, ports.Tag{}, 0))
		must(t, c.far.Send(end, ports.Tag{}, 0))
		c.ns.Lab.Settle()
		got := drain(t, c.near)
		if !slices.ContainsFunc(got, func(f ports.Frame) bool { return bytes.Equal(f.Data, end) }) {
			t.Fatal("the socket receives nothing")
		}
		return len(got) > 1
	})
}

func validFrames(tb testing.TB) (frames [][]byte) {
	for _, kind := range []wire.Type{wire.Query, wire.Advertisement, wire.Solicitation, wire.Termination, wire.Hello} {
		for _, source := range []string{"192.0.2.1", "fe80::1"} {
			m := wire.Message{Type: kind, SourceMAC: senderMAC, Source: netip.MustParseAddr(source), AdvertisementInterval: 20 * time.Second}
			m.Family = wire.FamilyOf(m.Source)
			frame, err := m.Append(nil)
			must(tb, err)
			frames = append(frames, frame)
		}
	}
	return frames
}

// FuzzFilter checks that no message that wire accepts is kept from it.
func FuzzFilter(f *testing.F) {
	accepted, _ := filterCases()
	for _, frame := range accepted {
		f.Add(frame)
	}
	for _, frame := range validFrames(f) {
		f.Add(frame)
	}
	passes := interpretedFilter(f)
	f.Fuzz(func(t *testing.T, frame []byte) {
		if passed := passes(frame); new(wire.Message).Parse(frame) == nil && !passed {
			t.Errorf("the filter rejects the valid message %x", frame)
		}
	})
}
