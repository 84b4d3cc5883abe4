package ports_test

import (
	"net"
	"net/netip"
	"testing"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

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

func TestOnlyVLANsThatATunnelKeyCanServeAreTunnels(t *testing.T) {
	w := vlanSwitch(t)
	local := netip.MustParseAddr("192.0.2.1")
	must(t, w.Netlink.LinkAdd(&netlink.Vxlan{LinkAttrs: netlink.LinkAttrs{Name: "vx0"}, FlowBased: true, SrcAddr: local.AsSlice()}))
	w.AddPort("vx0")
	w.SetPort("vx0", lab.VLANTunnel, 1)
	port, index := w.Link("vx0"), w.Index("vx0")
	flood := func(vni uint32, to string, more ...*nl.RtAttr) {
		t.Helper()
		request := nl.NewNetlinkRequest(unix.RTM_NEWNEIGH, unix.NLM_F_CREATE|unix.NLM_F_APPEND|unix.NLM_F_ACK)
		request.AddData(&netlink.Ndmsg{Family: unix.AF_BRIDGE, Index: uint32(index), State: unix.NUD_PERMANENT, Flags: unix.NTF_SELF})
		for _, a := range append(more,
			nl.NewRtAttr(unix.NDA_LLADDR, make([]byte, 6)), nl.NewRtAttr(unix.NDA_DST, net.ParseIP(to).To4()), nl.NewRtAttr(unix.NDA_SRC_VNI, nl.Uint32Attr(vni)),
		) {
			request.AddData(a)
		}
		must(t, w.Do(func() error {
			_, err := request.Execute(unix.NETLINK_ROUTE, 0)
			return err
		}))
	}
	check := func(when string, want ...uint16) {
		t.Helper()
		var got []uint16
		for _, tunnel := range w.current().Port(index).Tunnels {
			got = append(got, tunnel.VLAN)
		}
		expect(t, "tunnels "+when, got, want)
	}
	must(t, w.Netlink.BridgeVlanAddRange(port, 10, 15, false, false, false, true))
	must(t, w.Netlink.BridgeVlanAddTunnelInfo(port, 10, 14, 100, 104, false, true))
	for vni := range uint32(4) {
		flood(100+vni, "192.0.2.2")
	}
	check("with a flood list", 10, 11, 12, 13)
	expect(t, "the local address", w.current().Port(index).Tunnels[0].Local, local)

	flood(101, "239.1.1.1")
	flood(102, "192.0.2.3", nl.NewRtAttr(unix.NDA_PORT, []byte{1, 1}))
	w.AddVLAN("vx0", 13, lab.Untagged)
	check("that are plain", 10)

	queue := &netlink.GenericQdisc{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Parent: netlink.HANDLE_ROOT}, QdiscType: "pfifo"}
	must(t, w.Netlink.QdiscAdd(queue))
	check("behind a queue")
	must(t, w.Netlink.QdiscDel(queue))
	check("without the queue", 10)
}
