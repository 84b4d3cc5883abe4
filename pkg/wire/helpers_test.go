package wire_test

import (
	"encoding/binary"
	"encoding/hex"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/snoopd/snoopd/pkg/wire"
)

const ms = time.Millisecond

var ip = netip.MustParseAddr

func ips(list string) []netip.Addr {
	var addrs []netip.Addr
	for s := range strings.FieldsSeq(list) {
		addrs = append(addrs, ip(s))
	}
	return addrs
}

func diff(want, got wire.Message, options ...cmp.Option) string {
	return cmp.Diff(want, got, append(options, cmpopts.EquateEmpty(), cmpopts.EquateComparable(netip.Addr{}))...)
}

var ignoreHeaders = cmpopts.IgnoreFields(wire.Message{},
	"Family", "SourceMAC", "DestinationMAC", "Source", "Destination", "HopLimit", "NoRouterAlert", "Label")

func build(tb testing.TB, m wire.Message) []byte {
	tb.Helper()
	frame, err := m.Append(nil)
	if err != nil {
		tb.Fatal(err)
	}
	return frame
}

func parse(tb testing.TB, frame []byte) wire.Message {
	tb.Helper()
	var m wire.Message
	if err := m.Parse(frame); err != nil {
		tb.Fatalf("Parse(%x): %v", frame, err)
	}
	return m
}

// The functions below assemble frames from hexadecimal, sharing no code with the package.

const (
	alert4 = "94040000"
	// hopByHop has a Router Alert and leads to ICMPv6.
	hopByHop = "3a00 05020000 0100"

	group4  = " ef010203 " // 239.1.2.3
	source4 = " c6336401 " // 198.51.100.1
	other4  = " c6336402 "
	zero6   = " 00000000000000000000000000000000 "
	group6  = " ff0e0000000000000000000000010203 " // ff0e::1:203
	source6 = " 20010db8000000000000000000000001 " // 2001:db8::1

	join4 = "16 00 0000" + group4
	join6 = "83 00 0000 0000 0000" + group6
)

func unhex(s string) []byte {
	b, err := hex.DecodeString(strings.Join(strings.Fields(s), ""))
	if err != nil {
		panic(err)
	}
	return b
}

// seal writes the checksum of the parts into field.
func seal(field []byte, parts ...[]byte) {
	field[0], field[1] = 0, 0
	total := 0
	for i, b := range slices.Concat(parts...) {
		total += int(b) << (8 - i%2*8)
		total = total&0xffff + total>>16
	}
	binary.BigEndian.PutUint16(field, ^uint16(total))
}

// frame4 is from 192.0.2.7 to 239.1.2.3.
func frame4(protocol byte, options string, payload []byte) []byte {
	header := unhex("40c0 0000 1234 4000 0100 0000 c0000207" + group4 + options)
	header[0] |= byte(len(header) / 4)
	header[9] = protocol
	binary.BigEndian.PutUint16(header[2:], uint16(len(header)+len(payload)))
	seal(header[10:], header)
	if payload = slices.Clone(payload); len(payload) >= 4 {
		seal(payload[2:], payload)
	}
	return slices.Concat(unhex("01005e010203 020000000007 0800"), header, payload)
}

// frame6 is from fe80::7 to ff0e::1:203. next is the first header's type, protocol the payload's.
func frame6(next byte, extensions string, protocol byte, payload []byte) []byte {
	header := unhex("60001234 0000 0001 fe800000000000000000000000000007" + group6 + extensions)
	header[6] = next
	binary.BigEndian.PutUint16(header[4:], uint16(len(header)-40+len(payload)))
	if payload = slices.Clone(payload); len(payload) >= 4 {
		seal(payload[2:], header[8:40], []byte{byte(len(payload) >> 8), byte(len(payload)), 0, protocol}, payload)
	}
	return slices.Concat(unhex("333300010203 020000000007 86dd"), header, payload)
}

func igmp(payload string) []byte { return frame4(2, alert4, unhex(payload)) }
func mld(payload string) []byte  { return frame6(0, hopByHop, 58, unhex(payload)) }
func pim4(payload string) []byte { return frame4(103, "", unhex(payload)) }
func pim6(payload string) []byte { return frame6(103, "", 103, unhex(payload)) }

// patch overwrites bytes of a frame, leaving its checksums as they were.
func patch(frame []byte, offset int, bytes string) []byte {
	copy(frame[offset:], unhex(bytes))
	return frame
}

// patch4 is patch with the IPv4 header's checksum put right.
func patch4(frame []byte, offset int, bytes string) []byte {
	header := patch(frame, offset, bytes)[14:][:frame[14]&0x0f*4]
	seal(header[10:], header)
	return frame
}
