package bpf

import (
	"bytes"
	"cmp"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/wire"
)

const (
	snoopedID, leftID, unknownID       = 100, 200, 300
	snoopedVLAN, leftVLAN, defaultVLAN = 10, 20, 30
)

// tunnelNetwork has an external VXLAN device as a port, and a far machine with a device for each ID.
// The bridge itself filters no VLANs, so that any kernel will do.
type tunnelNetwork struct {
	*network
	port          int
	local, remote netip.Addr
	near          *ports.Socket
	far           map[uint32]*ports.Socket
	reader        *ports.Reader
	arrivals      *lab.Capture
}

func newTunnelNetwork(t *testing.T, carrier wire.Family) *tunnelNetwork {
	n := &tunnelNetwork{network: newNetwork(t), far: map[uint32]*ports.Socket{}, reader: ports.NewReader()}
	underlay := n.Lab.Switch()
	far := underlay.Host("far")
	n.Veth("underlay", underlay.Namespace, "near")
	underlay.AddPort("near")
	n.arrivals = far.Capture()
	n.SetUp("underlay", true)
	n.remote, n.local = far.Address(carrier), far.Address(carrier).Next()
	address := &netlink.Addr{IPNet: netlink.NewIPNet(n.local.AsSlice()), Peer: netlink.NewIPNet(n.remote.AsSlice()), Flags: unix.IFA_F_NODAD}
	must(t, n.Netlink.AddrAdd(n.Link("underlay"), address),
		n.Netlink.NeighSet(&netlink.Neigh{LinkIndex: n.Index("underlay"), State: netlink.NUD_PERMANENT, IP: n.remote.AsSlice(), HardwareAddr: far.MAC[:]}),
		far.Netlink.NeighSet(&netlink.Neigh{
			LinkIndex: far.Index(far.Interface), State: netlink.NUD_PERMANENT, IP: n.local.AsSlice(), HardwareAddr: n.Link("underlay").Attrs().HardwareAddr,
		}))
	add := func(ns *lab.Namespace, device *netlink.Vxlan) (socket *ports.Socket) {
		device.Port = 4789
		must(t, ns.Netlink.LinkAdd(device))
		ns.DisableIPv6(device.Name)
		ns.SetUp(device.Name, true)
		index := ns.Index(device.Name)
		must(t, ns.Do(func() (err error) {
			socket, err = ports.Listen(index)
			return err
		}))
		t.Cleanup(func() { must(t, socket.Close()) })
		return socket
	}
	for name, id := range map[string]uint32{"snooped": snoopedID, "left": leftID, "unknown": unknownID} {
		n.far[id] = add(far.Namespace, &netlink.Vxlan{LinkAttrs: netlink.LinkAttrs{Name: name}, VxlanId: int(id), SrcAddr: n.remote.AsSlice(), Group: n.local.AsSlice()})
	}
	n.near = add(n.Namespace, &netlink.Vxlan{LinkAttrs: netlink.LinkAttrs{Name: "vx0", MTU: 1400}, FlowBased: true})
	n.AddPort("vx0")
	n.port = n.Index("vx0")
	must(t,
		n.SetTunnels(n.port, []Tunnel{{snoopedVLAN, snoopedID, true}, {leftVLAN, leftID, false}}),
		n.Programs.SetPort(n.port, PortConfig{Bridge: n.Index(n.Name), VLANFiltering: true, PVID: defaultVLAN, VLANTunnel: true}),
		withCaps(n.Namespace, daemonCaps, func() error { return n.Attach(n.port, PortDevice, nil) }),
	)
	return n
}

// tags empties a socket, and returns the VLAN of each copy of a frame, 0 for an untagged one.
func (n *tunnelNetwork) tags(socket *ports.Socket, frame []byte) (vlans []int) {
	n.Lab.Settle()
	frames, err := n.reader.Read(socket)
	must(n.t, err)
	for _, f := range frames {
		if bytes.Equal(f.Data, frame) {
			vlans = append(vlans, int(f.Tag.VLAN))
		}
	}
	return vlans
}

func TestATunnelsControlFramesAreHeardInTheirVLAN(t *testing.T) {
	labtest.BothFamilies(t, func(t *testing.T, f wire.Family) {
		n := newTunnelNetwork(t, f)
		bridged := n.a.Capture()
		check := func(what string, id uint32, frame []byte, vlan, crossings int) {
			t.Helper()
			must(t, n.far[id].Send(frame, ports.Tag{}, 0))
			n.expect("the tags of "+what, n.tags(n.near, frame), 0, vlan)
			copies := slices.DeleteFunc(bridged.Take(), func(got []byte) bool { return !bytes.HasSuffix(got, frame[12:]) })
			n.expect("the crossings of "+what, []int{len(copies)}, crossings)
		}
		for name, m := range controlMessages(f) {
			frame, crossings := build(t, m), 0
			if announcesRouter(&m) {
				crossings = 1
			}
			check(name, snoopedID, frame, snoopedVLAN, crossings)
		}
		report := build(t, controlMessages(f)["report"])
		check("a unicast report", snoopedID, sentTo(n.a.MAC, report), snoopedVLAN, 1)
		check("a report in a VLAN that is not snooped", leftID, report, leftVLAN, 1)
		check("a report with an unknown ID", unknownID, report, defaultVLAN, 1)

		must(t, n.SetTunnels(n.port, []Tunnel{{snoopedVLAN, leftID, true}, {leftVLAN, snoopedID, false}}))
		check("a report after a swap of IDs", leftID, report, snoopedVLAN, 0)

		must(t, n.Own(time.Hour), n.Renew(time.Hour), n.Release())
		check("a report between two daemons", leftID, report, snoopedVLAN, 1)
		if !Recall(n.port, func(frame []byte, mark uint32) error { return n.near.SendOn(n.Index(n.Name), frame, mark) }) {
			t.Error("the recall was not complete")
		}
		n.expect("the tag of the recalled report", n.tags(n.near, report), snoopedVLAN)

		must(t, n.Programs.RemovePort(n.port))
		n.expect("entries left", []int{entries(t, n.maps.TunnelAims), entries(t, n.maps.TunnelVlans)}, 0, 0)
	})
}

func TestAVLANsFramesGoWhereItIsAimed(t *testing.T) {
	labtest.BothFamilies(t, func(t *testing.T, f wire.Family) {
		n := newTunnelNetwork(t, f)
		// It fills the MTU.
		frame := packet(sourceOf(wire.IPv4, 1), groupOf(wire.IPv4, 1), unix.IPPROTO_IGMP, make([]byte, 1400-20))
		send := func(vlan uint16, frame []byte) error {
			return n.near.Send(frame, ports.Tag{Protocol: unix.ETH_P_8021Q, VLAN: vlan}, MarkTunnel)
		}
		if send(snoopedVLAN, frame) == nil {
			t.Error("a frame left before any aim")
		}
		if send(leftVLAN, Aim(leftID, n.remote, n.local)) == nil {
			t.Error("a VLAN that is not snooped was aimed")
		}
		loopback := n.local.Next()
		n.SetUp("lo", true)
		must(t, n.Netlink.AddrAdd(n.Link("lo"), &netlink.Addr{IPNet: netlink.NewIPNet(loopback.AsSlice()), Flags: unix.IFA_F_NODAD}))
		for id, local := range map[uint32]netip.Addr{snoopedID: loopback, unknownID: {}} {
			must(t, send(snoopedVLAN, Aim(id, n.remote, local)), send(snoopedVLAN, frame))
			addresses := slices.Concat(cmp.Or(local, n.local).AsSlice(), n.remote.AsSlice())
			n.Lab.Settle()
			if !slices.ContainsFunc(n.arrivals.Take(), func(got []byte) bool { return bytes.HasSuffix(got, frame) && bytes.Contains(got, addresses) }) {
				t.Errorf("no frame came from %v", cmp.Or(local, n.local))
			}
			for at, socket := range n.far {
				if at == id {
					n.expect("the tags under the right ID", n.tags(socket, frame), 0)
				} else {
					n.expect("the tags under another ID", n.tags(socket, frame))
				}
			}
		}
	})
}
