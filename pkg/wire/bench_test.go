package wire_test

import (
	"slices"
	"testing"

	"github.com/snoopd/snoopd/pkg/wire"
)

var benchmarks = []struct {
	name    string
	message wire.Message
}{
	{"IGMPv2", report4},
	{"IGMPv3", oneRecord},
	{"MLDv2 with 40 records", wire.Message{
		Type: wire.Report, Family: wire.IPv6,
		Records: slices.Repeat([]wire.Record{{Type: wire.ModeIsInclude, Group: g6, Sources: s6}}, 40),
	}},
}

func BenchmarkParse(b *testing.B) {
	for _, c := range benchmarks {
		b.Run(c.name, func(b *testing.B) {
			frame := build(b, c.message)
			var m wire.Message
			b.ReportAllocs()
			for b.Loop() {
				if err := m.Parse(frame); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

func BenchmarkAppend(b *testing.B) {
	for _, c := range benchmarks {
		b.Run(c.name, func(b *testing.B) {
			buffer := make([]byte, 0, 1514)
			b.ReportAllocs()
			for b.Loop() {
				if _, err := c.message.Append(buffer); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
