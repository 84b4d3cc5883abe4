package wire_test

import (
	"bytes"
	"slices"
	"testing"

	"github.com/snoopd/snoopd/pkg/wire"
)

var prober, probed = wire.MAC{2, 0, 0, 0, 0, 1}, wire.MAC{2, 0, 0, 0, 0, 2}

// Linux answered each of these probes with its reply.
var neighborExchanges = []struct{ target, probe, reply string }{
	{
		"192.0.2.2",
		"020000000002 020000000001 0806 0001 0800 06 04 0001 020000000001 00000000 000000000000 c0000202",
		"020000000001 020000000002 0806 0001 0800 06 04 0002 020000000002 c0000202 020000000001 00000000",
	},
	{
		"fe80::2",
		`020000000002 020000000001 86dd 60000000 0020 3a ff fe80000000000000ffffffffffffffff fe800000000000000000000000000002
		87 00 7a1c 00000000 fe800000000000000000000000000002 0101 020000000001`,
		`020000000001 020000000002 86dd 60000000 0018 3a ff fe800000000000000000000000000002 fe80000000000000ffffffffffffffff
		88 00 3c26 40000000 fe800000000000000000000000000002`,
	},
}

func TestNeighborProbesHaveTheseBytes(t *testing.T) {
	for _, c := range neighborExchanges {
		got := wire.AppendNeighborProbe([]byte("odd"), prober, probed, ip(c.target))
		if want := append([]byte("odd"), unhex(c.probe)...); !bytes.Equal(got, want) {
			t.Errorf("%s:\n got %x\nwant %x", c.target, got, want)
		}
	}
}

func TestOnlyRepliesToAProbeAreRecognised(t *testing.T) {
	for _, c := range neighborExchanges {
		reply := unhex(c.reply)
		if from, family, ok := wire.ParseNeighborReply(reply); !ok || from != probed || family != wire.FamilyOf(ip(c.target)) {
			t.Errorf("%s: got %v, %v, %v", c.target, from, family, ok)
		}
		// In both families, this byte lies in the address that is replied to.
		toAnother := slices.Clone(reply)
		toAnother[40]++
		others := [][]byte{unhex(c.probe), toAnother}
		for size := range reply {
			others = append(others, reply[:size])
		}
		for _, frame := range others {
			if _, _, ok := wire.ParseNeighborReply(frame); ok {
				t.Errorf("took %x for a reply", frame)
			}
		}
	}
}
