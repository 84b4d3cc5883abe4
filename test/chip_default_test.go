package test

import (
	"errors"
	"fmt"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// untouched reports an error if the chip has ever been offered an entry.
func (c *chipBox) untouched() error {
	if table := c.chip.Table(); table.Requests > 0 {
		return fmt.Errorf("the chip has been offered %d entries, and has %+v", table.Requests, table.Groups)
	}
	return nil
}

func TestByDefaultAChipIsFloodedAndTheOtherPortsArePruned(t *testing.T) {
	chipScenario(t, func(c *chipBox) {
		c.tablet.Advertiser(wire.Message{Family: c.family})
		c.uplink.Querier(wire.Message{Family: c.family})
		d := c.start()
		c.await(c.flow, c.tv, c.pc, c.uplink, c.tablet)
		listener := c.phone.Join(c.flow.Group)
		c.await(c.flow, c.tv, c.pc, c.uplink, c.tablet, c.phone)
		listener.Leave()
		c.await(c.flow, c.tv, c.pc, c.uplink, c.tablet)
		c.must(c.delivers(c.tablet, c.flow, c.source, c.tv, c.pc, c.uplink), c.hears(c.box.Join(c.flow.Group), c.flow))

		c.expectRelaysOnce(d)
		c.expectChipReported(d, `flooded, since offload = "flood"`, "flooding", "")
		c.expectExplained(d, c.flowTo(2), map[*lab.Host]string{c.pc: "the switch chip's ports get every group"})
		c.must(c.untouched())
	})
}

// expectRelaysOnce needs a router on the uplink and one on the tablet's port. What
// the chip has forwarded must not be relayed again, and what it has trapped must be.
func (c *chipBox) expectRelaysOnce(d *daemon) {
	c.t.Helper()
	once := func(what string, match func(lab.Frame) bool, from *lab.Host, at ...*lab.Host) {
		c.t.Helper()
		its := func(f lab.Frame) bool { return f.SourceMAC == from.MAC && match(f) }
		for _, h := range at {
			c.awaitFrame(h, what, its)
		}
		c.listeners(d, c.flow) // any second copy is sent by the time that snoopd answers
		c.Lab.Settle()
		for _, h := range at {
			if copies := len(h.Tap().Frames(its)); copies != 1 {
				c.t.Errorf("%s got %d copies of %s from %s", h, copies, what, from)
			}
		}
	}
	for i, h := range []*lab.Host{c.tv, c.phone} {
		newer, older := c.flowTo(uint16(10+i)), c.flowTo(uint16(20+i))
		h.Send(recordReport(wire.ChangeToExclude, newer.Group))
		h.Send(olderReport(older.Group))
		c.awaitListeners(d, newer, h)
		c.awaitListeners(d, older, h)
		once("a report", reportOf(newer.Group), h, c.uplink, c.tablet)
		once("an older report", reportOf(older.Group), h, c.uplink, c.tablet)
		c.uplink.Send(wire.Message{Type: wire.Query, Group: newer.Group, MaxResponse: time.Second})
		once("a specific query", func(f lab.Frame) bool { return f.Type == wire.Query && f.Group == newer.Group }, c.uplink, h)
	}
	c.pc.Send(wire.Message{Type: wire.Termination, Family: c.family})
	once("an MRD message", c.is(wire.Termination), c.pc, c.tv, c.phone)
}

// chipFaults follow one another on one box.
var chipFaults = []struct {
	name       string
	begin, end func(*daemon)
}{
	{"SIGSTOP", (*daemon).hang, func(d *daemon) {
		d.Signal(syscall.SIGCONT)
		d.awaitLog("the lease lapsed")
	}},
	{"SIGKILL", (*daemon).kill, (*daemon).start},
}

// awaitKernelSnooping returns when the kernel, standing in for snoopd, has learned the nth group.
func (c *chipBox) awaitKernelSnooping(group uint16) {
	c.t.Helper()
	flow := c.flowTo(group)
	c.eventually(func() error {
		c.tablet.Send(olderReport(flow.Group))
		return c.brings(c.source, flow, c.tablet)
	})
}

// expectNoLossThroughFaults has stations join in each absence of snoopd. settled says when it is back at work.
func (c *chipBox) expectNoLossThroughFaults(settled func() error, lines ...string) {
	d := c.serve(lines...)
	c.tv.Join(c.flow.Group)
	c.phone.Join(c.flow.Group)
	c.awaitListeners(d, c.flow, c.tv, c.phone)
	c.eventually(settled)
	// At a restart a chip that prunes gets new rows, and its ports may miss that moment.
	unbroken := []*lab.Host{c.phone}
	if !slices.Contains(lines, pruneInChip) {
		unbroken = append(unbroken, c.tv, c.uplink)
	}
	audiences := []audience{
		{c.network, c.source.Stream(c.flow, labtest.Rate(40)), unbroken},
		{c.network, c.tablet.Stream(c.flow, labtest.Rate(20)), unbroken},
		{c.network, c.source.Stream(c.mDNS(), labtest.Rate(20)), c.hosts},
	}
	for i, fault := range chipFaults {
		wired, own := c.flowTo(uint16(10+i)), c.flowTo(uint16(20+i))
		fault.begin(d)
		c.awaitKernelSnooping(uint16(30 + i))
		c.joinedEarlier(c.pc, wired.Group)
		c.joinedEarlier(c.phone, wired.Group)
		c.pc.Send(olderReport(twinOf(c.mDNS()).Group))
		listener := c.joinedEarlier(c.box, own.Group)
		delivered := func() error {
			return errors.Join(c.brings(c.source, c.flow, c.tv, c.phone, c.uplink), c.brings(c.source, wired, c.pc, c.phone, c.uplink), c.brings(c.tablet, wired, c.pc, c.phone, c.uplink),
				c.brings(c.source, own, c.uplink), c.hears(listener, own), c.floods(c.mDNS()))
		}
		if err := delivered(); err != nil {
			c.t.Errorf("after %s:\n%v", fault.name, err)
		}
		fault.end(d)
		c.awaitListeners(d, wired, c.pc, c.phone)
		c.eventually(settled)
		c.eventually(delivered)
	}
	d.restart(syscall.SIGUSR2, func() {})
	c.eventually(settled)
	d.stop()
	for _, a := range audiences {
		a.expectNoLoss()
	}
	c.must(c.isEmpty(), c.floods(c.flow))
}

func TestAChipLosesNothingWhileTheDaemonIsAway(t *testing.T) {
	chipScenario(t, func(c *chipBox) {
		c.expectNoLossThroughFaults(func() error { return c.spares(c.source, c.flowTo(0xffff), c.phone, c.tablet) })
		c.must(c.untouched())
	})
}

// expectNoLossAfterDeath lets all that snoopd wrote run out, under a querier that keeps the kernel pruning.
func (c *chipBox) expectNoLossAfterDeath(settled func() error, lines ...string) {
	const querierInterval, membershipInterval = 1500 * time.Millisecond, 3 * time.Second
	c.Set(lab.QuerierInterval, inTicks(querierInterval))
	c.Set(lab.MembershipInterval, inTicks(membershipInterval))
	c.uplink.Querier(wire.Message{Family: c.family, QueryInterval: labtest.Scale(time.Second / 2), MaxResponse: labtest.Scale(time.Second / 4)})
	d := c.start(lines...)
	c.tv.Join(c.flow.Group)
	c.phone.Join(c.flow.Group)
	listener := c.box.Join(c.flow.Group)
	c.awaitListeners(d, c.flow, c.tv, c.phone, c.box)
	c.eventually(settled)
	lifetime := time.Duration(c.Get(lab.MembershipInterval)) * 10 * time.Millisecond
	d.kill()
	labtest.Consistently(c.t, lifetime*5/4, func() error { // the kernel's timers may be an eighth late
		return errors.Join(c.brings(c.source, c.flow, c.tv, c.phone, c.uplink), c.brings(c.tablet, c.flow, c.tv, c.phone, c.uplink),
			c.hears(listener, c.flow))
	})
}

func TestAChipLosesNothingIfTheDaemonNeverComesBack(t *testing.T) {
	t.Parallel()
	t.Run("plain", func(t *testing.T) {
		chipScenarioOn(t, plainChip, wire.IPv6, func(c *chipBox) {
			c.expectNoLossAfterDeath(func() error { return c.spares(c.source, c.flowTo(0xffff), c.phone, c.tablet) })
			c.must(c.untouched())
		})
	})
	if allChips {
		t.Run("pruning", func(t *testing.T) {
			chipScenarioOn(t, trappingChip, wire.IPv4, func(c *chipBox) { c.expectNoLossAfterDeath(c.prunes(c.pc), pruneInChip) })
		})
	}
}

func TestWhatTheKernelsSnoopingPutIntoAChipIsTakenOut(t *testing.T) {
	chipScenarioOn(t, plainChip, wire.IPv4, func(c *chipBox) {
		own := c.flowTo(2)
		c.Set(lab.Snooping, 1)
		c.joinedEarlier(c.tv, c.flow.Group)
		c.joinedEarlier(c.phone, c.flow.Group)
		listener := c.joinedEarlier(c.box, own.Group)
		if !slices.Contains(c.entry(c.flow).Ports, c.tv.Name) || c.entry(own).CPUReferences == 0 {
			c.t.Fatalf("the kernel has not filled the chip: %+v", c.chip.Table())
		}
		c.expectFinding(nil, "hardware_offload", "The kernel snoops, and a switch chip forwards for")
		c.serve()
		c.eventually(c.isEmpty)
		c.must(c.brings(c.source, c.flow, c.tv, c.phone, c.uplink), c.brings(c.source, own, c.uplink), c.hears(listener, own))
	})
}
