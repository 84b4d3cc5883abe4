package test

import (
	"fmt"
	"maps"
	"net/netip"
	"strings"
	"testing"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// firewallBridge adds what Proxmox puts between a guest and its bridge: a stock bridge on a veth pair.
func (n *network) firewallBridge(id string) (*lab.Bridge, *lab.Host) {
	fwbr := n.Namespace.Bridge("fwbr" + id + "i0")
	fwbr.Set(lab.Snooping, 1)
	guest := n.watch(fwbr.Host("tap" + id + "i0"))
	n.Connect("fwpr"+id+"p0", fwbr, "fwln"+id+"i0")
	return fwbr, guest
}

func TestDoctorFindsANeighbourThatSnoopdsQueriesSetPruning(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, wire.IPv6)
	fwbr, guest := n.firewallBridge("100")
	// Neither of these is at fault: one does not snoop, and one is wired to nothing.
	n.Connect("lan1", n.Namespace.Bridge("flooding"), "uplink")
	n.Namespace.Bridge("apart").Set(lab.Snooping, 1)
	// Devices rely on this group without reporting it.
	discovery := lab.Flow{Group: netip.MustParseAddr("ff05::c")}
	n.expect(discovery, guest)

	d := n.start(briskAnswers)
	n.await(discovery)
	found := n.awaitDiagnosis(d, "problem unserved_neighbor")[0]
	if want := "It is wired to fwbr100i0, where"; found.Bridge != n.Name || !strings.HasPrefix(found.Summary, want) {
		t.Errorf("got %+v", found)
	}
	if r := d.try("doctor", fwbr.Name); !strings.Contains(r.stdout, found.Summary[:24]) {
		t.Errorf("asked about the neighbour: %+v", r)
	}

	d.reloadWith(n.config(found.Commands...))
	n.await(discovery, guest)
	if said := d.run("doctor", "--json"); strings.Contains(said, found.Check) {
		t.Errorf("after the fix, doctor says %s", said)
	}
	_, later := n.firewallBridge("101")
	d.awaitBridges("br0", "fwbr100i0", "fwbr101i0")
	n.await(discovery, guest, later)
}

func TestDoctorFindsANeighbourOnAVLANDevice(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, wire.IPv4, labtest.VLANFiltering)
	n.Set(lab.VLANFiltering, 1)
	n.AddVLAN(n.Name, 10, lab.Tagged)
	for _, id := range []string{"10", "20"} {
		stacked := n.Namespace.Bridge("br0v" + id)
		stacked.Set(lab.Snooping, 1)
		n.tool("ip", "link", "add", "link", n.Name, "name", "br0."+id, "type", "vlan", "id", id)
		stacked.AddPort("br0." + id)
	}
	d := n.start(`querier_ipv4 = "10.0.0.2"`)
	found := n.awaitDiagnosis(d, "problem unserved_neighbor")[0]
	n.expectMentions(found, "to br0v10, where")
}

func TestStreamsCrossAChainOfBridgesThatOneSnoopdServes(t *testing.T) {
	scenario(t, func(n *network) {
		near := n.host("lan1")
		_, viewer := n.firewallBridge("100")
		_, sender := n.firewallBridge("101")
		watching := n.joinedEarlier(viewer, n.flow.Group)
		d := startWithArguments(n.t, n.Namespace, nil, "br0", "fwbr*")
		n.await(n.flow, viewer)

		// From one guest to another, and to a host on the main bridge.
		both := n.flowTo(2)
		viewer.Join(both.Group)
		n.eventually(func() error { return n.delivers(sender, both, viewer) })
		near.Join(both.Group)
		n.eventually(func() error { return n.delivers(sender, both, viewer, near) })

		_, late := n.firewallBridge("102")
		d.awaitBridges("br0", "fwbr100i0", "fwbr101i0", "fwbr102i0")
		late.Join(n.flow.Group)
		n.await(n.flow, viewer, late)
		watching.Leave()
		n.await(n.flow, late)
		// Any of the bridges may have become the querier, and one without an address gets a note.
		d.run("doctor")
	})
}

func TestACrowdOfGuestsBridgesStartsWithoutLossAndIsRestored(t *testing.T) {
	t.Parallel()
	const guests = 24
	n := newNetwork(t, wire.IPv4)
	names := []string{n.Name}
	var last *lab.Bridge
	for id := 100; id < 100+guests; id++ {
		last = n.Namespace.Bridge(fmt.Sprint("fwbr", id))
		last.Set(lab.Snooping, 1)
		n.Connect(fmt.Sprint("fwpr", id), last, fmt.Sprint("fwln", id))
		names = append(names, last.Name)
	}
	before := last.MulticastSettings()
	d := startWithArguments(t, n.Namespace, nil, "--all")
	d.awaitBridges(names...)
	viewer := n.watch(last.Host("viewer"))
	n.watch(last.Host("idle"))
	viewer.Join(n.flow.Group)
	n.await(n.flow, viewer)

	if lost := d.counter("drop_socket_full"); lost > 0 {
		t.Errorf("%d frames were lost", lost)
	}
	d.stop()
	if after := last.MulticastSettings(); !maps.Equal(before, after) {
		t.Errorf("settings were %v, and are %v", before, after)
	}
}
