package reconcile_test

import (
	"net/netip"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/internal/dataplane/fake"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/wire"
)

const (
	wifi      = spare
	pruneChip = "offload = 'prune'"
)

var (
	// tvTwin has tv's MAC address, and nearSSDP that of SSDP.
	tvTwin   = plan.RowOf(0, tv).Twin()
	nearSSDP = netip.MustParseAddr("225.127.255.250")
)

// newChipWorld has every port but wifi on a chip. Unless that is declared, only the flag of an entry shows it.
func newChipWorld(t *testing.T, s setup, chip fake.Chip, declared bool) *world {
	bridge := fake.Bridge(s.port(lan1), s.port(lan2), s.port(wan), s.port(feed), s.port(wifi))
	chip.Ports, bridge.OwnChip = map[int]bool{}, declared
	for i := range bridge.Ports {
		p := &bridge.Ports[i]
		if p.Kind = "veth"; p.Index != wifi {
			p.Kind, p.Offloaded, chip.Ports[p.Index] = "", declared, true
		}
	}
	w := newWorldOn(t, s, bridge)
	w.kernel.Chip = chip
	return w
}

// unwatched runs while a row is made or erased, between whose entries some members miss packets.
func (w *world) unwatched(span time.Duration) {
	written := w.process.Written
	w.process.Written = nil
	w.run(span)
	w.process.Written = written
}

func pruningChip(t *testing.T, chip fake.Chip) *world { return pruningChipIn(t, 0, chip) }

func pruningChipIn(t *testing.T, vlan uint16, chip fake.Chip) *world {
	chip.Traps = true
	w := newChipWorld(t, setup{flavour: fake.Newer, vlan: vlan}, chip, true)
	w.configure(pruneChip)
	w.join(station{port: lan1, group: tv})
	w.join(station{port: wan})
	w.start()
	w.unwatched(3 * learning)
	w.expect(!w.gets(lan2, tv, camera), "the chip does not prune")
	return w
}

func (w *world) stopWithChip() {
	w.process.Written = nil
	w.stop()
	w.expect(w.snooping || w.kernel.Chip.Rows() == 0, "the chip keeps %d rows", w.kernel.Chip.Rows())
}

func TestAChipIsGivenNoEntryByDefault(t *testing.T) {
	eachSetup(t, func(t *testing.T, s setup) {
		w := newChipWorld(t, s, fake.Chip{Size: 8, Traps: true}, true)
		w.start()
		w.written = func(call fake.Call) { w.expect(w.kernel.Chip.Rows() == 0, "the chip has an entry after %v", call) }
		w.run(learning)
		for _, port := range []int{lan1, wifi} {
			w.join(station{port: port, group: tv})
		}
		w.run(5 * time.Minute)
		w.expect(w.gets(lan2, radio, camera), "a port of the chip is pruned")
		w.expect(s.vlan != 0 || w.gets(fake.Index, radio, camera), "the box is pruned")
		w.expect(!w.gets(wifi, radio, camera), "Wi-Fi is not pruned")

		c := w.crashed()
		c.join(station{port: lan2, group: radio})
		c.join(station{port: wifi, group: radio})
		c.run(time.Hour)
		c.expect(c.kernel.Chip.Rows() == 0, "the chip learns after a crash")
		w.stopWithChip()
	})
}

func TestAReportDuringTheStopDoesNotStayInTheChip(t *testing.T) {
	w := newChipWorld(t, setup{flavour: fake.Newer}, fake.Chip{Size: 8}, true)
	w.start()
	w.run(learning)
	w.bridge.Stop()
	listener := station{port: lan1, group: tv}
	w.process.Written = func(fake.Call) {
		w.send(listener, 0, 0, listener.report(true))
		w.deliver()
	}
	w.finish()
	w.expect(w.kernel.Chip.Rows() == 0, "the chip has an entry that nothing can delete")
}

func TestTheKernelsEntriesAreTakenOutOfAChip(t *testing.T) {
	for _, flavour := range []fake.Flavour{fake.Linux61, fake.Newer} {
		w := newChipWorld(t, setup{flavour: flavour, snooping: true}, fake.Chip{Size: 8}, true)
		w.join(station{port: lan1, group: tv})
		w.operator.Add(w.entry(fake.Index, radio))
		w.commit()
		w.run(time.Second)
		w.expect(w.kernel.Chip.Rows() == 2, "the kernel gave the chip %d rows", w.kernel.Chip.Rows())
		w.start()
		w.run(learning)
		w.expect(w.kernel.Chip.Rows() == 0, "the chip keeps %d rows", w.kernel.Chip.Rows())
	}
}

func TestAnEntrysFlagGivesAChipAwayForGood(t *testing.T) {
	w := newChipWorld(t, setup{flavour: fake.Newer}, fake.Chip{Size: 8}, false)
	w.start()
	w.run(learning)
	w.join(station{port: lan1, group: tv})
	w.run(reaction)
	w.expect(w.kernel.Chip.Rows() == 0 && w.gets(wifi, ssdp, camera), "the chip keeps the entry")

	c := w.crashed()
	c.start()
	c.written = func(call fake.Call) { c.expect(c.kernel.Chip.Rows() == 0, "the chip has an entry after %v", call) }
	c.run(learning)
}

func TestAChipPrunesOnlyWhereThatIsSafe(t *testing.T) {
	for want, spoil := range map[plan.ChipUse]func(*setup, *fake.Chip){
		plan.ChipPrunes:   func(*setup, *fake.Chip) {},
		plan.ChipUnproven: func(_ *setup, c *fake.Chip) { c.Traps = false },
		plan.ChipTooOld:   func(s *setup, _ *fake.Chip) { s.flavour = fake.Linux61 },
	} {
		s, chip := setup{flavour: fake.Newer, vlan: 10}, fake.Chip{Size: 8, Traps: true}
		spoil(&s, &chip)
		w := newChipWorld(t, s, chip, true)
		w.configure(pruneChip)
		w.join(station{port: lan1, group: tv})
		w.start()
		w.unwatched(3 * learning)
		use := w.bridge.Plan.ChipUse()
		w.expect(use[wire.IPv4] == want, "the use is %d, want %d", use[wire.IPv4], want)
		w.expect(use[wire.IPv6] != plan.ChipPrunes, "it prunes in IPv6, of which it has seen no report")
		w.expect(w.gets(lan2, tv, camera) == (want != plan.ChipPrunes), "with the use %d, lan2 has the wrong streams", want)
	}
}

func TestARowFollowsItsListenersWithoutALoss(t *testing.T) {
	w := pruningChip(t, fake.Chip{Size: 8})
	w.join(station{port: wifi, group: tv})
	w.join(station{port: lan2, group: tvTwin})
	w.join(station{port: lan1, group: tvTwin})
	w.run(learning)
	w.expect(w.gets(lan2, tvTwin, camera), "lan2 is not served")
	w.leave(lan1, tvTwin)
	w.leave(lan2, tvTwin)
	w.run(time.Hour)
	w.expect(!w.gets(lan2, tv, camera), "lan2 stays in the row")
	w.stopWithChip()
}

func TestTheMACOfAFloodedGroupStaysOutOfAChip(t *testing.T) {
	w := pruningChip(t, fake.Chip{Size: 8})
	for _, group := range []netip.Addr{ssdp, nearSSDP, netip.MustParseAddr("239.0.0.251")} {
		w.join(station{port: lan1, group: group})
	}
	w.run(learning)
	w.expect(w.kernel.Chip.Rows() == 1, "the chip has %d rows", w.kernel.Chip.Rows())
}

func TestAFullChipFloodsUntilItHasRoom(t *testing.T) {
	w := pruningChip(t, fake.Chip{Size: 1})
	w.join(station{port: lan1, group: radio})
	w.run(learning)
	w.join(station{port: wifi, group: radio})
	w.run(10 * time.Minute)
	w.expect(w.gets(lan2, radio, camera), "a group without room is pruned")

	w.leave(lan1, tv)
	w.unwatched(2 * learning)
	w.expect(!w.gets(lan2, radio, camera) && w.bridge.Plan.RefusedRows() == 0, "the room is not used")
	w.stopWithChip()
}

func TestARowThatSomeoneBreaksIsFlooded(t *testing.T) {
	w := pruningChip(t, fake.Chip{Size: 8})
	stations := w.stations
	w.stations = nil
	w.operator.Delete(w.entry(wan, plan.RowOf(0, tv).Group))
	w.commit()
	w.run(reaction)
	w.stations = stations
	w.must(w.lost())
	w.unwatched(2 * time.Minute)
	w.expect(!w.gets(lan2, tv, camera), "the row is not made again")
}

func TestAfterACrashARowEndsAllAtOnce(t *testing.T) {
	w := pruningChip(t, fake.Chip{Size: 8})
	w.run(time.Minute)
	w.join(station{port: lan2, group: tv})
	w.join(station{port: wifi, group: tv})
	w.run(time.Second)
	c := w.crashed()
	c.run(time.Hour)
	c.expect(c.kernel.Chip.Rows() == 0, "the chip still prunes")
}

func TestSoftwarePrunesAChipsPortOnlyIfThatHasItsOwnCopy(t *testing.T) {
	for _, oneCopy := range []bool{false, true} {
		w := pruningChip(t, fake.Chip{Size: 8, OneCopy: oneCopy})
		fromWiFi := fake.Flow{From: wifi, Group: tv, Source: camera}
		w.expect(w.kernel.Forwards(fromWiFi, lan1) && !w.kernel.Forwards(fromWiFi, lan2), "with one copy: %v, the wrong ports get a stream from Wi-Fi", oneCopy)
	}
}

func TestAReloadEndsTheChipsPruning(t *testing.T) {
	w := pruningChip(t, fake.Chip{Size: 8})
	w.configure("")
	w.unwatched(reaction)
	table := w.kernel.Read(dataplane.Table)
	w.expect(w.kernel.Chip.Rows() == 0 && table.Own.Len()+table.Entries.Len() == 0, "entries are left: %+v", table)
}

func TestExplainKnowsWhatAChipDoes(t *testing.T) {
	w := pruningChip(t, fake.Chip{Size: 2})
	full, unjoined := netip.MustParseAddr("239.9.9.1"), netip.MustParseAddr("239.9.9.2")
	w.join(station{port: lan1, group: radio, only: camera})
	w.unwatched(learning)
	w.join(station{port: wifi, group: nearSSDP})
	w.join(station{port: lan1, group: full})
	w.unwatched(learning)
	for _, c := range []struct {
		port  int
		group netip.Addr
		want  plan.Cause
	}{
		{lan1, tv, plan.Member},
		{lan2, tv, plan.NoListener},
		{wifi, tv, plan.NoListener},
		{wan, tv, plan.Router},
		{lan1, tvTwin, plan.SharedMAC},
		{lan1, radio, plan.ChipSources},
		{lan2, nearSSDP, plan.FloodedMAC},
		{lan2, full, plan.ChipFull},
		{lan2, unjoined, plan.NotInChip},
		{lan2, tv6, plan.ChipFloods},
	} {
		s := w.bridge.Plan.Streams(c.group, intruder, []uint16{0})[0]
		for i := range s.Ports {
			if p := &s.Ports[i]; p.Index == c.port {
				got := s.Judge(p)
				w.expect(got == c.want && got.Forwards() == w.gets(c.port, c.group, intruder), "%+v has the cause %d", c, got)
			}
		}
	}
}

func TestAChipThatLeavesFloodingToTheBridgeIsGivenNoRow(t *testing.T) {
	w := newChipWorld(t, setup{flavour: fake.Newer}, fake.Chip{Size: 8, Traps: true, LeavesFlooding: true}, true)
	w.configure(pruneChip)
	w.join(station{port: lan1, group: tv})
	w.start()
	w.run(3 * learning)
	w.expect(w.kernel.Chip.Rows() == 0, "the chip has %d rows", w.kernel.Chip.Rows())
}

func TestTheBoxsEntryIsNotLeftInAChipThatGivesItselfAwayLater(t *testing.T) {
	w := newChipWorld(t, setup{flavour: fake.Newer}, fake.Chip{Size: 8}, false)
	w.start()
	w.run(learning)
	w.process.Written = nil                    // until then the box's entry cuts the ports off
	w.operator.Add(w.entry(fake.Index, radio)) // as the kernel does at the box's report
	w.commit()
	w.join(station{port: fake.Index, group: radio})
	w.run(reaction)
	w.expect(w.kernel.Chip.Rows() == 1, "the chip has not taken the box's entry")
	w.join(station{port: lan1, group: tv})
	w.run(reaction)
	w.expect(w.kernel.Chip.Rows() == 0, "the chip keeps %d rows", w.kernel.Chip.Rows())
}
