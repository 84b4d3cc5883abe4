package bpf

import (
	"slices"
	"testing"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

func TestTheBridgeNeverLearnsFromAChipsPortOrTheBox(t *testing.T) {
	r := newRig(t)
	must(t, r.SetPort(testPort, PortConfig{Bridge: testBridge, TrueMACs: true, Chip: Chip{On: true}}))
	for _, family := range []wire.Family{wire.IPv4, wire.IPv6} {
		report := chipReport(t, family)
		must(t, r.Renew(time.Hour))
		r.expect(r.portHooks.entering, "a report under the lease", report, dropped)
		must(t, r.Renew(-time.Hour))
		r.expect(r.portHooks.entering, "a report in a lapse", report, flooded)
		r.expect(r.bridgeHooks.entering, "the box's report in a lapse", report, flooded)
	}
}

func TestAReportThatReachesAnotherPortProvesThatTheChipTraps(t *testing.T) {
	r := newRig(t)
	config := PortConfig{Bridge: testBridge, TrueMACs: true, Chip: Chip{On: true, Crosses: [...]bool{false, true}, Watched: true}}
	must(t, r.SetPort(testPort, config))
	r.expect(r.portHooks.entering, "a report of the other family", chipReport(t, wire.IPv4), dropped)

	report := chipReport(t, wire.IPv6)
	crossing := r.run(r.portHooks.entering, report, 0)
	if crossing.verdict != next || !slices.Equal(crossing.frame, sentTo(broadcast, report)) {
		t.Fatalf("the report entered as %+v", crossing)
	}
	if signs, err := r.ChipSigns(testPort); err != nil || signs != (ChipSigns{}) {
		t.Errorf("signs before it has left: %+v, %v", signs, err)
	}
	if left := r.run(r.portHooks.leaving, crossing.frame, crossing.mark); left.verdict != next || left.mark != 0 || !slices.Equal(left.frame, report) {
		t.Errorf("it left the chip's port as %+v", left)
	}
	if signs, err := r.ChipSigns(testPort); err != nil || signs != (ChipSigns{Traps: [...]bool{false, true}}) {
		t.Errorf("signs after it has left: %+v, %v", signs, err)
	}

	must(t, r.SetPort(testPort, PortConfig{Bridge: testBridge}))
	for _, h := range []hook{r.portHooks.leaving, r.bridgeHooks.leaving} {
		if left := r.run(h, crossing.frame, crossing.mark); left.verdict != drop {
			t.Errorf("%s lets it out of the chip", h.name)
		}
	}
}

func TestDataThatCrossesBetweenAChipsPortsShowsThatItLeavesFlooding(t *testing.T) {
	r := newRig(t)
	must(t, r.SetPort(testPort, PortConfig{Bridge: testBridge, TrueMACs: true, Chip: Chip{On: true, Watched: true}}))
	frame := data(groupOf(wire.IPv4, 1))
	expect := func(after string, want ChipSigns) {
		t.Helper()
		if signs, err := r.ChipSigns(testPort); err != nil || signs != want {
			t.Errorf("signs after %s: %+v, %v", after, signs, err)
		}
	}
	r.onEgress("data from elsewhere", frame, passed)
	expect("data from elsewhere", ChipSigns{})
	r.onIngress("data", frame, passed)
	expect("it has come in", ChipSigns{Forwards: true})
	r.cameFrom = testPort
	r.onEgress("data from the chip", data(groupOf(wire.IPv4, 2)), passed)
	expect("some has crossed", ChipSigns{LeavesFlooding: true})
}

func TestOnlyTheBridgeKnowsWhetherAChipHasForwardedIPv6MRD(t *testing.T) {
	r := newRig(t)
	must(t, r.SetPort(testPort, PortConfig{Bridge: testBridge, TrueMACs: true, Chip: Chip{On: true}}))
	termination := wire.Message{Type: wire.Termination, SourceMAC: senderMAC, Source: addr("192.0.2.1")}
	r.onIngress("IPv4's", build(t, termination), dropped)
	termination.Family, termination.Source = wire.IPv6, addr("fe80::1")
	if crossing := r.run(r.portHooks.entering, build(t, termination), 0); crossing.verdict != next || crossing.mark != uint32(tcMarkMARK_IN_CHIP) {
		t.Errorf("IPv6's entered as %+v", crossing)
	}
}

func chipReport(t *testing.T, family wire.Family) []byte {
	m := wire.Message{Type: wire.Report, Family: family, Version: wire.IGMPv2, SourceMAC: senderMAC, Source: addr("192.0.2.1"), Group: addr("239.1.1.1")}
	if family == wire.IPv6 {
		m.Source, m.Group = addr("fe80::1"), addr("ff15::1")
	}
	frame, err := m.Append(nil)
	must(t, err)
	return frame
}
