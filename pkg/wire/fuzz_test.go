package wire_test

import (
	"errors"
	"net/netip"
	"reflect"
	"slices"
	"testing"

	"github.com/snoopd/snoopd/pkg/wire"
)

func FuzzParse(f *testing.F) {
	for _, c := range slices.Concat(validFrames, invalidFrames) {
		f.Add(c.frame)
	}
	f.Fuzz(checkParse)
}

// FuzzParsePayload wraps its input in good headers and checksums, which random
// changes to a whole frame seldom get past.
func FuzzParsePayload(f *testing.F) {
	for _, m := range samples() {
		f.Add(build(f, m)[map[wire.Family]int{wire.IPv4: 38, wire.IPv6: 62}[m.Family]:])
	}
	f.Fuzz(func(t *testing.T, payload []byte) {
		checkParse(t, frame4(2, alert4, payload))
		checkParse(t, frame6(0, hopByHop, 58, payload))
		checkParse(t, frame4(103, "", payload))
	})
}

// checkParse holds any frame to what Parse promises.
func checkParse(t *testing.T, frame []byte) {
	t.Helper()
	var m wire.Message
	err := m.Parse(frame)
	matches := 0
	for _, known := range []error{nil, wire.ErrNotControl, wire.ErrTruncated, wire.ErrChecksum, wire.ErrMalformed} {
		if errors.Is(err, known) {
			matches++
		}
	}
	if matches != 1 || errors.Is(err, wire.ErrNotControl) != (m.Type == 0) {
		t.Fatalf("%v with error %v", m.Type, err)
	}

	used := parse(t, igmp("22 00 0000 0000 0001 01 00 0002"+group4+source4+other4))
	if again := used.Parse(frame); !errors.Is(again, err) || !equal(m, used) {
		t.Fatalf("a used Message gives error %v, a new one %v (-new +used)\n%s", again, err, diff(m, used))
	}
	if err != nil || len(frame) > 60000 {
		return
	}

	// Append reads these zeros as a request for the default.
	m.HopLimit |= 1
	m.DestinationMAC[0] |= 1
	if rebuilt := parse(t, build(t, m)); !equal(m, rebuilt) {
		t.Fatalf("(-parsed +rebuilt)\n%s", diff(m, rebuilt))
	}
}

// equal is many times faster than diff.
func equal(a, b wire.Message) bool {
	for _, m := range []*wire.Message{&a, &b} {
		m.Sources = append([]netip.Addr(nil), m.Sources...)
		m.Records = append([]wire.Record(nil), m.Records...)
	}
	return reflect.DeepEqual(a, b)
}
