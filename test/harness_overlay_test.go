package test

import (
	"bytes"
	byteorder "encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

const (
	vxlanPort   = "vx0"
	usualVNI    = 100
	usualUDP    = 4789
	floodingMAC = "00:00:00:00:00:00"
)

// A fabric is some machines that VXLAN joins, with head-end replication. It
// judges by the copies that cross the underlay, in both families at once.
type fabric struct {
	t        *testing.T
	underlay *lab.Bridge
	// carrier is the family of the underlay. Set it before adding a machine.
	carrier  wire.Family
	machines []*vtep
	// wiring holds the hubs between which guests migrate.
	wiring *lab.Namespace
	// holding is set during a hold.
	holding bool
}

// A vtep is a machine of a fabric: a site with the port vx0, and a remote end to the others.
type vtep struct {
	site
	name string
	// uplink is its interface on the underlay.
	uplink   *lab.Host
	address  netip.Addr
	vni, udp int
	arrivals *lab.Capture
	// snoopd is nil until run.
	snoopd *daemon
	hub    *lab.Bridge
}

func (m *vtep) String() string { return m.name }

// newFabric has no machines yet, and runs beside other tests.
func newFabric(t *testing.T, needs ...labtest.Feature) *fabric {
	t.Parallel()
	return fabricIn(t, labtest.New(t, needs...))
}

func fabricIn(t *testing.T, l *lab.Lab) *fabric {
	return &fabric{t: t, underlay: l.Switch(), wiring: l.Namespace()}
}

// fourMachines returns a full mesh, on a kernel that can prune it. None runs snoopd yet.
func fourMachines(t *testing.T) (f *fabric, a, b, c, d *vtep) {
	f = newFabric(t)
	needVXLANMDB(t)
	return f, f.add(), f.add(), f.add(), f.add()
}

// add adds a machine with a plain VXLAN device and any further options of `ip link`, and meshes it with the others.
func (f *fabric) add(options ...string) *vtep {
	m := f.machine(usualVNI, usualUDP, options...)
	f.mesh(m)
	return m
}

// machine adds a machine that knows no remote end. With VNI 0 the options must say `external`.
func (f *fabric) machine(vni, udp int, options ...string) *vtep {
	m := &vtep{name: string(rune('a' + len(f.machines))), vni: vni, udp: udp}
	m.uplink = f.underlay.Host(m.name)
	m.uplink.RemoveAddress(netip.PrefixFrom(m.uplink.IPv4, 16)) // these networks are the overlay's
	m.uplink.RemoveAddress(netip.PrefixFrom(m.uplink.IPv6, 64))
	address := netip.MustParsePrefix(fmt.Sprintf([...]string{"203.0.113.%d/24", "2001:db8:113::%d/64"}[f.carrier], 1+len(f.machines)))
	m.uplink.AddAddress(address)
	m.address, m.arrivals = address.Addr(), m.uplink.Capture()
	m.site = site{networkOn(f.t, wire.IPv4, m.uplink.Bridge("br0"))}
	m.source.Name = m.name + "'s source"
	m.Self()
	if vni != 0 {
		options = append([]string{fmt.Sprint("id ", vni)}, options...)
	}
	m.ipIn(m.Namespace, fmt.Sprintf("link add %s type vxlan local %v dstport %d %s", vxlanPort, m.address, udp, strings.Join(options, " ")))
	m.AddPort(vxlanPort)
	for _, other := range f.machines {
		m.introduce(other)
		other.introduce(m)
	}
	f.machines = append(f.machines, m)
	return m
}

// introduce spares the underlay its ARP, behind which a frame would outlast Settle.
func (m *vtep) introduce(other *vtep) {
	m.Lab.Check(m.Netlink.NeighSet(&netlink.Neigh{
		LinkIndex: m.Index(m.uplink.Interface), State: netlink.NUD_PERMANENT, IP: other.address.AsSlice(), HardwareAddr: other.uplink.MAC[:],
	}), "introduce %s to %s", other, m)
}

// mesh makes a machine and each of the others flood to each other.
func (f *fabric) mesh(m *vtep) {
	for _, other := range f.without(m) {
		m.floodTo("append", other)
		other.floodTo("append", m)
	}
}

// floodTo appends a remote end to the machine's list, or with "del" removes it.
func (m *vtep) floodTo(verb string, other *vtep) {
	m.t.Helper()
	args := []string{"fdb", verb, floodingMAC, "dev", vxlanPort, "self", "dst", other.address.String()}
	if other.udp != m.udp {
		args = append(args, "port", fmt.Sprint(other.udp))
	}
	if other.vni != m.vni {
		args = append(args, "vni", fmt.Sprint(other.vni))
	}
	m.tool("bridge", args...)
}

func (f *fabric) without(m *vtep) []*vtep {
	return slices.DeleteFunc(slices.Clone(f.machines), func(other *vtep) bool { return other == m })
}

// run starts snoopd on some machines.
func (f *fabric) run(machines ...*vtep) {
	f.t.Helper()
	for _, m := range machines {
		m.run()
	}
}

func (m *vtep) run(lines ...string) {
	m.t.Helper()
	m.snoopd = m.start(append([]string{briskAnswers}, lines...)...)
}

// guest adds a watched host on a port of its own.
func (m *vtep) guest(port string) *lab.Host {
	h := m.host(port)
	h.Name = m.name + "'s " + port
	return h
}

// hubOf returns the hub on a machine's port "guests", and makes it if need be.
func (f *fabric) hubOf(m *vtep) *lab.Bridge {
	if m.hub == nil {
		m.hub = f.wiring.NewHub("hub" + m.name)
		m.hub.Set(lab.AgeingTime, 0) // or it would learn in the moment that a guest is plugged in
		m.Connect("guests", m.hub, "to"+m.name)
	}
	return m.hub
}

// migrate moves a host of a hub to another machine's. As in a live migration, its stack notices nothing.
func (f *fabric) migrate(guest *lab.Host, to *vtep) {
	f.hubOf(to).AddPort(guest.Name)
	guest.Inject(announcement(guest.MAC))
}

// copies sends a few packets, and reports an error unless the underlay takes each
// once to each of these machines and to no other, and each listener gets it once.
func (f *fabric) copies(from *lab.Host, flow lab.Flow, to []*vtep, listeners ...*lab.Host) (err error) {
	const packets, macHeader = 3, 14
	for _, h := range listeners {
		h.Tap()
	}
	stream := from.Burst(flow, packets)
	flow.VLAN = 0
	for _, m := range f.machines {
		got, want := 0, 0
		if slices.Contains(to, m) {
			want = packets
		}
		arrived := m.arrivals.Take()
		for sequence := range uint32(packets) {
			packet := from.DataFrame(flow, stream.ID, sequence)[macHeader:]
			for _, frame := range arrived {
				if bytes.HasSuffix(frame, packet) {
					got++
				}
			}
		}
		if got != want && (got != packets || !f.holding || !f.leaseLapsed()) {
			err = errors.Join(err, fmt.Errorf("%d packets from %s to %v cost %d copies to %s, want %d", packets, from, flow.Group, got, m, want))
		}
	}
	for _, h := range listeners {
		if delivery := h.Tap().Delivery(stream); !delivery.Complete() {
			err = errors.Join(err, fmt.Errorf("of %v from %s, %s got %v", flow.Group, from, h, delivery))
		}
	}
	return err
}

// costs is copies for the nth group of both families.
func (f *fabric) costs(from *lab.Host, group uint16, to []*vtep, listeners ...*lab.Host) (err error) {
	for _, family := range siteFamilies {
		err = errors.Join(err, f.copies(from, lab.Flow{Group: labtest.Group(family, group)}, to, listeners...))
	}
	return err
}

// only lists machines.
func only(machines ...*vtep) []*vtep { return machines }

func (f *fabric) expect(from *lab.Host, group uint16, to []*vtep, listeners ...*lab.Host) {
	f.t.Helper()
	if err := f.costs(from, group, to, listeners...); err != nil {
		f.t.Fatal(err)
	}
}

// await waits until a group goes to exactly these machines.
func (f *fabric) await(from *lab.Host, group uint16, to []*vtep, listeners ...*lab.Host) {
	f.t.Helper()
	labtest.Eventually(f.t, labtest.Patience, func() error { return f.costs(from, group, to, listeners...) })
}

func (f *fabric) keep(span time.Duration, from *lab.Host, group uint16, to []*vtep, listeners ...*lab.Host) {
	f.t.Helper()
	f.hold(span, func() error { return f.costs(from, group, to, listeners...) })
}

// hold asserts costs for a while. A snoopd that was starved of its lease rightly floods, but must lose nothing.
func (f *fabric) hold(span time.Duration, check func() error) {
	f.t.Helper()
	f.holding = true
	defer func() { f.holding = false }()
	labtest.Consistently(f.t, span, check)
}

func (f *fabric) leaseLapsed() bool {
	return slices.ContainsFunc(f.machines, func(m *vtep) bool { return m.snoopd.hasLapsed() })
}

func (d *daemon) hasLapsed() bool { return d != nil && !d.Exited() && d.counter("lease_lapses") > 0 }

// awaitPruning waits until every machine that runs snoopd sends a group without members to these routers alone.
func (f *fabric) awaitPruning(routers ...*vtep) {
	f.t.Helper()
	for _, m := range f.machines {
		if m.snoopd != nil && !m.snoopd.Exited() {
			f.await(m.source, unjoined, slices.DeleteFunc(slices.Clone(routers), func(r *vtep) bool { return r == m }))
		}
	}
}

// remoteEntries returns the lines of the VXLAN device's own MDB.
func (m *vtep) remoteEntries() (lines []string) {
	m.t.Helper()
	for line := range strings.Lines(m.tool("bridge", "mdb", "show", "dev", vxlanPort)) {
		lines = append(lines, strings.TrimSpace(line))
	}
	return lines
}

// addRemoteEntry does what a control plane would. Debian 12's `bridge` cannot.
func addRemoteEntry(namespace *lab.Namespace, group, remote netip.Addr) error {
	const setEntry, setAttributes, protocolAttribute, remoteAttribute, permanent = 1, 2, 4, 5, 1
	index := nl.Uint32Attr(uint32(namespace.Index(vxlanPort)))
	entry := make([]byte, 28) // struct br_mdb_entry
	copy(entry, index)
	entry[4] = permanent
	copy(entry[8:], group.AsSlice())
	byteorder.BigEndian.PutUint16(entry[24:], [...]uint16{unix.ETH_P_IP, unix.ETH_P_IPV6}[wire.FamilyOf(group)])
	attributes := nl.NewRtAttr(setAttributes|unix.NLA_F_NESTED, nil)
	attributes.AddRtAttr(protocolAttribute, []byte{unix.RTPROT_ZEBRA})
	attributes.AddRtAttr(remoteAttribute, remote.AsSlice())
	request := nl.NewNetlinkRequest(unix.RTM_NEWMDB, unix.NLM_F_CREATE|unix.NLM_F_ACK)
	request.AddRawData(slices.Concat([]byte{unix.AF_BRIDGE, 0, 0, 0}, index, nl.NewRtAttr(setEntry, entry).Serialize(), attributes.Serialize()))
	return namespace.Do(func() error {
		_, err := request.Execute(unix.NETLINK_ROUTE, 0)
		return err
	})
}

// probeVXLANMDB returns an error before Linux 6.4.
var probeVXLANMDB = sync.OnceValue(func() error {
	return lab.Run(func(l *lab.Lab) error {
		namespace := l.Namespace()
		l.Check(namespace.Netlink.LinkAdd(&netlink.Vxlan{LinkAttrs: netlink.LinkAttrs{Name: vxlanPort}, VxlanId: usualVNI}), "create a VXLAN device")
		return addRemoteEntry(namespace, labtest.Group(wire.IPv4, 1), labtest.Source(wire.IPv4, 1))
	})
})

func needVXLANMDB(t *testing.T) {
	t.Helper()
	labtest.Need(t)
	if err := probeVXLANMDB(); err != nil {
		t.Skipf("needs a kernel whose VXLAN devices have an MDB: %v", err)
	}
}
