package test

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"testing"

	"github.com/snoopd/snoopd/internal/control"
	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/wire"
)

var (
	// plainChip is like an mt7530, trappingChip like an mv88e6xxx, and lazyChip like a qca8k.
	plainChip    = lab.ChipModel{}
	trappingChip = lab.ChipModel{Traps: true, Replicates: true}
	lazyChip     = lab.ChipModel{LeavesFlooding: true}
)

// A chipBox is an OpenWrt box. Its wired ports, the source's among them, are on a switch chip.
type chipBox struct {
	*network
	chip  *lab.Chip
	model lab.ChipModel
	// The first three are wired, and the next two on ports that stand for Wi-Fi.
	tv, pc, uplink *lab.Host
	phone, tablet  *lab.Host
	box            *lab.Host
}

func newChipBox(t *testing.T, family wire.Family, model lab.ChipModel) *chipBox {
	bridge := labtest.New(t, labtest.SwitchChip).Switch()
	c := &chipBox{chip: bridge.Chip(model), model: model}
	c.network = &network{Bridge: bridge, t: t, family: family, source: c.chip.Host("source"), flow: lab.Flow{Group: labtest.Group(family, 1)}}
	c.tv, c.pc, c.uplink = c.watch(c.chip.Host("lan1")), c.watch(c.chip.Host("lan2")), c.watch(c.chip.Host("lan3"))
	c.phone, c.tablet = c.host("wlan0"), c.host("wlan1")
	c.box = c.Self()
	return c
}

// allChips is set by make test-chips. Emulation is slow, so otherwise each chip is tried in one family.
var allChips = os.Getenv("SNOOPD_CHIP_SEEDS") != ""

// chipScenario runs a test on a chip that traps and on one that does not.
func chipScenario(t *testing.T, test func(*chipBox)) {
	t.Parallel()
	t.Run("plain", func(t *testing.T) { chipScenarioOn(t, plainChip, wire.IPv4, test) })
	t.Run("trapping", func(t *testing.T) { chipScenarioOn(t, trappingChip, wire.IPv6, test) })
}

// chipScenarioOn runs a test in its usual family, or with allChips in both.
func chipScenarioOn(t *testing.T, model lab.ChipModel, usual wire.Family, test func(*chipBox)) {
	t.Parallel()
	if allChips {
		labtest.BothFamilies(t, func(t *testing.T, family wire.Family) { test(newChipBox(t, family, model)) })
	} else {
		test(newChipBox(t, usual, model))
	}
}

// serve starts snoopd, with a querier on the uplink, and waits until it prunes Wi-Fi.
func (c *chipBox) serve(lines ...string) *daemon {
	c.t.Helper()
	c.uplink.Querier(wire.Message{Family: c.family})
	d := c.start(lines...)
	c.eventually(func() error { return c.spares(c.source, c.flowTo(0xffff), c.phone, c.tablet) })
	return d
}

// inFamily picks the flow of the network's family.
func (c *chipBox) inFamily(ipv4, ipv6 string) lab.Flow {
	return lab.Flow{Group: addresses(ipv4, ipv6)[c.family]}
}

func (c *chipBox) mDNS() lab.Flow { return c.inFamily("224.0.0.251", "ff02::fb") }
func (c *chipBox) ssdp() lab.Flow { return c.inFamily("239.255.255.250", "ff02::c") }

// twinOf returns a flow to another group with the same MAC address.
func twinOf(flow lab.Flow) lab.Flow {
	address := flow.Group.AsSlice()
	address[1] ^= [...]byte{0x80, 0x0d}[wire.FamilyOf(flow.Group)] // an unmapped bit, or the scope
	flow.Group, _ = netip.AddrFromSlice(address)
	return flow
}

// brings reports an error unless each of the hosts gets a flow once, whoever else does.
func (c *chipBox) brings(from *lab.Host, flow lab.Flow, to ...*lab.Host) error {
	return c.counts(from, flow, 1, to)
}

// spares reports an error if one of the hosts gets a flow.
func (c *chipBox) spares(from *lab.Host, flow lab.Flow, hosts ...*lab.Host) error {
	return c.counts(from, flow, 0, hosts)
}

func (c *chipBox) counts(from *lab.Host, flow lab.Flow, want int, at []*lab.Host) (err error) {
	c.chip.Sync()
	for i, got := range from.Measure(flow, 1, at...) {
		if got != want {
			err = errors.Join(err, fmt.Errorf("%s got %d copies of a packet from %s to %v, want %d", at[i], got, from, flow.Group, want))
		}
	}
	return err
}

// listeners returns the ports on which snoopd knows of a listener.
func (c *chipBox) listeners(d *daemon, flow lab.Flow) (ports []string) {
	// Starting `snoopd show` for each look would take most of the test's time.
	filter := view.Filter{Group: netip.PrefixFrom(flow.Group, flow.Group.BitLen())}
	rows, err := control.Show(view.Hosts).Collect(c.t.Context(), control.Client{RunDir: d.runDir, Patience: labtest.Scale(labtest.Patience)}, filter)
	c.must(err)
	for _, row := range rows {
		ports = append(ports, row.Port)
	}
	slices.Sort(ports)
	return ports
}

// awaitListeners waits until snoopd knows of exactly these listeners.
func (c *chipBox) awaitListeners(d *daemon, flow lab.Flow, hosts ...*lab.Host) {
	c.t.Helper()
	want := portsOf(hosts...)
	c.eventually(func() error {
		if got := c.listeners(d, flow); !slices.Equal(got, want) {
			return fmt.Errorf("snoopd has listeners of %v on %q, want %q", flow.Group, got, want)
		}
		return nil
	})
}

func portsOf(hosts ...*lab.Host) (ports []string) {
	for _, h := range hosts {
		ports = append(ports, h.Name)
	}
	slices.Sort(ports)
	return ports
}

// entry returns what the chip has for a flow's MAC address.
func (c *chipBox) entry(flow lab.Flow) lab.ChipGroup {
	return c.chip.Table().Group(wire.MulticastMAC(flow.Group), flow.VLAN)
}

// isEmpty reports an error if the chip has any entry.
func (c *chipBox) isEmpty() error {
	if groups := c.chip.Table().Groups; len(groups) > 0 {
		return fmt.Errorf("the chip has the entries %+v", groups)
	}
	return nil
}

// floods reports an error unless a flow reaches everyone, from a wired port and from Wi-Fi.
func (c *chipBox) floods(flow lab.Flow) error {
	return errors.Join(
		c.brings(c.source, flow, c.tv, c.pc, c.uplink, c.phone, c.tablet),
		c.brings(c.tablet, flow, c.tv, c.pc, c.uplink, c.phone))
}
