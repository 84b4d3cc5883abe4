package replay

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
)

func TestPublicCapturesReadAsInTshark(t *testing.T) {
	folder := os.Getenv("SNOOPD_CAPTURES")
	if folder == "" {
		t.Skip("set SNOOPD_CAPTURES to a folder of captures")
	}
	paths, _ := filepath.Glob(filepath.Join(folder, "*.pcap*"))
	if len(paths) == 0 {
		t.Fatalf("%s holds no capture", folder)
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			t.Parallel()
			file, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			for _, m := range compareWithTshark(t, file).Messages {
				if m.Error != "" {
					t.Errorf("frame %d: %s", m.Frame, m.Error)
				}
			}
		})
	}
}

func TestEveryFormatReadsAsInTshark(t *testing.T) {
	files := formats(evening())
	var tagged []shot
	for i, s := range evening() {
		tagged = append(tagged, s.tagged(0x8100, uint16(10+i%2)))
	}
	files["VLAN tags"] = pcap(tagged...)
	files["cooked with VLAN tags"] = pcapOf(binary.LittleEndian, time.Microsecond, linkCooked, tagged)
	files["raw IP"] = pcapOf(binary.LittleEndian, time.Microsecond, linkRaw, evening())
	for name, file := range files {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			if o := compareWithTshark(t, file); len(o.Messages) != 17 {
				t.Errorf("%d of 17 messages", len(o.Messages))
			}
		})
	}
}

func TestRarerBlocksAreNumberedAsInTshark(t *testing.T) {
	data := from(20, 0, join("239.1.1.1")).data
	size, at := uint32(len(data)), microseconds(0)
	o := compareWithTshark(t, slices.Concat(
		little.pcapng([]string{""}, chatter(0)),
		little.block(2, uint16(0), uint16(7), uint32(at>>32), uint32(at), size, size, data),
		little.block(4, uint32(0)),
		little.block(0xbad, uint32(32473), uint32(0)),
		little.block(3, size, data),
	))
	if len(o.Messages) != 2 {
		t.Errorf("got %+v, want two messages", o.Messages)
	}
}

var tsharkTypes = map[string]string{
	"igmp 0x11": "query", "igmp 0x12": "report", "igmp 0x16": "report", "igmp 0x22": "report", "igmp 0x17": "leave",
	"igmp 0x30": "advertisement", "igmp 0x31": "solicitation", "igmp 0x32": "termination",
	"icmpv6 130": "query", "icmpv6 131": "report", "icmpv6 143": "report", "icmpv6 132": "leave",
	"icmpv6 151": "advertisement", "icmpv6 152": "solicitation", "icmpv6 153": "termination",
	"pim 0": "hello",
}

func compareWithTshark(t *testing.T, file []byte) outcome {
	t.Helper()
	if _, err := exec.LookPath("tshark"); err != nil {
		t.Skip("tshark is not installed")
	}
	path := filepath.Join(t.TempDir(), "capture")
	if err := os.WriteFile(path, file, 0o600); err != nil {
		t.Fatal(err)
	}
	args := []string{"-n", "-r", path, "-T", "fields"}
	for field := range strings.FieldsSeq(`frame.number frame.time_relative vlan.id igmp.type icmpv6.type pim.type
		igmp.maddr icmpv6.mld.multicast_address icmpv6.mldr.mar.multicast_address`) {
		args = append(args, "-e", field)
	}
	var stderr bytes.Buffer
	cmd := exec.Command("tshark", args...)
	cmd.Stderr = &stderr
	output, err := cmd.Output()
	if err != nil {
		t.Fatalf("tshark: %v\n%s", err, &stderr)
	}

	var want, got []string
	for line := range strings.Lines(string(output)) {
		f := strings.Split(strings.TrimSuffix(line, "\n"), "\t")
		kind := tsharkTypes["igmp "+f[3]] + tsharkTypes["icmpv6 "+f[4]] + tsharkTypes["pim "+f[5]]
		groups := slices.DeleteFunc(strings.Split(f[6]+f[7]+f[8], ","), func(g string) bool { return g == "" || g == "0.0.0.0" || g == "::" })
		var seconds float64
		var vlan uint16
		_, _ = fmt.Sscan(f[1], &seconds) // a simple packet block has no time
		_, _ = fmt.Sscan(f[2], &vlan)
		if kind != "" {
			want = append(want, fmt.Sprintf("%s at %.6f in %d: %s %v", f[0], seconds, vlan, kind, groups))
		}
	}
	o := replayed(t, file)
	for _, m := range o.Messages {
		got = append(got, fmt.Sprintf("%d at %.6f in %d: %s %v", m.Frame, m.Seconds, m.VLAN, m.Type, m.Groups))
	}
	if diff := cmp.Diff(want, got); diff != "" || len(o.Warnings) > 0 {
		t.Errorf("warnings %q, and (-tshark +replay):\n%s", o.Warnings, diff)
	}
	return o
}
