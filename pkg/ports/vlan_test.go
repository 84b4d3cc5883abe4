package ports_test

import (
	"net/netip"
	"slices"
	"testing"

	mdnetlink "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/ports"
)

// From linux/if_bridge.h.
const (
	vlanEntry, entryInfo, entryState, entryRouter = 1, 1, 3, 6
	globalOptions, globalID, globalSnooping       = 2, 1, 3
	globalMSTI                                    = 18
	onlyOptions                                   = 1 << 6
	bridgeMST, mstEntry, mstInstance, mstState    = 6, 1, 1, 2
	optionVLANSnooping, optionMST                 = 1 << 1, 1 << 2
)

func vlanSwitch(t *testing.T) *watched {
	w := watch(t, quietSwitch(t, labtest.VLANFiltering))
	w.Set(lab.VLANFiltering, 1)
	addPort(t, w.Bridge, "lan1")
	return w
}

func nest(kind int, children ...*nl.RtAttr) *nl.RtAttr {
	a := nl.NewRtAttr(kind|unix.NLA_F_NESTED, nil)
	for _, child := range children {
		a.AddChild(child)
	}
	return a
}

// request sends a message that the netlink library has no call for.
func (w *watched) request(kind mdnetlink.HeaderType, header []byte, attribute *nl.RtAttr) {
	w.t.Helper()
	conn := open(w.t, w.Namespace, func() (*mdnetlink.Conn, error) { return mdnetlink.Dial(unix.NETLINK_ROUTE, nil) })
	_, err := conn.Execute(mdnetlink.Message{
		Header: mdnetlink.Header{Type: kind, Flags: mdnetlink.Request | mdnetlink.Acknowledge},
		Data:   slices.Concat(header, attribute.Serialize()),
	})
	must(w.t, err)
}

func (w *watched) vlanHeader(name string) []byte {
	return append([]byte{unix.AF_BRIDGE, 0, 0, 0}, nl.Uint32Attr(uint32(w.Index(name)))...)
}

func (w *watched) linkHeader(family int, name string) []byte {
	header := nl.NewIfInfomsg(family)
	header.Index = int32(w.Index(name))
	return header.Serialize()
}

func vlanInfo(id, flags uint16) *nl.RtAttr {
	return nl.NewRtAttr(entryInfo, (&nl.BridgeVlanInfo{Vid: id, Flags: flags}).Serialize())
}

// setVLANOption sets an option of lan1 in one VLAN.
func (w *watched) setVLANOption(id uint16, option int, value uint8) {
	w.request(unix.RTM_NEWVLAN, w.vlanHeader("lan1"), nest(vlanEntry, vlanInfo(id, onlyOptions), nl.NewRtAttr(option, []byte{value})))
}

func (w *watched) setGlobalOption(id uint16, option int, value []byte) {
	w.request(unix.RTM_NEWVLAN, w.vlanHeader(w.Name), nest(globalOptions, nl.NewRtAttr(globalID, nl.Uint16Attr(id)), nl.NewRtAttr(option, value)))
}

func (w *watched) enable(option uint32) {
	w.request(unix.RTM_NEWLINK, w.linkHeader(unix.AF_UNSPEC, w.Name), nest(unix.IFLA_LINKINFO,
		nl.NewRtAttr(unix.IFLA_INFO_KIND, []byte("bridge")),
		nest(unix.IFLA_INFO_DATA, nl.NewRtAttr(unix.IFLA_BR_MULTI_BOOLOPT, slices.Repeat(nl.Uint32Attr(option), 2)))))
}

func TestVLANMembershipsAreFollowed(t *testing.T) {
	w := vlanSwitch(t)
	first := ports.VLAN{ID: 1, PVID: true, Untagged: true, State: ports.Forwarding, Router: 1}
	expect(t, "the bridge's VLANs", w.current().VLANs, []ports.VLAN{first})

	w.AddVLAN("lan1", 10, lab.PVID)
	w.AddVLAN("lan1", 20, lab.Untagged)
	w.AddVLAN("lan1", 30, lab.Tagged)
	w.setVLANOption(10, entryRouter, 2)
	w.setVLANOption(20, entryState, uint8(ports.Blocking))
	// This way of deleting a VLAN is announced as if the port had left.
	w.request(unix.RTM_DELVLAN, w.vlanHeader("lan1"), nest(vlanEntry, vlanInfo(30, 0)))
	first.PVID = false
	expect(t, "the port's VLANs", w.lan1().VLANs, []ports.VLAN{
		first, {ID: 10, PVID: true, State: ports.Forwarding, Router: 2}, {ID: 20, Untagged: true, State: ports.Blocking, Router: 1},
	})

	w.setVLANOption(1, entryRouter, 3)
	expect(t, "events of a temporary router mode", w.sync(), nil)

	w.Set(lab.VLANFiltering, 0)
	expect(t, "VLANs without filtering", w.lan1().VLANs, nil)
}

func TestPortWithManyDifferentVLANsIsReadWhole(t *testing.T) {
	w := vlanSwitch(t)
	port := w.Link("lan1")
	must(t, w.Netlink.BridgeVlanAddRange(port, 2, 1000, false, false, false, true))
	for id := uint16(2); id < 1000; id += 2 {
		must(t, w.Netlink.BridgeVlanAdd(port, id, false, true, false, true))
	}
	expect(t, "VLANs", len(w.lan1().VLANs), 1000)
}

func TestVLANsThatAreLikeThePVIDBeforeThemAreNotMissed(t *testing.T) {
	w := vlanSwitch(t)
	must(t, w.Netlink.BridgeVlanAddRange(w.Link("lan1"), 10, 20, false, false, false, true))
	w.AddVLAN("lan1", 10, lab.PVID)
	w.AddVLAN("br0", 2, lab.Untagged)
	expect(t, "VLANs of the port and the bridge", []int{len(w.lan1().VLANs), len(w.current().VLANs)}, []int{12, 2})

	const entryRange, onlyOptions = 2, 1 << 6
	w.request(unix.RTM_NEWVLAN, slices.Concat([]byte{unix.AF_BRIDGE, 0, 0, 0}, nl.Uint32Attr(uint32(w.Index("lan1")))), nest(vlanEntry,
		nl.NewRtAttr(entryInfo, (&nl.BridgeVlanInfo{Flags: onlyOptions, Vid: 10}).Serialize()),
		nl.NewRtAttr(entryRange, nl.Uint16Attr(15)), nl.NewRtAttr(entryState, []byte{byte(ports.Blocking)})))
	blocking := slices.DeleteFunc(slices.Clone(w.lan1().VLANs), func(v ports.VLAN) bool { return v.State != ports.Blocking })
	expect(t, "blocking VLANs", len(blocking), 6)
}

func TestMulticastSettingsOfVLANsAreFollowed(t *testing.T) {
	w := vlanSwitch(t)
	want := []ports.Event{{Bridge: w.current(), Settings: true}}
	w.enable(optionVLANSnooping)
	expect(t, "events of mcast_vlan_snooping", w.sync(), want)
	w.setGlobalOption(1, globalSnooping, []byte{0})
	expect(t, "events of a VLAN's mcast_snooping", w.sync(), want)
}

func TestStatesOfMSTInstancesAreFollowed(t *testing.T) {
	t.Parallel()
	w := watch(t, quietSwitch(t, labtest.VLANFiltering))
	w.Set(lab.VLANFiltering, 1)
	w.enable(optionMST)
	addPort(t, w.Bridge, "lan1")
	w.AddVLAN("lan1", 10, lab.Tagged)
	w.setGlobalOption(10, globalMSTI, nl.Uint16Attr(5))
	w.SetPort("lan1", lab.State, lab.Listening)
	for _, state := range []ports.State{ports.Forwarding, ports.Blocking} {
		w.request(unix.RTM_SETLINK, w.linkHeader(unix.AF_BRIDGE, "lan1"), nest(unix.IFLA_AF_SPEC, nest(bridgeMST,
			nest(mstEntry, nl.NewRtAttr(mstInstance, nl.Uint16Attr(5)), nl.NewRtAttr(mstState, []byte{byte(state)})))))
		b := w.current()
		_, common := b.TagFor(&b.Ports[0], 1)
		_, instance := b.TagFor(&b.Ports[0], 10)
		expect(t, "VLANs 1 and 10 forward", []bool{common, instance}, []bool{false, state == ports.Forwarding})
	}
}

func TestVLANDevicesAreInterfaces(t *testing.T) {
	w := vlanSwitch(t)
	for name, protocol := range map[string]netlink.VlanProtocol{"br0.10": netlink.VLAN_PROTOCOL_8021Q, "service": netlink.VLAN_PROTOCOL_8021AD} {
		must(t, w.Netlink.LinkAdd(&netlink.Vlan{LinkAttrs: netlink.LinkAttrs{Name: name, ParentIndex: w.Index("br0")}, VlanId: 10, VlanProtocol: protocol}))
		w.SetUp(name, true)
	}
	changeAddress(t, w.Netlink.AddrAdd, w.Link("br0.10"), "192.0.2.1/24")
	mac := w.current().MAC
	device := ports.Interface{Index: w.Index("br0.10"), VLAN: 10, MAC: mac, Addresses: []netip.Prefix{netip.MustParsePrefix("192.0.2.1/24")}}
	expect(t, "interfaces", w.current().Interfaces, []ports.Interface{{Index: w.Index("br0"), VLAN: 1, MAC: mac}, device})
	w.RemoveVLAN("br0", 1)
	expect(t, "interfaces without a PVID", w.current().Interfaces, []ports.Interface{device})
	w.SetVLANProtocol(lab.Dot1AD)
	expect(t, "interfaces under 802.1ad", w.current().Interfaces, []ports.Interface{{Index: w.Index("service"), VLAN: 10, MAC: mac}})
	w.Delete("service")
	expect(t, "interfaces", w.current().Interfaces, nil)
}

func TestMulticastRoutingIsFollowed(t *testing.T) {
	const initialise, addInterface, byIndex = 200, 202, 8 // linux/mroute.h and mroute6.h
	w := watch(t, labtest.New(t, labtest.MulticastRouting).Switch())
	index := w.Index("br0")
	route := func(domain, protocol, level int, control []byte) (fd int) {
		must(t, w.Do(func() (err error) {
			fd, err = unix.Socket(domain, unix.SOCK_RAW, protocol)
			return err
		}))
		must(t, unix.SetsockoptInt(fd, level, initialise, 1))
		must(t, unix.SetsockoptString(fd, level, addInterface, string(control)))
		return fd
	}
	check := func(ipv4, ipv6 bool) {
		t.Helper()
		i := w.current().Interfaces[0]
		expect(t, "routes IPv4 and IPv6", []bool{i.RoutesIPv4, i.RoutesIPv6}, []bool{ipv4, ipv6})
	}
	check(false, false)
	ipv4 := route(unix.AF_INET, unix.IPPROTO_IGMP, unix.IPPROTO_IP,
		slices.Concat([]byte{0, 0, byIndex, 1, 0, 0, 0, 0}, nl.Uint32Attr(uint32(index)), make([]byte, 4)))
	check(true, false)
	ipv6 := route(unix.AF_INET6, unix.IPPROTO_ICMPV6, unix.IPPROTO_IPV6,
		slices.Concat([]byte{0, 0, 0, 1}, nl.Uint16Attr(uint16(index)), make([]byte, 6)))
	check(true, true)
	must(t, unix.Close(ipv4))
	check(false, true)
	must(t, unix.Close(ipv6))
	check(false, false)
}

func TestClassifyAndTagForAgreeWithTheKernel(t *testing.T) {
	for _, protocol := range []uint16{lab.Dot1Q, lab.Dot1AD} {
		w := vlanSwitch(t)
		w.SetVLANProtocol(protocol)
		addPort(t, w.Bridge, "lan2")
		w.AddVLAN("lan1", 10, lab.PVID)
		for port, vlans := range map[string][]uint16{"lan1": {20, 30, 50}, "lan2": {10, 30, 40}} {
			for _, id := range vlans {
				w.AddVLAN(port, id, lab.Tagged)
			}
		}
		w.AddVLAN("lan2", 20, lab.Untagged)
		w.setVLANOption(30, entryState, uint8(ports.Blocking))
		b := w.current()
		c := cable{w.Namespace, listen(t, w.Namespace, "lan2-far"), listen(t, w.Namespace, "lan1-far")}
		frame, passed := validFrames(t)[0], 0
		tags := []ports.Tag{{}}
		for _, id := range []uint16{0, 1, 10, 20, 30, 40, 50} {
			tags = append(tags, ports.Tag{Protocol: protocol, VLAN: id})
		}
		for _, tag := range tags {
			must(t, c.far.Send(frame, tag, 0))
			vlan, in := b.Classify(b.Port(w.Index("lan1")), tag)
			if egress, out := b.TagFor(b.Port(w.Index("lan2")), vlan); in && out {
				c.expect(t, c.near, ports.Frame{Data: frame, Tag: egress})
				passed++
			} else {
				c.expect(t, c.near)
			}
		}
		expect(t, "frames that pass", passed, 5)
	}
}
