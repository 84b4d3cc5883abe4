package test

import (
	"fmt"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// expectRecognised asserts that a wired listener takes nothing from the others, and leaves the chip empty.
func (c *chipBox) expectRecognised(d *daemon, h *lab.Host) {
	c.t.Helper()
	h.Join(c.flow.Group)
	c.phone.Join(c.flow.Group)
	c.awaitListeners(d, c.flow, h, c.phone)
	c.eventually(c.isEmpty)
	c.must(c.brings(c.source, c.flow, h, c.phone, c.uplink), c.brings(c.tablet, c.flow, h, c.phone, c.uplink), c.spares(c.source, c.flow, c.tablet))
}

func TestAChipIsRecognised(t *testing.T) {
	t.Parallel()
	for name, model := range map[string]lab.ChipModel{
		"by its kind":         {Anonymous: true},
		"by its switch ID":    {NotDSA: true},
		"by the offload flag": {NotDSA: true, Anonymous: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newChipBox(t, wire.IPv4, model)
			c.expectRecognised(c.serve(), c.tv)
			if !model.NotDSA || !model.Anonymous { // the flag shows only on an entry that it has taken
				c.must(c.untouched())
			}
		})
	}
}

// bond makes a bond of some interfaces, which must be down.
func bond(n *lab.Namespace, name string, legs ...string) {
	link := netlink.NewLinkBond(netlink.NewLinkAttrs())
	link.Name, link.Mode = name, netlink.BOND_MODE_BALANCE_RR
	n.Lab.Check(n.Netlink.LinkAdd(link), "create a bond")
	for _, leg := range legs {
		n.DisableIPv6(leg)
		n.Lab.Check(n.Netlink.LinkSetMaster(n.Link(leg), link), "add %s to the bond", leg)
	}
}

// addQuietPort comes before the port's host is up. Until the programs are
// attached, the kernel learns from a report by itself, and offers the chip the entry.
func (c *chipBox) addQuietPort(name string) {
	c.t.Helper()
	c.AddPort(name)
	c.eventually(func() error {
		if attached := len(c.programsOn(c.Link(name))); attached != 2 {
			return fmt.Errorf("%s has %d programs", name, attached)
		}
		return nil
	})
}

func TestAChipIsRecognisedThroughABondOrAnUpperDevice(t *testing.T) {
	t.Parallel()
	labtest.Need(t, labtest.Bonding, labtest.VLANFiltering)
	c := newChipBox(t, wire.IPv4, plainChip)
	d := c.serve()

	far := c.Lab.Namespace()
	for _, leg := range []string{"leg1", "leg2"} {
		c.chip.Cable(leg, far, leg)
	}
	bond(c.Namespace, "bond0", "leg1", "leg2")
	bond(far, "bond0", "leg1", "leg2")
	c.addQuietPort("bond0")
	bonded := far.Host("bond0")
	d.awaitPortState("bond0", "forwarding")
	c.expectRecognised(d, bonded)

	// DSA offloads no VLAN device, but other drivers do.
	far = c.Lab.Namespace()
	c.chip.Cable("lan4", far, "eth0")
	c.DisableIPv6("lan4")
	c.SetUp("lan4", true)
	c.tool("ip", "link", "add", "lan4.7", "link", "lan4", "type", "vlan", "id", "7")
	c.addQuietPort("lan4.7")
	tagged := far.Host("eth0").VLAN(7)
	tagged.Name, c.flow = "lan4.7", c.flowTo(2)
	d.awaitPortState("lan4.7", "forwarding")
	c.expectRecognised(d, tagged)
	if c.inKernel("lan4.7", c.flow.Group) {
		t.Error("the VLAN device has an entry")
	}
	c.must(c.untouched())
}

func TestANetworkCardWithASwitchIDOfItsOwnIsPruned(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, wire.IPv4, labtest.SwitchChip)
	card := n.watch(n.Chip(lab.ChipModel{NotDSA: true, TakesNoEntries: true}).Host("eth1"))
	d := n.start()
	n.awaitPruning()
	card.Join(n.flow.Group)
	n.await(n.flow, card)
	n.expect(n.flowTo(2))
	if chip := d.statusOf().Chip; chip != nil {
		t.Errorf("status tells of a switch chip: %+v", chip)
	}
}
