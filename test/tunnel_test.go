package test

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"testing"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

const redVNI, blueVNI = 100, 70000

// A trunkEnd is a machine with a single VXLAN device for two networks, and a guest in each.
type trunkEnd struct {
	*vtep
	red, blue *lab.Host
	// vlans has each VNI's VLAN, which no other machine shares.
	vlans map[int]uint16
}

// trunkEnds returns a full mesh of three machines, with further options of `ip link`.
func (f *fabric) trunkEnds(options ...string) (a, b, c trunkEnd) {
	var ends [3]trunkEnd
	for i := range ends {
		m := f.machine(0, usualUDP, append([]string{"external"}, options...)...)
		ends[i] = trunkEnd{vtep: m, vlans: map[int]uint16{redVNI: uint16(10 + i), blueVNI: uint16(20 + i)}}
		m.Set(lab.VLANFiltering, 1)
		m.SetPort(vxlanPort, lab.VLANTunnel, 1)
		m.Trunk(vxlanPort, ends[i].vlans[redVNI], ends[i].vlans[blueVNI])
		ends[i].red, ends[i].blue = ends[i].guestIn("red", redVNI), ends[i].guestIn("blue", blueVNI)
	}
	for _, m := range ends {
		var commands []string
		for vni, vlan := range m.vlans {
			commands = append(commands, fmt.Sprintf("vlan add dev %s vid %d tunnel_info id %d", vxlanPort, vlan, vni))
			if slices.Contains(options, "vnifilter") {
				commands = append(commands, fmt.Sprintf("vni add dev %s vni %d", vxlanPort, vni))
			}
			for _, other := range f.without(m.vtep) {
				commands = append(commands, tunnelEntry("append", floodingMAC, vni, other))
			}
		}
		m.batchIn(m.Namespace, "bridge", commands...)
	}
	return ends[0], ends[1], ends[2]
}

func tunnelEntry(verb string, mac any, vni int, to *vtep) string {
	return fmt.Sprintf("fdb %s %v dev %s self src_vni %d dst %v", verb, mac, vxlanPort, vni, to.address)
}

func (m trunkEnd) guestIn(port string, vni int) *lab.Host {
	h := m.guest(port)
	m.Access(port, m.vlans[vni])
	return h
}

// keptApart asserts that no guest has had data or control frames from one of the other network.
func keptApart(t *testing.T, ends ...trunkEnd) {
	t.Helper()
	for _, here := range ends {
		for _, there := range ends {
			for at, from := range map[*lab.Host]*lab.Host{here.red: there.blue, here.blue: there.red} {
				packets := slices.Concat(at.Tap().Packets(labtest.Group(wire.IPv4, 1)), at.Tap().Packets(labtest.Group(wire.IPv6, 1)))
				if at.Tap().Frames(controlFrames.from(from.MAC).match) != nil || slices.ContainsFunc(packets, func(p lab.Packet) bool { return p.SourceMAC == from.MAC }) {
					t.Errorf("%s has heard %s", at, from)
				}
			}
		}
	}
}

// Only a runs snoopd, and its device does not learn, so a stream goes to all remote ends or to none.
func TestAVLANTunnelPortIsLikeAnyOther(t *testing.T) {
	t.Parallel()
	for carrier, options := range [...][]string{wire.IPv4: {"vnifilter"}, wire.IPv6: nil} {
		t.Run(fmt.Sprint(wire.Family(carrier), options), func(t *testing.T) {
			f := newFabric(t, labtest.VLANFiltering)
			f.carrier = wire.Family(carrier)
			a, b, c := f.trunkEnds(options...)
			tv, both := a.guestIn("tv", redVNI), only(b.vtep, c.vtep)
			b.joinQuietly(b.red, 1)
			c.joinQuietly(c.blue, 2)
			a.run()

			t.Log("queries find the remote listeners, and the port is pruned in each VLAN")
			f.await(a.red, 2, nil)
			f.await(a.blue, 1, nil)
			f.expect(a.red, 1, both, b.red)
			f.expect(a.blue, 2, both, c.blue)

			t.Log("source filters and the flood list hold in both directions")
			for _, family := range siteFamilies {
				group, source := labtest.SSMGroup(family, 1), labtest.Source(family, 1)
				wanted, other := lab.Flow{Group: group, Source: source}, lab.Flow{Group: group, Source: source.Next()}
				tv.JoinInclude(group, source)
				b.red.JoinInclude(group, source)
				a.eventually(func() error { return errors.Join(f.copies(a.red, wanted, both, b.red), a.delivers(c.red, wanted, tv)) })
				a.must(f.copies(a.red, other, nil), a.delivers(c.red, other))
			}
			listed := plainParcel(lab.Flow{Group: netip.MustParseAddr("239.255.255.250")})
			a.must(b.carries(a.red, listed, b.red), a.carries(b.red, listed, a.red, tv))

			t.Log("a newcomer is asked at its own remote end")
			newcomer := wire.MAC{2, 0xee}
			a.eventually(func() error { // nobody is asked singly while a query to the whole port is due
				for _, family := range siteFamilies {
					if b.red.Tap().Frames(func(f lab.Frame) bool {
						return f.Type == wire.Query && f.Family == family && f.DestinationMAC[1] == newcomer[1]
					}) == nil {
						newcomer[5]++
						a.batchIn(a.Namespace, "bridge", tunnelEntry("replace", net.HardwareAddr(newcomer[:]), redVNI, b.vtep))
						b.red.Inject(announcement(newcomer))
						return fmt.Errorf("%s has had no unicast query in %v", b.red, family)
					}
				}
				return nil
			})
			const innerFrame = 14 + 8 + 8 // and the outer IP header
			for _, frame := range c.arrivals.Take() {
				if at := innerFrame + [...]int{20, 40}[carrier]; len(frame) > at && bytes.HasPrefix(frame[at:], newcomer[:2]) {
					t.Errorf("%s got a frame for a newcomer at %s", c, b)
				}
			}

			t.Log("a remote router makes it a router port in one VLAN, and hears the local reports")
			c.query(c.red)
			f.await(a.red, unjoined, both)
			f.expect(a.blue, unjoined, nil)
			a.join(tv, 3)
			c.hears(c.red, reportsFor(3).from(tv.MAC))
			b.report(b.red, 4)
			a.heardNo(tv, reportsFor(4))

			t.Log("a join between two daemons is served at once, and kept")
			a.snoopd.kill()
			b.report(b.blue, 5)
			f.await(a.blue, 5, both)
			a.snoopd.start()
			f.await(a.blue, unjoined, nil)
			f.expect(a.blue, 5, both)
			f.expect(a.blue, 2, both, c.blue)

			t.Log("in a lapse the kernel hears the reports")
			a.snoopd.Signal(syscall.SIGSTOP)
			a.eventually(func() error {
				b.report(b.blue, 6)
				return f.costs(a.blue, 6, both)
			})
			a.snoopd.Signal(syscall.SIGCONT)
			f.await(a.blue, 2, both, c.blue)

			keptApart(t, a, b, c)
		})
	}
}

func TestEachVLANOfATunnelPortGoesOnlyToItsOwnListenersEnds(t *testing.T) {
	f := newFabric(t, labtest.VLANFiltering)
	needVXLANMDB(t)
	a, b, c := f.trunkEnds("vnifilter", "learning")
	f.run(a.vtep, b.vtep, c.vtep)
	for _, m := range []trunkEnd{a, b, c} {
		f.await(m.red, unjoined, nil)
		f.await(m.blue, unjoined, nil)
	}
	b.join(b.red, 1)
	c.join(c.blue, 1)
	f.await(a.red, 1, only(b.vtep), b.red)
	f.await(a.blue, 1, only(c.vtep), c.blue)
	f.await(c.red, 1, only(b.vtep), b.red)
	f.expect(b.red, 1, nil)

	listeners := c.join(c.red, 1)
	f.await(a.red, 1, only(b.vtep, c.vtep), b.red, c.red)
	f.expect(a.blue, 1, only(c.vtep), c.blue)
	for _, listener := range listeners {
		listener.Leave()
	}
	f.await(a.red, 1, only(b.vtep), b.red)
	f.expect(a.blue, 1, only(c.vtep), c.blue)

	keptApart(t, a, b, c)

	a.snoopd.kill()
	f.await(a.red, 1, only(b.vtep, c.vtep), b.red)
}
