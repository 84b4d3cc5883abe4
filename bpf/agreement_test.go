package bpf

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	classic "golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/wire"
)

func pick[T any](random *rand.Rand, from ...T) T { return from[random.IntN(len(from))] }

// generate makes a control frame, or a near miss.
func generate(random *rand.Rand, valid [][]byte) []byte {
	frame := slices.Clone(pick(random, valid...))
	if random.IntN(2) == 0 {
		frame = assemble(random)
	}
	for range random.IntN(3) {
		at := random.IntN(len(frame))
		frame[at] = pick(random, 0, byte(random.Uint32()), frame[at]^1<<random.IntN(8))
	}
	switch random.IntN(6) {
	case 0:
		frame = frame[:max(len(frame)-random.IntN(30), ethernetAndIPv4)]
	case 1:
		frame = append(frame, make([]byte, random.IntN(30))...)
	}
	return frame
}

const ethernetAndIPv4 = 34

// assemble stacks random options or extension headers before a random message.
func assemble(random *rand.Rand) []byte {
	payload := make([]byte, pick(random, 1, 3, 4, 8, 12, 24, 28))
	payload[0] = pick[byte](random, 0x11, 0x12, 0x13, 0x16, 0x17, 0x1f, 0x20, 0x21, 0x22, 0x2f, 0x30, 0x31, 0x32, 0x33,
		129, 130, 131, 132, 133, 142, 143, 150, 151, 152, 153, 154)
	if len(payload) > 1 {
		payload[1] = byte(random.IntN(3))
	}
	protocol := pick[byte](random, unix.IPPROTO_IGMP, unix.IPPROTO_ICMPV6, unix.IPPROTO_PIM, unix.IPPROTO_UDP)
	if random.IntN(2) == 0 {
		words := random.IntN(11)
		frame := packet(sourceOf(wire.IPv4, 1), groupOf(wire.IPv4, 1), protocol, append(make([]byte, 4*words), payload...))
		frame[14] += byte(words)
		binary.BigEndian.PutUint16(frame[14+6:], pick[uint16](random, 0, 0, 0x4000, 0x2000, 1))
		return frame
	}
	for range random.IntN(7) {
		header := make([]byte, 8*(1+random.IntN(3)))
		header[0], header[1] = protocol, byte(len(header)/8-1)
		payload = append(header, payload...)
		protocol = pick[byte](random, 0, 0, 0, 60, 60, 43, 43, unix.IPPROTO_FRAGMENT, unix.IPPROTO_AH)
	}
	return packet(addr("fe80::1"), groupOf(wire.IPv6, 1), protocol, payload)
}

func TestClassifierAgreesWithSocketFilterAndParser(t *testing.T) {
	open, guard := newRig(t), newRig(t)
	must(t, guard.SetGuard(testPort, 0, true))
	filter, err := classic.NewVM(ports.Filter())
	must(t, err)

	var valid [][]byte
	for _, f := range []wire.Family{wire.IPv4, wire.IPv6} {
		for _, m := range controlMessages(f) {
			valid = append(valid, build(t, m))
		}
	}
	slices.SortFunc(valid, slices.Compare)

	random := rand.New(rand.NewPCG(5, 6))
	var hiddenFrames, validFrames int
	const frames = 10000
	for range frames {
		frame := generate(random, valid)
		if binary.BigEndian.Uint16(frame[12:]) == unix.ETH_P_IPV6 && len(frame) < 14+40 {
			continue // some kernels refuse to run a program on it
		}
		kept, err := filter.Run(frame)
		must(t, err)
		var m wire.Message
		parseErr := m.Parse(frame)

		hides := guard.fate(guard.portHooks.entering, frame) == dropped
		if hides {
			hiddenFrames++
			if kept < len(frame) || errors.Is(parseErr, wire.ErrNotControl) {
				t.Fatalf("%x is hidden, but the filter keeps %d bytes and Parse says: %v", frame, kept, parseErr)
			}
		}
		// What snoopd learns from, the bridge must not get as well.
		if toGroup := frame[0]&1 != 0; kept == 0 || parseErr != nil || !toGroup {
			continue
		}
		validFrames++
		hidesUnguarded := open.fate(open.portHooks.entering, frame) == dropped
		if !hides || hidesUnguarded == announcesRouter(&m) {
			t.Fatalf("%x is a valid %s; hidden with a guard: %t, without: %t", frame, m.Type, hides, hidesUnguarded)
		}
	}
	if hiddenFrames < frames/10 || validFrames < frames/10 {
		t.Errorf("only %d frames were hidden and %d valid", hiddenFrames, validFrames)
	}
}
