package replay

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"
	"unicode"

	"github.com/google/go-cmp/cmp"
)

func TestEveryFormatGivesTheSameReplay(t *testing.T) {
	want := printed(t, pcap(evening()...), Options{})
	for name, file := range formats(evening()) {
		var got strings.Builder
		warnings, err := Run(iotest.OneByteReader(bytes.NewReader(file)), &got, Options{})
		if diff := cmp.Diff(want, got.String()); diff != "" || err != nil || warnings != nil {
			t.Errorf("%s: %v, %q:\n%s", name, err, warnings, diff)
		}
	}
}

func TestAFileCutAnywhereGivesWhatItHolds(t *testing.T) {
	shots := evening()[4:7]
	for name, build := range map[string]func([]shot) []byte{
		"pcap":   func(s []shot) []byte { return pcap(s...) },
		"pcapng": func(s []shot) []byte { return big.pcapng([]string{"lan1"}, s...) },
	} {
		whole := build(shots)
		for frames := range shots {
			start := len(build(shots[:frames]))
			for size := start; size < len(build(shots[:frames+1])); size++ {
				o := replayed(t, whole[:size])
				if warned := strings.Contains(strings.Join(o.Warnings, ""), "cut short"); len(o.Messages) != frames || warned != (size > start) {
					t.Fatalf("%s cut to %d bytes: %d of %d messages, and warnings %q", name, size, len(o.Messages), frames, o.Warnings)
				}
			}
		}
	}
	zipped := gzipped(pcap(evening()...))
	if o := replayed(t, zipped[:len(zipped)-40]); len(o.MDB) == 0 || len(o.Warnings) != 1 {
		t.Errorf("a cut gzip file gave %+v", o)
	}
}

func TestDamageEndsTheReplayWithAWarning(t *testing.T) {
	first := from(20, 0, join("239.1.1.1"))
	start, le := little.pcapng([]string{""}, first), binary.LittleEndian
	for says, file := range map[string][]byte{
		"claims to have 4294967295 bytes": append(pcap(first), bytes.Repeat([]byte{0xff}, 40)...),
		"claims to have 13 bytes":         slices.Concat(start, pack(le, uint32(6), uint32(13), uint64(0))),
		"two ends":                        slices.Concat(start, pack(le, uint32(5), uint32(12), uint32(16))),
		"too short":                       slices.Concat(start, little.block(6, uint32(0), uint64(0), uint32(99), uint32(99))),
		"not described":                   little.pcapng([]string{""}, first, first.on(1)),
		"time resolution":                 slices.Concat(start, little.iface(linkEthernet, little.option(9, []byte{20}))),
		"link type 127":                   slices.Concat(start, little.iface(127), little.packets(127, microseconds, []shot{first.on(1)})),
	} {
		if o := replayed(t, file); len(o.MDB) != 1 || len(o.Warnings) != 1 || !strings.Contains(o.Warnings[0], says) {
			t.Errorf("want one membership and a warning with %q, got %v and %q", says, o.members(), o.Warnings)
		}
	}
}

func TestAFileOfAnotherKindIsNamedAndPrintsNothing(t *testing.T) {
	for _, c := range []struct{ file, says string }{
		{"", "empty"},
		{"hi", "not a pcap or pcapng"},
		{"12:00:00 IP 10.0.0.1 > 224.0.0.1: igmp query v3\n", "not a pcap or pcapng"},
		{string(gzipped([]byte("some text"))), "not a pcap or pcapng"},
		{"\n\r\r\nsome more text", "not a readable pcapng"},
		{"\x1f\x8b", "gzip header"},
		{"\x28\xb5\x2f\xfd....", "zstd -dc"},
		{string(pcap()[:10]), "cut short"},
		{string(pcapOf(binary.BigEndian, time.Microsecond, 127, evening())), "link type is 127"},
		{string(slices.Concat(big.section(), big.iface(127), big.packets(127, microseconds, evening()))), "link type is 127"},
	} {
		var out bytes.Buffer
		if _, err := Run(strings.NewReader(c.file), &out, Options{JSON: true}); err == nil || !strings.Contains(err.Error(), c.says) || out.Len() > 0 {
			t.Errorf("%.20q: want an error with %q, got %v and %q", c.file, c.says, err, &out)
		}
	}
}

func TestAHugeFrameIsSkippedOver(t *testing.T) {
	huge := chatter(0)
	huge.data = append(huge.data, make([]byte, 3*maxFrame+1)...)
	for name, file := range formats([]shot{huge, from(20, 0, join("239.1.1.1"))}) {
		if o := replayed(t, file); len(o.MDB) != 1 || len(o.Warnings) != 0 {
			t.Errorf("%s: %+v", name, o)
		}
	}
}

func TestAShortSnapshotLengthIsBlamed(t *testing.T) {
	s := from(20, 0, join("239.1.1.1", "239.1.1.2"))
	s.data = s.data[:len(s.data)-4]
	file := pcap(s)
	file[24+12] += 4 // the length on the wire
	if o := replayed(t, file); len(o.MDB) != 0 || o.Messages[0].Error == "" || len(o.Warnings) != 1 || !strings.Contains(o.Warnings[0], "-s 0") {
		t.Errorf("got %+v", o)
	}
}

func FuzzRun(f *testing.F) {
	for _, file := range formats(evening()) {
		f.Add(file)
	}
	f.Add(little.pcapng([]string{"lan1", "lan2"}, from(20, 0, join("ff15::1")).tagged(0x88a8, 7), from(20, time.Second, join("ff15::1")).on(1)))
	f.Fuzz(func(t *testing.T, file []byte) {
		var text, asJSON bytes.Buffer
		_, textErr := Run(bytes.NewReader(file), &text, Options{})
		_, err := Run(bytes.NewReader(file), &asJSON, Options{JSON: true})
		switch {
		case (err == nil) != (textErr == nil):
			t.Errorf("as JSON %v, but as text %v", err, textErr)
		case err != nil && asJSON.Len()+text.Len() > 0:
			t.Errorf("%v, after output", err)
		case err == nil && !json.Valid(asJSON.Bytes()):
			t.Errorf("not JSON:\n%s", &asJSON)
		case bytes.ContainsFunc(text.Bytes(), func(r rune) bool { return r != '\n' && unicode.IsControl(r) }):
			t.Errorf("control characters in %q", &text)
		}
	})
}

func BenchmarkRun(b *testing.B) {
	var shots []shot
	for i := range 50_000 {
		at := time.Duration(i) * 10 * time.Millisecond
		if i%12_500 == 0 {
			shots = append(shots, from(1, at, query(0)))
		}
		shots = append(shots, from(uint16(10+i%500), at, join("239.1.1.1")))
	}
	file := pcap(shots...)
	for b.Loop() {
		if _, err := Run(bytes.NewReader(file), io.Discard, Options{}); err != nil {
			b.Fatal(err)
		}
	}
	b.ReportMetric(float64(b.N*len(shots))/b.Elapsed().Seconds(), "messages/s")
}
