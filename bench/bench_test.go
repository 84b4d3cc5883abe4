package main

import (
	"cmp"
	"encoding/xml"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/snoopd/snoopd/internal/lab/labtest"
)

// The figures of so short a run mean nothing, so only their presence is checked.
func TestEveryMeasureYieldsFigures(t *testing.T) {
	labtest.Need(t)
	if labtest.Scale(1) > 1 {
		t.Skip("needs a machine that is not emulated")
	}
	binary := snoopdBinary(t)
	for _, m := range measures {
		t.Run(m.name, func(t *testing.T) {
			t.Parallel()
			rows, err := m.take(binary, quick)
			// A snoopd that is kept from the processor floods, as it should, and the measure refuses that.
			for attempt := 1; attempt < 4 && err != nil && strings.Contains(err.Error(), "the lease lapsed"); attempt++ {
				rows, err = m.take(binary, quick)
			}
			if err != nil || len(rows) == 0 {
				t.Fatalf("got %d rows and the error %v", len(rows), err)
			}
			if m.name == "trunk" && !canFilterVLANs() {
				if !strings.Contains(rows[0].String(), "skipped: this kernel has no VLAN filtering") {
					t.Errorf("no reason in %v", rows[0])
				}
				return
			}
			for _, r := range rows {
				if len(r.sides[snoopd]) == 0 || strings.Contains(r.String(), "NaN") {
					t.Errorf("no figure in %v", r)
				}
			}
			if err := xml.Unmarshal(drawChart(rows), new(struct{})); err != nil {
				t.Errorf("the chart is no XML: %v", err)
			}
		})
	}
}

func snoopdBinary(t *testing.T) string {
	given := os.Getenv("SNOOPD_BINARY")
	path := cmp.Or(given, filepath.Join(t.TempDir(), "snoopd"))
	if given == "" {
		if output, err := exec.Command("go", "build", "-o", path, "../cmd/snoopd").CombinedOutput(); err != nil {
			t.Fatalf("build snoopd: %v\n%s", err, output)
		}
	}
	return path
}

func TestRowGivesMedianSpreadAndRatio(t *testing.T) {
	base := samples{10e-6, 20e-6, 30e-6}
	for want, r := range map[string]row{
		"| join | 20 µs ±50% | 60 µs ±50% | 3 ±0% |": {
			name: "join", unit: seconds, sides: [2]samples{base, {30e-6, 60e-6, 90e-6}},
		},
		"| rate | 2 M/s | 1.5 M/s | 0.75 |": {
			name: "rate", unit: perSecond, sides: [2]samples{{2e6}, {1.5e6}},
		},
		"| roam | never | 250 µs |  |": {
			name: "roam", unit: seconds, sides: [2]samples{{never}, {250e-6}},
		},
		"| pairs | 2/s | 1/s | 5 (2 to 8) |": {
			name: "pairs", unit: perSecond, sides: [2]samples{{2}, {1}}, ratios: samples{9, 8, 7, 6, 5, 4, 3, 2, 1},
		},
		"| burst |  | never |  |": {name: "burst", unit: seconds, sides: alone(never)},
	} {
		if got := r.String(); got != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
}

func TestUnknownMeasureIsRefusedWithTheChoices(t *testing.T) {
	if _, err := choose("join,jion"); err == nil || !strings.Contains(err.Error(), `"jion"; choose from control, join`) {
		t.Errorf("got %v", err)
	}
}
