package test

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

const pruneInChip = `offload = "prune"`

// prunes reports an error unless the chip keeps the box's flow from a wired port.
func (c *chipBox) prunes(h *lab.Host) func() error {
	return func() error { return c.spares(c.source, c.flow, h) }
}

func TestAChipThatPrunesLosesNothing(t *testing.T) {
	chipScenarioOn(t, trappingChip, wire.IPv4, func(c *chipBox) {
		c.expectNoLosses(pruneInChip)
	})
}

func TestAChipThatDoesNotTrapIsNotMadeToPrune(t *testing.T) {
	t.Parallel()
	for name, model := range map[string]lab.ChipModel{"plain": plainChip, "lazy": lazyChip} {
		t.Run(name, func(t *testing.T) {
			chipScenarioOn(t, model, wire.IPv4, func(c *chipBox) {
				c.expectNoLosses(pruneInChip)
				c.must(c.untouched())
			})
		})
	}
}

func TestAChipThatTrapsPrunesByMACAddress(t *testing.T) {
	chipScenarioOn(t, trappingChip, wire.IPv4, func(c *chipBox) {
		d := c.serve(pruneInChip)
		if c.family == wire.IPv6 { // status calls a port pruned only if it is in both families
			c.source.Send(olderReport(labtest.Group(wire.IPv4, 99)))
		}
		twin := twinOf(c.flow)
		first := c.tv.Join(c.flow.Group)
		c.await(c.flow, c.tv, c.uplink)
		c.must(c.delivers(c.tablet, c.flow, c.tv, c.uplink))

		c.expectChipReported(d, "pruned by the chip", "pruned", "chip")
		c.expectExplained(d, c.flow, map[*lab.Host]string{c.pc: "pruned by the switch chip"})

		second := c.pc.Join(twin.Group)
		c.await(c.flow, c.tv, c.pc, c.uplink)
		c.expectExplained(d, c.flow, map[*lab.Host]string{c.pc: "a joined group with the same MAC"})
		wireless := c.phone.Join(twin.Group)
		c.await(twin, c.tv, c.pc, c.uplink, c.phone)
		c.expect(c.flow, c.tv, c.pc, c.uplink)
		c.must(c.brings(c.tablet, twin, c.pc, c.uplink, c.phone), c.brings(c.tablet, c.flow, c.tv, c.uplink))
		second.Leave()
		c.await(twin, c.tv, c.uplink, c.phone)
		wireless.Leave()
		c.await(twin, c.tv, c.uplink)

		own := c.box.Join(c.flow.Group)
		c.eventually(func() error { return c.hears(own, c.flow) })
		own.Leave()

		// Routers that come later join the entries that there are, and leave them again.
		c.tablet.Advertiser(wire.Message{Family: c.family})
		c.await(c.flow, c.tv, c.uplink, c.tablet)
		d.reloadWith(c.config(pruneInChip, tomlPort(c.pc.Name, `router = "always"`)))
		c.await(c.flow, c.tv, c.pc, c.uplink, c.tablet)
		d.reloadWith(c.config(pruneInChip))
		c.await(c.flow, c.tv, c.uplink, c.tablet)
		c.expectRelaysOnce(d)

		for _, listed := range []lab.Flow{c.mDNS(), c.ssdp()} {
			c.tv.Join(listed.Group)
			c.tv.Join(twinOf(listed).Group)
			c.awaitListeners(d, twinOf(listed), c.tv)
			if entry := c.entry(listed); entry.MAC != (wire.MAC{}) {
				c.t.Errorf("the chip has %+v, for %v of the flood list", entry, listed.Group)
			}
		}

		first.Leave()
		c.eventually(func() error {
			if entry := c.entry(c.flow); slices.Contains(entry.Ports, c.tv.Name) {
				return fmt.Errorf("the chip still has %+v", entry)
			}
			return nil
		})
		c.eventually(func() error { return c.brings(c.source, c.flow, c.uplink, c.tablet) })
		d.reloadWith(c.config())
		c.eventually(func() error { return errors.Join(c.isEmpty(), c.brings(c.tablet, c.flowTo(10), c.tv, c.pc, c.uplink)) })
	})
}

func TestWhatDoesNotFitIntoAChipIsFlooded(t *testing.T) {
	const capacity, groups = 4, 8
	small := trappingChip
	small.Capacity = capacity
	chipScenarioOn(t, small, wire.IPv6, func(c *chipBox) {
		d := c.serve(pruneInChip)
		var listeners [][2]*lab.Listener
		for group := range uint16(groups) {
			listeners = append(listeners, [2]*lab.Listener{c.tv.Join(c.flowTo(group).Group), c.phone.Join(c.flowTo(group).Group)})
		}
		c.awaitListeners(d, c.flowTo(groups-1), c.tv, c.phone)
		pruned := func() (count int) {
			for group := range uint16(groups) {
				if c.spares(c.source, c.flowTo(group), c.pc) == nil {
					count++
				}
			}
			return count
		}
		c.eventually(func() error {
			if count := pruned(); count != capacity {
				return fmt.Errorf("the chip prunes %d groups, and has room for %d: %+v", count, capacity, c.chip.Table())
			}
			return nil
		})
		for group := range uint16(groups) {
			c.must(c.brings(c.source, c.flowTo(group), c.tv, c.phone, c.uplink))
		}

		c.expectFinding(d, "chip_full", "no room")

		// With room again, the next member of a refused group must not become its only one.
		var refused []lab.Flow
		for group, listener := range listeners {
			if flow := c.flowTo(uint16(group)); c.entry(flow).Ports == nil {
				refused = append(refused, flow)
			} else {
				listener[0].Leave()
				listener[1].Leave()
				c.awaitListeners(d, flow)
			}
		}
		for _, flow := range refused {
			c.pc.Join(flow.Group)
			c.awaitListeners(d, flow, c.tv, c.pc, c.phone)
			c.must(c.brings(c.source, flow, c.tv, c.pc, c.phone, c.uplink))
		}
		d.stop()
		c.must(c.isEmpty())
	})
}

func TestAChipThatPrunesLosesNothingWhileTheDaemonIsAway(t *testing.T) {
	chipScenarioOn(t, trappingChip, wire.IPv4, func(c *chipBox) { c.expectNoLossThroughFaults(c.prunes(c.pc), pruneInChip) })
}
