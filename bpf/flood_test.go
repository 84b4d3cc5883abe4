package bpf

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

func TestFloodListGoesByAddressAndIgnoresTheLease(t *testing.T) {
	r := newRig(t)
	var policy FloodPolicy
	for _, prefix := range []string{"ff02::/120", "ff02::1:ff00:0/104", "239.255.255.250/32", "225.16.0.0/12", "224.0.0.0/24"} {
		policy.Groups = append(policy.Groups, netip.MustParsePrefix(prefix))
	}
	must(t, r.SetFlood(testBridge, policy, nil), r.SetFlood(testBridge+1, only(addr("239.1.1.1")), nil), r.Renew(-time.Hour))

	for group, want := range map[string]fate{
		"ff02::fb": flooded, "ff02::1:ff12:3456": flooded, "239.255.255.250": flooded, "225.31.0.1": flooded,
		"ff12::fb": passed, "ff02::100": passed, "239.127.255.250": passed, "225.32.0.1": passed,
		"239.1.1.1": passed, "ff02::1": passed, "224.0.0.251": passed,
	} {
		frame := data(addr(group))
		r.onIngress(group, frame, want)
		r.expect(r.bridgeHooks.entering, group, frame, want)
		r.onIngress(group+" to another MAC", sentTo(wire.MAC{1, 0, 0x5e, 9, 9, 9}, frame), want)
		for _, h := range []hook{r.portHooks.leaving, r.bridgeHooks.leaving} {
			if got := r.run(h, sentTo(broadcast, frame), 0); got.verdict != next || !slices.Equal(got.frame, frame) {
				t.Errorf("%s did not restore %s: %+v", h.name, group, got)
			}
		}
	}
	r.onEgress("an IP broadcast", sentTo(broadcast, data(addr("255.255.255.255"))), passed)
}

func TestUnregisteredGroupsAreFloodedUnderTheLease(t *testing.T) {
	labtest.BothFamilies(t, func(t *testing.T, f wire.Family) {
		r := newRig(t)
		group := groupOf(f, 1)
		must(t, r.SetFlood(testBridge, FloodPolicy{Unregistered: true}, nil))
		r.onIngress("an unregistered group", data(group), flooded)
		must(t, r.SetRegistered(testBridge, 0, group, true))
		r.onIngress("a registered group", data(group), passed)
		r.onIngress("its neighbour", data(groupOf(f, 2)), flooded)
		must(t, r.SetRegistered(testBridge, 0, group, false))
		r.onIngress("a group that was left", data(group), flooded)
		must(t, r.Renew(-time.Hour))
		r.onIngress("an unregistered group without the lease", data(group), passed)
	})
}

func TestFloodPoliciesAgreeWithANaiveModel(t *testing.T) {
	labtest.BothFamilies(t, func(t *testing.T, f wire.Family) {
		r := newRig(t)
		must(t, r.SetPort(testPort, PortConfig{Bridge: testBridge, VLANFiltering: true}))
		random := rand.New(rand.NewPCG(1, 2))
		someGroup := func() netip.Addr {
			raw := groupOf(f, byte(random.IntN(4))).AsSlice()
			raw[1] = byte(random.IntN(4) << 3)
			group, _ := netip.AddrFromSlice(raw)
			return group
		}
		somePolicy := func() FloodPolicy {
			policy := FloodPolicy{Unregistered: random.IntN(8) == 0}
			for range random.IntN(3) {
				group := someGroup()
				lengths := []int{0, 8, 12, 13, 16, group.BitLen() - 1, group.BitLen()}
				policy.Groups = append(policy.Groups, netip.PrefixFrom(group, lengths[random.IntN(len(lengths))]))
			}
			return policy
		}
		for range 100 {
			def, vlans := somePolicy(), map[uint16]FloodPolicy{uint16(1 + random.IntN(3)): somePolicy()}
			must(t, r.SetFlood(testBridge, def, vlans))
			for range 10 {
				group, vlan := someGroup(), uint16(1+random.IntN(3))
				policy, ok := vlans[vlan]
				if !ok {
					policy = def
				}
				want := passed
				if policy.Unregistered || slices.ContainsFunc(policy.Groups, func(p netip.Prefix) bool { return p.Contains(group) }) {
					want = flooded
				}
				r.onIngress(group.String(), lab.Tag(data(group), lab.Dot1Q, vlan), want)
			}
		}
	})
}

// throughout checks a frame again and again while another goroutine makes changes.
func (r *rig) throughout(h hook, frame []byte, want fate, change func(step int) error) {
	r.tb.Helper()
	var (
		stop    atomic.Bool
		changer sync.WaitGroup
	)
	defer changer.Wait()
	defer stop.Store(true)
	must(r.tb, change(0))
	changer.Go(func() {
		defer stop.Store(true)
		for step := 1; step < 200 && !stop.Load(); step++ {
			if err := change(step); err != nil {
				r.tb.Error(err)
				return
			}
		}
	})
	// A frame is looked up in several steps, so if its thread is held up it can
	// meet parts of two tables. A gap between the writes would catch far more.
	const tolerated = 2
	runs, wrong := 0, 0
	for ; runs == 0 || !stop.Load(); runs++ {
		if r.fate(h, frame) != want {
			wrong++
		}
	}
	if wrong > tolerated {
		r.tb.Errorf("%d of %d frames were not %s", wrong, runs, want)
	}
}

func TestChangingTheFloodListLeavesNoGap(t *testing.T) {
	r := newRig(t)
	must(t, r.SetPort(testPort, PortConfig{Bridge: testBridge, VLANFiltering: true, PVID: 1}))
	group := groupOf(wire.IPv4, 1)
	narrow, wide := only(sources(wire.IPv4, 0, 20)...), FloodPolicy{Groups: []netip.Prefix{netip.PrefixFrom(group, 24)}}
	narrow.Groups = append(narrow.Groups, netip.PrefixFrom(group, 32))
	r.throughout(r.portHooks.entering, data(group), flooded, func(step int) error {
		switch step % 3 {
		case 0:
			return r.SetFlood(testBridge, narrow, nil)
		case 1:
			return r.SetFlood(testBridge, wide, nil)
		}
		return r.SetFlood(testBridge, FloodPolicy{}, map[uint16]FloodPolicy{1: narrow})
	})
}

func TestInvalidPrefixKeepsTheFloodList(t *testing.T) {
	r := newRig(t)
	group := groupOf(wire.IPv4, 1)
	must(t, r.SetFlood(testBridge, only(group), nil))
	if r.SetFlood(testBridge, FloodPolicy{Groups: []netip.Prefix{{}}}, nil) == nil {
		t.Error("the zero prefix was accepted")
	}
	r.onIngress("the listed group", data(group), flooded)
}

func TestFramesToNoGroupAreFloodedUnlessTheBridgeKeepsThem(t *testing.T) {
	labtest.BothFamilies(t, func(t *testing.T, f wire.Family) {
		r := newRig(t)
		frame := data(sourceOf(f, 100))
		r.onIngress("a host's address under a multicast MAC", frame, flooded)
		r.onIngress("a header that is not IP's", slices.Concat(frame[:14], make([]byte, 60)), flooded)
		r.onIngress("a link-local MAC", sentTo(wire.MAC{1, 0x80, 0xc2, 0, 0, 0x0e}, frame), passed)
		r.onIngress("the MAC above those", sentTo(wire.MAC{1, 0x80, 0xc2, 0, 0, 0x10}, frame), flooded)
		must(t, r.SetPort(testPort, PortConfig{Bridge: testBridge, GroupForwardMask: 1 << 0x0e}))
		r.onIngress("a link-local MAC that is forwarded", sentTo(wire.MAC{1, 0x80, 0xc2, 0, 0, 0x0e}, frame), flooded)
	})
}

func TestTrueMACsAreKeptAndClosuresHold(t *testing.T) {
	labtest.BothFamilies(t, func(t *testing.T, f wire.Family) {
		r := newRig(t)
		listed, joined, other := groupOf(f, 1), groupOf(f, 2), groupOf(f, 3)
		must(t, r.SetFlood(testBridge, only(listed), nil), r.SetRule(Key{Port: testPort, Group: joined}, Rule{}), r.SetMembersOnly(testPort, 0, f, true))
		frames := [...][]byte{data(listed), data(joined), data(other), data(sourceOf(f, 100))}
		for closure, want := range map[Closure][len(frames)]fate{
			ClosedToNone:   {passed, passed, dropped, passed},
			ClosedToFloods: {dropped, passed, dropped, dropped},
			ClosedToPorts:  {dropped, dropped, dropped, dropped},
			ClosedToAll:    {dropped, dropped, dropped, dropped},
		} {
			must(t, r.SetPort(testPort, PortConfig{Bridge: testBridge, TrueMACs: true, Closure: closure}))
			for i, frame := range frames {
				what := fmt.Sprintf("frame %d under closure %d", i, closure)
				r.onIngress(what, frame, passed)
				r.onEgress(what, frame, want[i])
			}
		}
	})
}

func TestFramesThatBypassTheBridgeAreLeftAlone(t *testing.T) {
	labtest.BothFamilies(t, func(t *testing.T, f wire.Family) {
		r := newRig(t)
		group, report := groupOf(f, 1), build(t, controlMessages(f)["report"])
		must(t, r.SetVLANDevices(testPort, []VLANDevice{{lab.Dot1Q, 10}, {lab.Dot1AD, 20}}))
		r.onIngress("a VLAN device's stream", lab.Tag(data(group), lab.Dot1Q, 10), passed)
		r.onIngress("that VLAN in the other protocol", lab.Tag(data(group), lab.Dot1AD, 10), flooded)
		r.onIngress("the other device's stream", lab.Tag(data(group), lab.Dot1AD, 20), passed)
		r.onEgress("its broadcast to a group", lab.Tag(sentTo(broadcast, data(group)), lab.Dot1Q, 10), passed)

		must(t, r.SetPort(testPort, PortConfig{Bridge: testBridge, VLANFiltering: true}))
		r.onIngress("a VLAN device's report", lab.Tag(report, lab.Dot1Q, 10), passed)
		must(t, r.SetVLANDevices(testPort, nil))
		r.onIngress("that report without the device", lab.Tag(report, lab.Dot1Q, 10), dropped)

		must(t, r.SetMembersOnly(testPort, 0, f, true))
		r.onEgress("a bridged stream", data(group), dropped)
		r.cameFrom = 0
		r.onEgress("a stream sent on the port itself", data(group), passed)
	})
}
