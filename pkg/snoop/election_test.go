package snoop

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/snoopd/snoopd/pkg/wire"
)

// drawChain builds bridges in a row, in any order of addresses, each with a
// listener on its first port. The second port of the first bridge is free.
func drawChain(t *rapid.T, family wire.Family, mode QuerierMode, length int) *network {
	n := newNetwork(t, family, rapid.Uint64().Draw(t, "seed"))
	config := DefaultConfig()
	config.Querier = mode
	left := new(hub)
	for i, name := range rapid.Permutation([]string{"r4", "r5", "r6", "r7"}).Draw(t, "names")[:length] {
		right := new(hub)
		b := n.addBridge(name, rapid.Bool().Draw(t, "numbered"), config, new(hub), left, right)
		h := n.addHost(fmt.Sprint("h", 1+i), wire.IGMPv3, b.hubs[0], n.address("G"))
		h.groups[0].wanted = everySource
		left = right
	}
	return n
}

// startAll starts the bridges together, or within the time that a probe, a query or a series takes.
func startAll(t *rapid.T, n *network) {
	spread := rapid.SampledFrom([]time.Duration{1, 5 * latency, time.Second, 100 * time.Second}).Draw(t, "spread")
	for _, b := range n.bridges {
		n.after(n.within(spread), b.start)
	}
	n.run(spread)
}

// keepStreams fails the test as soon as a listener of the chain is denied.
func (n *network) keepStreams() {
	sources := n.list([]string{"a"})
	n.check = func() {
		if denial := n.denial(sources); denial != "" {
			n.t.Fatalf("%s", denial)
		}
	}
}

// expectQueriers returns the bridges that query now, after seeing that they go
// on and that the others stay quiet.
func (n *network) expectQueriers(count int) []*bridge {
	n.t.Helper()
	queriers := slices.DeleteFunc(slices.Clone(n.bridges), func(b *bridge) bool { return !b.queries() })
	if len(queriers) != count {
		n.t.Fatalf("%d bridges query, want %d", len(queriers), count)
	}
	n.run(5 * time.Minute) // the port of a former querier is asked once more
	for _, b := range n.bridges {
		b.generalQueries = 0
	}
	n.run(5 * time.Minute)
	for i, b := range n.bridges {
		if want := slices.Contains(queriers, b); b.queries() != want || (b.generalQueries > 0) != want {
			n.t.Fatalf("bridge %d is the querier: %v, want %v; it sent %d general queries", i, b.queries(), want, b.generalQueries)
		}
	}
	return queriers
}

func TestStandInsSettleOnOne(t *testing.T) {
	checkInBothFamilies(t, func(t *rapid.T, family wire.Family) {
		n := drawChain(t, family, QuerierAuto, rapid.IntRange(2, 4).Draw(t, "length"))
		startAll(t, n)
		n.run(grace)
		n.keepStreams()
		n.run(126 * time.Second) // a late start may have joined two halves
		n.expectQueriers(1)
	})
}

// grace is for the latest bridge to learn its ports.
const grace = 3 * time.Second

func TestLowestAddressWinsAmongAlwaysQueriers(t *testing.T) {
	checkInBothFamilies(t, func(t *rapid.T, family wire.Family) {
		n := drawChain(t, family, QuerierAlways, 3)
		startAll(t, n)
		n.run(grace)
		n.keepStreams()
		n.run(126 * time.Second)
		winner := n.expectQueriers(1)[0]
		rank := func(b *bridge) string {
			iface := b.interfaces[0]
			return fmt.Sprint(1-len(iface.Addresses), nameOfMAC(iface.MAC))
		}
		for _, b := range n.bridges {
			if rank(b) < rank(winner) {
				t.Fatalf("%s won against %s", rank(winner), rank(b))
			}
		}
	})
}

func TestStandInsYieldToARouterAndOutliveIt(t *testing.T) {
	checkInBothFamilies(t, func(t *rapid.T, family wire.Family) {
		n := drawChain(t, family, QuerierAuto, rapid.IntRange(1, 3).Draw(t, "length"))
		var router *simulatedRouter
		addRouter := func() { router = n.addRouter("high", n.bridges[0].hubs[1]) }
		if rapid.Bool().Draw(t, "router first") {
			addRouter()
		} else {
			n.after(200*time.Second, addRouter)
		}
		n.run(time.Second)
		startAll(t, n)
		n.run(grace)
		n.keepStreams()
		n.run(10 * time.Minute)
		n.expectQueriers(0)

		router.dead = true
		n.run(5 * time.Minute)
		n.expectQueriers(1)
	})
}

func TestCopiesDoNotKeepADeadQuerierAlive(t *testing.T) {
	checkInBothFamilies(t, func(t *rapid.T, family wire.Family) {
		n := drawChain(t, family, QuerierAuto, 3)
		router := n.addRouter("r1", n.bridges[0].hubs[1])
		n.bridges[0].start()
		n.run(130 * time.Second)
		router.dead = true
		// These know the router only from copies, and so keep it for longer.
		for _, b := range n.bridges[1:] {
			n.run(time.Duration(rapid.IntRange(1, 120).Draw(t, "delay")) * time.Second)
			b.start()
		}
		n.run(grace)
		n.keepStreams()
		n.run(10 * time.Minute)
		n.expectQueriers(1)
	})
}

// The gap shows only if the bridge behind takes over first, and late.
func TestTakeOverLosesNoStreamBehindAnotherSwitch(t *testing.T) {
	for seed := range uint64(150) {
		n := newNetwork(t, wire.IPv4, seed)
		upstream, between := new(hub), new(hub)
		for _, g := range n.addHost("h1", wire.IGMPv3, upstream, series(n.address("G"), 0, 12)...).groups {
			g.wanted = everySource
		}
		n.addBridge("r5", true, DefaultConfig(), between, new(hub))
		first := n.addBridge("r6", true, DefaultConfig(), upstream, between, new(hub))
		router := n.addRouter("r1", first.hubs[2])
		for _, b := range n.bridges {
			b.start()
		}
		n.run(130 * time.Second)
		router.dead = true
		n.run(245 * time.Second)
		n.keepStreams()
		n.run(10 * time.Second)
	}
}

func TestAnotherStandInTakesOver(t *testing.T) {
	checkInBothFamilies(t, func(t *rapid.T, family wire.Family) {
		n := drawChain(t, family, QuerierMode(rapid.IntRange(0, 1).Draw(t, "mode")), 3)
		startAll(t, n)
		n.run(5 * time.Minute)
		first := n.expectQueriers(1)[0]
		first.halt()
		n.run(5 * time.Minute)
		if first == n.bridges[1] {
			n.expectQueriers(2) // the chain is cut in two
		} else {
			n.expectQueriers(1)
		}
	})
}
