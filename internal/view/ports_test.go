package view

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/pkg/snoop"
)

func TestATrunksUnusedVLANsShareRows(t *testing.T) {
	cfg, err := config.Parse("snoopd.toml", []byte(`[[bridge]]
name = "br0"
robustness_variable = 3
port = [{name = "lan2", vlan = 300, router = "never"}]`))
	if err != nil {
		t.Fatal(err)
	}
	b := &Bridge{
		Name: "br0", Engine: fakeEngine{ports: []snoop.PortState{{Port: lan2, VLAN: 10, Pruning: true}}}, PortName: portName, Config: &cfg.Bridges[0],
		PortVLANs: func() []PortVLAN { return []PortVLAN{{Port: lan2, VLAN: 1, LastVLAN: 4094, State: "forwarding"}} },
	}
	expect := func(f Filter, want ...string) []Port {
		t.Helper()
		f.Runs = true
		rows := slices.Collect(Ports.Rows(b, f))
		Ports.Sort(rows)
		var got []string
		for _, p := range rows {
			got = append(got, fmt.Sprint(p.VLAN, p.LastVLAN, p.IPv4 != nil, " ", p.Router))
		}
		if !slices.Equal(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
		return rows
	}
	expect(Filter{VLAN: new(uint16(299))}, "299 0 false auto")
	expect(Filter{VLAN: new(uint16(300))}, "300 0 false never")
	rows := expect(Filter{}, "1 9 false auto", "10 0 true auto", "11 299 false auto", "300 0 false never", "301 4094 false auto")
	if text, _ := render(t, Ports, rows); !strings.Contains(text, "the same up to VLAN 299") || !strings.Contains(text, "Settings in VLANs 1 to 4094:") {
		t.Errorf("the runs do not show in\n%s", text)
	}

	// A report and an older command ask for no runs, and would take each for one VLAN.
	for how, rows := range map[string][]Port{"unfolded": Ports.Unfold(rows), "unasked": slices.Collect(Ports.Rows(b, Filter{}))} {
		Ports.Sort(rows)
		for i, p := range rows {
			if len(rows) != 4094 || int(p.VLAN) != i+1 || p.LastVLAN != 0 || (p.Router == "never") != (p.VLAN == 300) {
				t.Fatalf("%s, row %d of %d is %+v", how, i, len(rows), p)
			}
		}
	}
}
