package doctor

import (
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/pkg/ports"
)

func TestQueriesAreFollowedThroughVethsAndVLANDevices(t *testing.T) {
	const a, b, c, left, right, left2, right2, nic = 1, 2, 3, 10, 11, 12, 13, 14
	const left10, right10, right20, nic10, nic20, a10, a20, aMacvlan = 20, 21, 22, 23, 24, 25, 26, 27
	links := map[int]link{
		left: {"veth", right, 0}, right: {"veth", left, 0}, left2: {"veth", right2, 0}, right2: {"veth", left2, 0},
		left10: {"vlan", left, 10}, right10: {"vlan", right, 10}, right20: {"vlan", right, 20},
		nic10: {"vlan", nic, 10}, nic20: {"vlan", nic, 20}, a10: {"vlan", a, 10}, a20: {"vlan", a, 20}, aMacvlan: {"macvlan", a, 0},
	}
	// trunk puts a bridge and its ports into VLAN 10, tagged.
	trunk := func(bridge *ports.Bridge) {
		bridge.VLANFiltering, bridge.VLANProtocol = true, unix.ETH_P_8021Q
		bridge.VLANs = []ports.VLAN{{ID: 10, State: ports.Forwarding}}
		for i := range bridge.Ports {
			bridge.Ports[i].VLANs = bridge.VLANs
		}
	}
	trunkA := func(all []*ports.Bridge) { trunk(all[0]) }
	for name, tc := range map[string]struct {
		ports  [3][]int // of a, b and c
		change func([]*ports.Bridge)
		want   string
	}{
		"a veth pair":                    {ports: [3][]int{{left}, {right}}, want: "b"},
		"a chain":                        {ports: [3][]int{{left}, {right, left2}, {right2}}, want: "b c"},
		"a pair between the others":      {ports: [3][]int{{nic}, {left}, {right}}},
		"two VLANs of one card":          {ports: [3][]int{{nic10}, {nic20}, {nic}}},
		"the same VLAN at both ends":     {ports: [3][]int{{left10}, {right10}, {right20}}, want: "b"},
		"a tag into a plain bridge":      {ports: [3][]int{{left10}, {right}}, want: "b"},
		"no tag for a VLAN device":       {ports: [3][]int{{left}, {right10}}},
		"a trunk to VLAN devices":        {ports: [3][]int{{left}, {right10}, {right20}}, change: trunkA, want: "b"},
		"VLAN devices on the bridge":     {ports: [3][]int{{}, {a10}, {a20}}, change: trunkA, want: "b"},
		"a macvlan device on the bridge": {ports: [3][]int{{}, {aMacvlan}}, want: "b"},
		"a blocked port": {ports: [3][]int{{left}, {right}}, change: func(all []*ports.Bridge) {
			all[1].Ports[0].State = ports.Blocking
		}},
		"a tag that a VLAN device takes": {ports: [3][]int{{left10}, {right}, {right10}}, want: "c", change: func(all []*ports.Bridge) {
			all[1].Ports[0].VLANDevices = []ports.Tag{{Protocol: unix.ETH_P_8021Q, VLAN: 10}}
		}},
	} {
		all := []*ports.Bridge{{Index: a, Name: "a"}, {Index: b, Name: "b"}, {Index: c, Name: "c"}}
		for i, indexes := range tc.ports {
			for _, index := range indexes {
				all[i].Ports = append(all[i].Ports, ports.Port{Index: index, State: ports.Forwarding})
			}
		}
		if tc.change != nil {
			tc.change(all)
		}
		var got []string
		for _, bridge := range newWiring(all, links).downstream(all[0], map[int]bool{a: true}) {
			got = append(got, bridge.Name)
		}
		if !slices.Equal(got, strings.Fields(tc.want)) {
			t.Errorf("%s: a's queries reach %q, want %q", name, got, tc.want)
		}
	}
}
