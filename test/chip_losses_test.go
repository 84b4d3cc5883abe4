package test

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// chipLosses are the ways in which an MDB entry, once a chip has taken it, loses
// what arrives with snooping off. Each has groups of its own.
var chipLosses = []struct {
	name string
	try  func(*chipBox, *daemon) error
}{
	{"a wired join takes the stream from Wi-Fi and the router", func(c *chipBox, d *daemon) error {
		flow := c.flowTo(1)
		c.phone.Join(flow.Group)
		c.tv.Join(flow.Group)
		c.awaitListeners(d, flow, c.phone, c.tv)
		return errors.Join(c.brings(c.source, flow, c.tv, c.phone, c.uplink), c.brings(c.tablet, flow, c.tv, c.phone, c.uplink))
	}},
	{"a join of a group with the MAC address of mDNS kills that", func(c *chipBox, d *daemon) error {
		twin := c.inFamily("239.0.0.251", "ff15::fb")
		c.pc.Join(twin.Group)
		c.awaitListeners(d, twin, c.pc)
		return errors.Join(c.floods(c.mDNS()), c.brings(c.source, twin, c.pc))
	}},
	{"a wired join of mDNS or SSDP takes it from the others", func(c *chipBox, d *daemon) error {
		c.tv.Join(c.mDNS().Group)
		c.tv.Join(c.ssdp().Group)
		c.catchUp(d, c.tv, 2)
		return errors.Join(c.floods(c.mDNS()), c.floods(c.ssdp()))
	}},
	{"a second older host's report follows the entry, past snoopd", func(c *chipBox, d *daemon) error {
		flow := c.flowTo(3)
		c.tv.Send(olderReport(flow.Group))
		c.awaitListeners(d, flow, c.tv)
		c.chip.Sync()
		c.pc.Send(olderReport(flow.Group))
		c.catchUp(d, c.pc, 4)
		if ports := c.listeners(d, flow); !slices.Contains(ports, c.pc.Name) {
			return fmt.Errorf("snoopd has heard only %q", ports)
		}
		return c.brings(c.source, flow, c.tv, c.pc)
	}},
	{"leaving one of two groups with one MAC address cuts the other", func(c *chipBox, d *daemon) error {
		kept, left := c.flowTo(5), twinOf(c.flowTo(5))
		c.pc.Join(kept.Group) // or the entry would go altogether, and the chip would flood
		c.tv.Join(kept.Group)
		leaving := c.tv.Join(left.Group)
		c.awaitListeners(d, kept, c.tv, c.pc)
		c.awaitListeners(d, left, c.tv)
		leaving.Leave()
		c.awaitListeners(d, left)
		return c.brings(c.source, kept, c.tv, c.pc)
	}},
	{"the box's own join cuts all ports", func(c *chipBox, d *daemon) error {
		flow, flooded := c.flowTo(6), c.inFamily("239.255.255.250", "ff05::c")
		c.box.Join(flooded.Group)
		own := c.box.Join(flow.Group)
		c.awaitListeners(d, flow, c.box)
		return errors.Join(c.brings(c.source, flow, c.uplink), c.floods(flooded), c.hears(own, flow))
	}},
}

// catchUp returns once snoopd has acted on all that a host has sent, by joining the nth group.
func (c *chipBox) catchUp(d *daemon, h *lab.Host, group uint16) {
	c.t.Helper()
	h.Join(c.flowTo(group).Group)
	c.awaitListeners(d, c.flowTo(group), h)
}

// hears reports an error unless a socket gets the source's flow.
func (c *chipBox) hears(listener *lab.Listener, flow lab.Flow) error {
	c.chip.Sync()
	if delivery := listener.Delivery(c.source.Burst(flow, 1)); !delivery.Complete() {
		return fmt.Errorf("a listener of %v received %v", flow.Group, delivery)
	}
	return nil
}

// expectNoLosses goes through chipLosses, and then the leak: each refresh of an
// entry may count as one more reference, so that the chip keeps it for ever.
func (c *chipBox) expectNoLosses(lines ...string) {
	const querierInterval = 3 * time.Second
	c.Set(lab.QuerierInterval, uint64(querierInterval/(10*time.Millisecond)))
	d := c.serve(lines...)
	if slices.Contains(lines, pruneInChip) && c.model.Traps {
		c.tv.Join(c.flowTo(7).Group)
		c.eventually(func() error { return c.spares(c.source, c.flowTo(7), c.pc) })
	}
	for _, loss := range chipLosses {
		if err := loss.try(c, d); err != nil {
			c.t.Errorf("%s:\n%v", loss.name, err)
		}
	}
	labtest.Consistently(c.t, querierInterval, func() error { return c.brings(c.source, c.flowTo(1), c.tv) })
	d.stop()
	if err := c.isEmpty(); err != nil {
		c.t.Errorf("references have leaked: after the stop %v", err)
	}
	for group := range uint16(7) {
		c.must(c.floods(c.flowTo(group)))
	}
}

func TestAChipLosesNothingByDefault(t *testing.T) {
	chipScenario(t, func(c *chipBox) {
		c.expectNoLosses()
		c.must(c.untouched())
	})
}

func TestAChipLosesNoFrameToAStaticMAC(t *testing.T) {
	t.Parallel()
	for name, model := range map[string]lab.ChipModel{"plain": plainChip, "trapping": trappingChip} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newChipBox(t, wire.IPv4, model)
			s := newSubstation(c.network)
			d := c.start(tomlGOOSE("lan1", "wlan0"))
			s.awaitExplained(d, c.tv, c.pc, c.uplink, c.phone)
			c.eventually(func() error {
				// Whether the chip's other ports are spared depends on how it takes copies from the box.
				if s.publishes(c.tablet, 0, c.tv, c.phone) == nil {
					return nil
				}
				return s.publishes(c.tablet, 0, c.tv, c.pc, c.uplink, c.phone)
			})
			d.reloadWith(c.config(tomlGOOSE("lan1")))
			s.awaitExplained(d, c.tv)
			d.stop()
			c.eventually(c.isEmpty)
			s.awaitGOOSE(c.hosts...)
		})
	}
}
