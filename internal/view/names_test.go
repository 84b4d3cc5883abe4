package view

import (
	"net/netip"
	"strings"
	"testing"
	"time"
)

func TestTopKeepsOneLineForAFlowWhateverItsName(t *testing.T) {
	for _, group := range []string{"239.1.1.1", "ff35:40:fda1:a2a4:a8b1:b2b4:b800:102"} {
		flow := Flow{Place: Place{Port: "lan1"}, Group: netip.MustParseAddr(group), Bits: 1}
		sample := NewSample(time.Time{}, []Flow{flow, flow}, 0)
		sample.Flows[0].GroupName = strings.Repeat("界", 64)
		var out strings.Builder
		if err := sample.WriteText(&out, "#"); err != nil {
			t.Fatal(err)
		}
		lines := strings.Split(strings.TrimSpace(out.String()), "\n")
		if len(lines) != 5 || textWidth(lines[3]) > pageWidth || !strings.HasSuffix(lines[3], "界…") || !strings.HasSuffix(lines[4], "#") {
			t.Errorf("got\n%s", &out)
		}
	}
}

func TestAReasonNamesEachStationAfterItsAddress(t *testing.T) {
	none, source := netip.IPv4Unspecified(), netip.MustParseAddr("10.0.0.1")
	a := Answer{
		Reason:   "joined by 0.0.0.0 0.0.0.0 10.0.0.11, only from 10.0.0.1; isolated",
		Stations: []Station{{Address: none}, {Address: none, HostName: "10.0.0.1"}, {Address: source, HostName: "camera"}},
	}
	if got, want := a.namedReason(), "joined by 0.0.0.0 0.0.0.0 (10.0.0.1) 10.0.0.11, only from 10.0.0.1 (camera); isolated"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
