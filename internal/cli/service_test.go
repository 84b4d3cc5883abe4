package cli

import (
	"slices"
	"testing"

	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/ports"
)

func TestLinksSayWhyAPortDoesNotForward(t *testing.T) {
	b := &ports.Bridge{Index: 1, Up: true, VLANFiltering: true, Ports: []ports.Port{
		{Index: 2, State: ports.Forwarding, VLANs: []ports.VLAN{{ID: 10, State: ports.Forwarding}, {ID: 20, State: ports.Blocking}}},
		{Index: 3, State: ports.Disabled, VLANs: []ports.VLAN{{ID: 10, State: ports.Forwarding}}},
	}}
	want := []view.PortVLAN{
		{Port: 1, State: "no_vlan"},
		{Port: 2, VLAN: 10, State: "forwarding"},
		{Port: 2, VLAN: 20, State: "blocking"},
		{Port: 3, VLAN: 10, State: "disabled"},
	}
	if got := portVLANsOf(b); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestATrunksVLANsAreListedInRuns(t *testing.T) {
	trunk := ports.Port{Index: 2, State: ports.Forwarding}
	for id := range uint16(4094) {
		trunk.VLANs = append(trunk.VLANs, ports.VLAN{ID: id + 1, State: ports.Forwarding})
	}
	trunk.VLANs[19].State = ports.Blocking
	trunk.VLANs = slices.Delete(trunk.VLANs, 99, 100)
	want := []view.PortVLAN{
		{Port: 1, State: "no_vlan"},
		{Port: 2, VLAN: 1, LastVLAN: 19, State: "forwarding"},
		{Port: 2, VLAN: 20, State: "blocking"},
		{Port: 2, VLAN: 21, LastVLAN: 99, State: "forwarding"},
		{Port: 2, VLAN: 101, LastVLAN: 4094, State: "forwarding"},
	}
	if got := portVLANsOf(&ports.Bridge{Index: 1, Up: true, VLANFiltering: true, Ports: []ports.Port{trunk}}); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
