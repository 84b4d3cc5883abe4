package test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/pkg/wire"
)

// These tests run no snoopd. They hold the model to its README, so that the others can fail.

// mdb runs `bridge mdb`, and returns once the chip has heard of it.
func (c *chipBox) mdb(verb string, h *lab.Host, flow lab.Flow) {
	c.t.Helper()
	c.tool("bridge", "mdb", verb, "dev", c.Name, "port", h.Name, "grp", flow.Group.String())
	c.chip.Sync()
}

func (c *chipBox) expectEntry(flow lab.Flow, references int, members ...*lab.Host) {
	c.t.Helper()
	if got := c.entry(flow); !slices.Equal(got.Ports, portsOf(members...)) || got.CPUReferences != references {
		c.t.Fatalf("for %v the chip has %+v, want %v and %d references to the CPU port", flow.Group, got, members, references)
	}
}

func TestTheChipModelTakesEntriesAsDSADoes(t *testing.T) {
	t.Parallel()
	const ports = 4
	c := newChipBox(t, wire.IPv4, lab.ChipModel{Capacity: 2})
	c.DisableIPv6(c.Name) // the box's own groups would fill the table
	for _, h := range append(c.hosts, c.source) {
		h.DisableIPv6(h.Interface)
	}
	c.box.Sysctl("ipv4/igmp_link_local_mcast_reports", "0")
	c.Set(lab.Snooping, 1)
	c.SetPort(c.uplink.Name, lab.PortRouter, 2)
	c.must(c.floods(c.flow))

	twin := twinOf(c.flow)
	c.mdb("add", c.phone, c.flow)
	c.must(c.isEmpty())
	c.mdb("add", c.tv, c.flow)
	c.expect(c.flow, c.tv)
	c.mdb("add", c.pc, twin)
	c.mdb("add", c.tv, twin)
	c.expect(c.flow, c.tv, c.pc)
	c.mdb("del", c.tv, twin)
	c.expect(c.flow, c.pc)

	c.mdb("add", c.box, c.flow)
	c.mdb("add", c.box, twin)
	c.expectEntry(c.flow, 2*ports, c.pc)
	c.expect(c.flow, c.pc, c.phone, c.tablet) // the bridge floods, but leaves the chip's ports to the chip
	c.mdb("del", c.box, twin)
	c.expectEntry(c.flow, ports, c.pc)

	fits, refused := c.flowTo(2), c.flowTo(3)
	c.mdb("add", c.tv, fits)
	c.mdb("add", c.tv, refused)
	c.expect(fits, c.tv)
	c.must(c.floods(refused))
	listing := c.tool("bridge", "mdb", "show")
	for flow, want := range map[lab.Flow]bool{fits: true, refused: false} {
		if got := strings.Contains(listing, fmt.Sprintf("grp %v temp offload", flow.Group)); got != want {
			t.Errorf("%v has the offload flag: %v, want %v\n%s", flow.Group, got, want, listing)
		}
	}
}

func TestTheChipModelForwardsWithoutTheBridge(t *testing.T) {
	chipScenario(t, func(c *chipBox) {
		c.must(c.floods(c.flow))
		c.nft(c.Namespace, nftChain("bridge", "prerouting", "drop"))
		c.expect(c.flow, c.tv, c.pc, c.uplink)

		c.tv.Send(olderReport(c.flow.Group))
		c.Lab.Settle()
		if passed := len(c.pc.Tap().Frames(reportOf(c.flow.Group))) > 0; passed == c.model.Traps {
			c.t.Errorf("a report has crossed the chip: %v", passed)
		}
		c.must(c.carries(c.source, parcel{c.flow, c.tv.MAC}, c.tv), c.carries(c.source, parcel{c.flow, nobodysMAC}, c.tv, c.pc, c.uplink))

		c.SetPort(c.source.Name, lab.Isolated, 1)
		c.SetPort(c.tv.Name, lab.Isolated, 1)
		c.SetPort(c.pc.Name, lab.MulticastFlood, 0)
		c.expect(c.flow, c.uplink)
		c.SetPort(c.uplink.Name, lab.State, lab.Listening)
		c.chip.Sync()
		c.expect(c.flow)
	})
}

func TestTheChipModelKeepsVLANsApart(t *testing.T) {
	t.Parallel()
	c := newChipBox(t, wire.IPv4, trappingChip)
	c.Set(lab.VLANFiltering, 1)
	for _, h := range []*lab.Host{c.source, c.tv, c.phone} {
		c.Access(h.Name, 10)
	}
	c.Trunk(c.uplink.Name, 10)
	c.expect(c.flow, c.tv, c.uplink, c.phone)
	c.must(c.brings(c.phone, c.flow, c.tv, c.uplink), c.spares(c.phone, c.flow, c.pc))
	for h, want := range map[*lab.Host]uint16{c.tv: 0, c.uplink: 10} {
		if slices.ContainsFunc(h.Tap().Packets(c.flow.Group), func(p lab.Packet) bool { return p.VLAN != want }) {
			t.Errorf("%s should get the tag %d: %+v", h, want, h.Tap().Packets(c.flow.Group))
		}
	}
}
