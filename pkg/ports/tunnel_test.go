package ports_test

import (
	"testing"

	"github.com/snoopd/snoopd/internal/lab"
)

func TestTunnelIDsOfVLANsAreFollowed(t *testing.T) {
	w := vlanSwitch(t)
	port := w.Link("lan1")
	check := func(when string, want ...uint32) {
		t.Helper()
		var got []uint32
		for _, v := range w.lan1().VLANs[1:] {
			got = append(got, v.Tunnel)
		}
		expect(t, "tunnel IDs "+when, got, want)
	}
	w.SetPort("lan1", lab.VLANTunnel, 1)
	must(t, w.Netlink.BridgeVlanAddRange(port, 10, 14, false, false, false, true))
	must(t, w.Netlink.BridgeVlanAddTunnelInfo(port, 10, 12, 100, 102, false, true))
	must(t, w.Netlink.BridgeVlanAddTunnelInfo(port, 14, 0, 70000, 0, false, true))
	check("as set", 100, 101, 102, 0, 70000)

	must(t, w.Netlink.BridgeVlanAddRange(port, 10, 14, false, true, false, true))
	check("after a change of flags", 100, 101, 102, 0, 70000)

	must(t, w.Netlink.BridgeVlanDelTunnelInfo(port, 11, 0, 101, 0, false, true))
	check("after a removal", 100, 0, 102, 0, 70000)

	w.SetPort("lan1", lab.VLANTunnel, 0)
	check("without vlan_tunnel", 0, 0, 0, 0, 0)
}
