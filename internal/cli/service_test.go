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
