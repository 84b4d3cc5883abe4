package test

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// listed is a group of the default flood list that the kernel would prune.
var listed = [...]lab.Flow{{Group: netip.MustParseAddr("239.255.255.250")}, {Group: netip.MustParseAddr("ff02::fb")}}

// withAndWithoutFirewall runs a test in both of snoopd's ways to flood, since a firewall makes it keep true MACs.
func withAndWithoutFirewall(t *testing.T, test func(site)) {
	t.Parallel()
	t.Run("open", func(t *testing.T) { test(newSite(t)) })
	t.Run("firewall", func(t *testing.T) {
		s := newSite(t)
		s.nft(s.Namespace, nftChain("bridge", "forward", "ether type 0x88b5 drop"))
		test(s)
	})
}

func TestWhatIsNotAddressedToAGroupFloods(t *testing.T) {
	withAndWithoutFirewall(t, func(s site) {
		member := s.host("lan1")
		s.host("lan2")
		s.start(briskAnswers)
		s.join(member, 1)
		s.awaitServed(s.source, 1, member)

		for _, family := range siteFamilies {
			cluster := lab.Flow{Group: labtest.Source(family, 100)}
			for _, p := range []parcel{
				{cluster, wire.MAC{1, 0, 0x5e, 0x7f, 2, 0x64}},
				{cluster, wire.MAC{0x33, 0x33, 0, 0, 2, 0x64}},
				{cluster, wire.MAC{3, 0xbf, 0xc0, 0, 2, 0x64}},
				{cluster, wire.MulticastMAC(labtest.Group(family, 1))},
				{cluster, broadcastMAC},
				{listed[family], wire.MAC{3, 0, 0, 0, 0, 1}},
				{listed[family], broadcastMAC},
			} {
				s.must(s.carries(s.source, p, s.hosts...), s.carries(s.Self(), p, s.hosts...))
			}
			// A bridge keeps to itself what is sent to the MAC of LLDP.
			s.must(s.carries(s.source, parcel{listed[family], wire.MAC{1, 0x80, 0xc2, 0, 0, 0x0e}}))
		}
	})
}

// sendOn sends a frame on a port's own device, past the bridge.
func (n *network) sendOn(port string, frame []byte) {
	to := &unix.SockaddrLinklayer{Ifindex: n.Index(port)}
	n.Lab.Check(n.Do(func() error {
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		return errors.Join(unix.Sendto(fd, frame, 0, to), unix.Close(fd))
	}), "send a frame on %s", port)
}

func TestWhatTheBoxSendsOnAPortItselfIsLeftAlone(t *testing.T) {
	withAndWithoutFirewall(t, func(s site) {
		picky := s.host("lan1")
		s.start(briskAnswers)
		s.await(s.source, unjoined)
		for _, family := range siteFamilies {
			wanted := lab.Flow{Group: labtest.Group(family, 1), Source: labtest.Source(family, 1)}
			unwanted := lab.Flow{Group: wanted.Group, Source: labtest.Source(family, 2)}
			picky.JoinInclude(wanted.Group, wanted.Source)
			s.network.await(wanted, picky)
			s.network.await(unwanted)
			for _, p := range []parcel{plainParcel(unwanted), plainParcel(lab.Flow{Group: labtest.Group(family, unjoined)}), {listed[family], broadcastMAC}} {
				s.must(s.arrives(p, func() { s.sendOn(picky.Name, p.frame(s.Self())) }, picky))
			}
		}
	})
}

func TestAVLANDeviceOnAPortKeepsItsFrames(t *testing.T) {
	t.Parallel()
	for name, filtering := range map[string]uint64{"plain": 0, "filtering": 1} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, labtest.VLANFiltering)
			s.Set(lab.VLANFiltering, filtering)
			tv, uplink := s.host("lan1"), s.Host("eno1")
			addDevice := func(name, id string, vlan uint16) (near, far *lab.Host) {
				// The bridge would carry this VLAN, were the device not there first.
				s.AddVLAN("eno1", vlan, lab.Tagged)
				s.AddVLAN("lan1", vlan, lab.Tagged)
				s.ipIn(s.Namespace, "link add link eno1 name "+name+" type vlan id "+id)
				return s.watch(s.Namespace.Host(name)), s.watch(uplink.VLAN(vlan))
			}
			near, far := addDevice("eno1.10", "10", 10)
			s.start(briskAnswers)
			s.await(s.source, unjoined)
			s.expectPrivateLink(near, far, tv)
			near, far = addDevice("eno1.20", "20", 20)
			s.expectPrivateLink(near, far, tv)

			s.join(tv, 2)
			s.await(uplink, 2, tv)
			s.await(uplink, unjoined)
		})
	}
}

// expectPrivateLink asserts that two interfaces exchange all frames unchanged, and that the bridge has no part in it.
func (s site) expectPrivateLink(near, far, bystander *lab.Host) {
	s.t.Helper()
	// A disguised frame has the same bytes, but a stack does not take it for IP.
	stack := near.Capture(unix.ETH_P_IP, unix.ETH_P_IPV6)
	s.eventually(func() (err error) {
		for _, family := range siteFamilies {
			for _, flow := range []lab.Flow{listed[family], {Group: labtest.Group(family, unjoined)}} {
				p := plainParcel(flow)
				err = errors.Join(err, s.carries(far, p, near), s.carries(near, p, far))
				if !slices.ContainsFunc(stack.Take(), func(frame []byte) bool { return bytes.HasPrefix(frame, p.to[:]) }) {
					err = errors.Join(err, fmt.Errorf("the stack of %s gets nothing for %v", near, flow.Group))
				}
			}
		}
		return err
	})
	start := time.Now()
	for _, ends := range [][2]*lab.Host{{far, near}, {near, far}} {
		from, to := ends[0], ends[1]
		s.report(from, 1)
		s.hears(to, reportsFor(1).from(from.MAC).since(start))
		for _, family := range siteFamilies {
			from.Send(wire.Message{Type: wire.Query, Group: labtest.Group(family, 1), MaxResponse: time.Second})
		}
		s.hears(to, frameKind{"specific query", func(f lab.Frame) bool { return f.Type == wire.Query && f.Group.IsValid() }}.from(from.MAC))
	}
	s.heardNo(bystander, reportsFor(1))
	for _, family := range siteFamilies {
		if entries := s.kernelEntries("eno1", labtest.Group(family, 1)); len(entries) > 0 {
			s.t.Errorf("snoopd learned from frames that never reach the bridge: %+v", entries)
		}
	}
}
