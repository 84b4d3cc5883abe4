package bpf

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

func sources(f wire.Family, from, to int) (list []netip.Addr) {
	for n := from; n < to; n++ {
		list = append(list, sourceOf(f, n))
	}
	return list
}

func passedIf(pass bool) fate {
	if pass {
		return passed
	}
	return dropped
}

func TestLongSourceListsFilterExactly(t *testing.T) {
	labtest.BothFamilies(t, func(t *testing.T, f wire.Family) {
		r := newRig(t)
		group := groupOf(f, 1)
		for _, include := range []bool{true, false} {
			must(t, r.SetRule(Key{testPort, 0, group}, Rule{Include: include, Sources: sources(f, 10, 1034)}))
			for n, source := range sources(f, 0, 1044) {
				r.onEgress(source.String(), dataFrom(source, group), passedIf(include == (n >= 10 && n < 1034)))
			}
		}
	})
}

func TestRulesAgreeWithANaiveModel(t *testing.T) {
	r := newRig(t)
	random := rand.New(rand.NewPCG(3, 4))
	rules := map[Key]Rule{}
	membersOnly := map[Key]bool{} // by the unspecified group
	somewhere := func() (Key, Key, wire.Family) {
		f := wire.Family(random.IntN(2))
		// The second port shares the first one's lookup flags.
		port, vlan := testPort+random.IntN(2)*int(tcLimitPORT_SLOTS), uint16(1+random.IntN(2))
		return Key{port, vlan, groupOf(f, byte(random.IntN(2)))}, Key{port, vlan, f.Unspecified()}, f
	}
	for range 600 {
		key, scope, f := somewhere()
		switch n := random.IntN(10); {
		case n < 5:
			rule := Rule{Include: random.IntN(2) == 0}
			for range random.IntN(4) {
				rule.Sources = append(rule.Sources, sourceOf(f, random.IntN(4)))
			}
			rules[key] = rule
			must(t, r.SetRule(key, rule))
		case n < 7:
			delete(rules, key)
			must(t, r.DeleteRule(key))
		case n < 9:
			membersOnly[scope] = n == 7
			must(t, r.SetMembersOnly(key.Port, key.VLAN, f, n == 7))
		default:
			delete(membersOnly, scope)
			delete(rules, Key{key.Port, key.VLAN, groupOf(f, 0)})
			delete(rules, Key{key.Port, key.VLAN, groupOf(f, 1)})
			must(t, r.ClearRules(key.Port, key.VLAN, f))
		}

		key, scope, f = somewhere()
		key.Port, scope.Port = testPort, testPort
		must(t, r.SetPort(testPort, PortConfig{Bridge: testBridge, VLANFiltering: true, PVID: key.VLAN}))
		for _, source := range sources(f, 0, 4) {
			pass := !membersOnly[scope]
			if rule, ok := rules[key]; ok {
				pass = rule.Include == slices.Contains(rule.Sources, source)
			}
			r.onEgress(source.String()+" to "+key.Group.String(), dataFrom(source, key.Group), passedIf(pass))
		}
	}
}

func TestAFlowThatPassedIsJudgedAgainAfterAChange(t *testing.T) {
	labtest.BothFamilies(t, func(t *testing.T, f wire.Family) {
		r := newRig(t)
		group := groupOf(f, 1)
		twice := func(what string, want fate) {
			t.Helper()
			for range 2 {
				r.onEgress(what, data(group), want)
			}
		}
		inVLAN := func(id uint16) PortConfig { return PortConfig{Bridge: testBridge, VLANFiltering: true, PVID: id} }
		wanted, blocked := Rule{Include: true, Sources: sources(f, 0, 1)}, Rule{Sources: sources(f, 0, 1)}
		must(t, r.SetPort(testPort, inVLAN(1)), r.SetRule(Key{testPort, 1, group}, wanted), r.SetRule(Key{testPort, 2, group}, blocked))
		twice("a wanted source", passed)
		r.onEgress("another source", dataFrom(sourceOf(f, 1), group), dropped)

		must(t, r.SetPort(testPort, inVLAN(2)))
		twice("the source in another VLAN", dropped)
		must(t, r.DeleteRule(Key{testPort, 2, group}))
		twice("the source without a rule", passed)
		must(t, r.SetMembersOnly(testPort, 2, f, true))
		twice("the source on a members-only port", dropped)
		must(t, r.SetRule(Key{testPort, 2, group}, wanted))
		twice("the source wanted again", passed)
		must(t, r.SetRule(Key{testPort, 2, group}, blocked))
		twice("the source blocked again", dropped)
	})
}

func TestMembersOnlySparesWhatEveryPortNeeds(t *testing.T) {
	labtest.BothFamilies(t, func(t *testing.T, f wire.Family) {
		r := newRig(t)
		stream, listed := groupOf(f, 1), groupOf(f, 2)
		must(t, r.SetFlood(testBridge, only(listed), nil), r.SetMembersOnly(testPort, 0, f, true))
		r.onEgress("a group without a rule", data(stream), dropped)
		r.onEgress("the other family", data(groupOf(1-f, 1)), passed)
		r.onEgress("unicast", sentTo(wire.MAC{2, 5: 9}, data(stream)), passed)
		r.onEgress("a listed group", data(listed), passed)
		r.onEgress("a local group", data([]netip.Addr{addr("224.0.0.251"), addr("ff02::1")}[f]), passed)
		r.onEgress("a group with a local group's MAC", data([]netip.Addr{addr("239.128.0.1"), addr("ff12::1")}[f]), dropped)
		r.expectControl(r.portHooks.leaving, f, plain, untouched)
		if got := r.run(r.portHooks.leaving, sentTo(broadcast, data(stream)), 0); got.verdict != next {
			t.Errorf("a flooded frame got verdict %d", got.verdict)
		}
		must(t, r.Renew(-time.Hour))
		r.onEgress("a group without a rule or a lease", data(stream), passed)
	})
}

func TestChangingARuleNeverDropsAWantedSource(t *testing.T) {
	r := newRig(t)
	const f = wire.IPv4
	key := Key{testPort, 0, groupOf(f, 1)}
	rules := []Rule{
		{Include: true, Sources: sources(f, 0, 21)},
		{Include: true, Sources: sources(f, 20, 40)},
		{Sources: sources(f, 0, 20)},
		{Include: true, Sources: sources(f, 0, 21)},
		{},
	}
	must(t, r.SetMembersOnly(testPort, 0, wire.IPv4, true))
	r.throughout(r.portHooks.leaving, dataFrom(sourceOf(f, 20), key.Group), passed, func(step int) error {
		return r.SetRule(key, rules[step%len(rules)])
	})
}

func TestFullMapFailsOpen(t *testing.T) {
	r := newRig(t, func(spec *ebpf.CollectionSpec) { spec.Maps[tcMapRules].MaxEntries = 8 })
	const f = wire.IPv4
	key, stranger := Key{testPort, 0, groupOf(f, 1)}, data(groupOf(f, 2))
	small := Rule{Include: true, Sources: sources(f, 1, 3)}
	must(t, r.SetRule(key, small), r.SetMembersOnly(testPort, 0, wire.IPv4, true))

	for _, recoverFrom := range []func() error{
		func() error { return r.SetRule(key, small) },
		func() error { return r.DeleteRule(key) },
	} {
		if err := r.SetRule(key, Rule{Include: true, Sources: sources(f, 0, 20)}); !errors.Is(err, ErrFull) {
			t.Fatalf("got %v, want ErrFull", err)
		}
		for _, source := range sources(f, 0, 20) {
			r.onEgress(source.String(), dataFrom(source, key.Group), passed)
		}
		if n := entries(t, r.maps.Rules); n != 0 {
			t.Errorf("%d entries are left of the refused rule", n)
		}
		must(t, recoverFrom())
		r.onEgress("a group without a rule", stranger, dropped)
	}
}

func TestDeletingNoRuleTouchesNoMap(t *testing.T) {
	r := newRig(t)
	must(t, r.SetRule(Key{testPort, 0, groupOf(wire.IPv4, 1)}, Rule{}), r.maps.Close(), r.flagMap.Close())
	must(t, r.DeleteRule(Key{testPort, 0, groupOf(wire.IPv4, 2)}), r.DeleteRule(Key{testPort + 1, 0, groupOf(wire.IPv4, 1)}))
	if r.DeleteRule(Key{testPort, 0, groupOf(wire.IPv4, 1)}) == nil {
		t.Error("the closed maps went unnoticed for a rule that exists")
	}
}

func TestTrafficCountsWhatLeavesWhileCountingIsOn(t *testing.T) {
	labtest.BothFamilies(t, func(t *testing.T, f wire.Family) {
		r := newRig(t)
		key, blocked := Key{testPort, 7, groupOf(f, 1)}, Key{testPort, 7, groupOf(f, 2)}
		frame := data(key.Group)
		expect := func(want ...Traffic) {
			t.Helper()
			got, err := r.Traffic()
			if err != nil || !slices.Equal(got, want) {
				t.Errorf("got %v, %v, want %v", got, err, want)
			}
		}
		must(t, r.SetPort(testPort, PortConfig{Bridge: testBridge, VLANFiltering: true, PVID: 7}), r.SetRule(blocked, Rule{Include: true}))
		r.onEgress("data", frame, passed)
		expect()

		must(t, r.SetCounting(true))
		r.onEgress("data", frame, passed)
		r.run(r.portHooks.leaving, sentTo(broadcast, frame), 0)
		r.onEgress("blocked data", data(blocked.Group), dropped)
		r.expectControl(r.portHooks.leaving, f, plain, untouched)
		expect(Traffic{key, 2, 2 * uint64(len(frame))})

		must(t, r.SetCounting(false))
		r.onEgress("data", frame, passed)
		expect()
	})
}

func TestCrowdedTrafficMapShedsIdleGroups(t *testing.T) {
	r := newRig(t, func(spec *ebpf.CollectionSpec) { spec.Maps[tcMapTraffic].MaxEntries = 4 })
	must(t, r.SetCounting(true))
	for _, c := range []struct {
		groups  byte
		maxIdle time.Duration
		left    int
	}{{2, 0, 2}, {6, time.Hour, 4}, {6, 0, 0}} {
		for n := range c.groups {
			r.onEgress("data", data(groupOf(wire.IPv4, n)), passed)
		}
		_, err := r.readTraffic(c.maxIdle)
		if got := entries(t, r.maps.Traffic); err != nil || got != c.left {
			t.Errorf("%+v: %d entries are left, %v", c, got, err)
		}
	}
}
