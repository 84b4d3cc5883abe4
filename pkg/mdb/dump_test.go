package mdb

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func (b *testBridge) fill(size int) {
	b.tb.Helper()
	b.change(func(s *Settings) { s.HashMax = 2 * size })
	// An entry that comes during a dump has another listed twice.
	b.eventually("the box has joined All-Snoopers", func() bool { return strings.Contains(b.run("bridge", "mdb show"), "ff02::6a") })
	var batch Batch
	for n := range size {
		batch.Add(Entry{Bridge: br0, Port: p1, Group: nthGroup(n), Permanent: true})
	}
	must(b.tb, b.outcome(&batch))
}

func TestDumpSpansManyMessages(t *testing.T) {
	b := newBridge(t)
	const size = 5000
	b.fill(size)
	entries := b.table().Entries
	groups := map[netip.Addr]bool{}
	for _, e := range entries {
		groups[e.Group] = true
	}
	equal(t, len(entries), size)
	equal(t, len(groups), size)
}

func TestScanPassesALargeTableOnInParts(t *testing.T) {
	b := newBridge(t)
	const size = 5000
	b.fill(size)
	var total, largest int
	_, err := b.Scan(br0, func(part []Entry) {
		largest = max(largest, len(part))
		for _, e := range part {
			if e.Port == p1 {
				total++
			}
		}
	})
	must(t, err)
	if total != size || largest > 1000 {
		t.Errorf("got %d of %d entries, up to %d at a time", total, size, largest)
	}
}

func TestLookupFindsOneGroupAmongMany(t *testing.T) {
	b := newBridge(t)
	b.fill(100)
	entries, err := b.Lookup(br0, 0, nthGroup(7))
	if errors.Is(err, unix.EOPNOTSUPP) {
		t.Skip("needs Linux 6.7")
	}
	if err != nil || len(entries) != 1 || entries[0].Group != nthGroup(7) || entries[0].Port != p1 {
		t.Errorf("got %v, %v", entries, err)
	}
	if entries, err = b.Lookup(br0, 0, nthGroup(100)); err != nil || len(entries) > 0 {
		t.Errorf("for a missing group got %v, %v", entries, err)
	}
}

func TestDumpSkipsMACGroupsAndOtherBridges(t *testing.T) {
	b := newBridge(t)
	b.run("ip", "link add br1 up type bridge", "link set p3 master br1")
	b.run("bridge",
		"mdb add dev br0 port p1 grp 01:00:00:00:00:07 permanent",
		"mdb add dev br0 port p2 grp 239.1.1.1 permanent",
		"mdb add dev br1 port p3 grp 239.1.1.2 permanent",
		"link set dev p3 mcast_router 2")
	equal(t, b.table(), Table{Entries: []Entry{{Bridge: br0, Port: p2, Group: ipv4.group, Permanent: true, Protocol: ProtocolStatic}}})
}

func TestLearnedExcludeEntryListsOnlyBlockedSources(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, f family) {
		b := newBridge(t)
		b.send(p1, f.report(modeIsExclude, f.s1))
		b.send(p1, f.report(allowNewSources, f.s2))
		b.eventually("the kernel learns both sources", func() bool { return len(b.table().Entries) == 3 })
		equal(t, b.only(), Entry{Bridge: br0, Port: p1, Group: f.group, Sources: []netip.Addr{f.s1}, Protocol: ProtocolKernel})
	})
}

func TestReadingWhatIsNoBridgeFails(t *testing.T) {
	b := newBridge(t)
	for index, want := range map[int]error{p1: errNotBridge, 1: errNotBridge, 999: unix.ENODEV} {
		_, err := b.Dump(index)
		wantError(t, err, want)
		_, err = b.Settings(index)
		wantError(t, err, want)
		_, err = b.VLANSettings(index)
		wantError(t, err, want)
		_, err = b.Queriers(index)
		wantError(t, err, want)
		wantError(t, b.JoinVLAN(index, 1), want)
		wantError(t, b.LeaveVLAN(index, 1), want)
	}
}

func TestRouterPortGetsUnregisteredGroups(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, f family) {
		b := newBridge(t)
		b.elect(p3, f.query())
		for _, mode := range []RouterMode{RouterPermanent, RouterAuto, RouterTemporary, RouterDisabled} {
			must(t, b.setRouter(p1, 0, mode))
			b.shows("bridge", "link show dev p1", fmt.Sprint("mcast_router ", mode))
			if mode >= RouterPermanent {
				b.forwards(f.s1, f.group, p1)
			} else {
				b.forwards(f.s1, f.group)
			}
		}
		equal(t, b.table().Routers, []Router{{Bridge: br0, Port: p3, IPv4: f == ipv4, IPv6: f == ipv6}})
	})
}

func TestTemporaryRouterIsRefreshedAndExpires(t *testing.T) {
	b := newBridge(t)
	for _, interval := range []time.Duration{time.Minute, time.Hour} {
		b.change(func(s *Settings) { s.QuerierInterval = interval })
		must(t, b.setRouter(p1, 0, RouterTemporary))
		routers := b.table().Routers
		equal(t, routers, []Router{{Bridge: br0, Port: p1, IPv4: true, IPv6: true}})
		justStarted(t, routers[0].Expires, interval)
	}
	b.change(func(s *Settings) { s.QuerierInterval = tick })
	must(t, b.setRouter(p1, 0, RouterTemporary))
	b.eventually("the router port expires", func() bool { return len(b.table().Routers) == 0 })
	b.shows("bridge", "link show dev p1", "mcast_router 1")
}

func TestTemporaryRouterWrittenTooEarlyNeedsAutoFirst(t *testing.T) {
	b := newBridge(t)
	b.run("bridge", "link set dev p1 state 0")
	must(t, b.setRouter(p1, 0, RouterTemporary))
	b.run("bridge", "link set dev p1 state 3")
	must(t, b.setRouter(p1, 0, RouterTemporary))
	equal(t, b.table().Routers, nil)

	must(t, b.setRouter(p1, 0, RouterAuto))
	must(t, b.setRouter(p1, 0, RouterTemporary))
	equal(t, len(b.table().Routers), 1)
}

func TestRouterMarkedBeforeSnoopingStartsHolds(t *testing.T) {
	b := newBridge(t)
	b.change(func(s *Settings) { s.Snooping = false })
	must(t, b.setRouter(p1, 0, RouterTemporary))
	must(t, b.setRouter(p2, 0, RouterPermanent))
	b.change(func(s *Settings) { s.Snooping = true })
	equal(t, len(b.table().Routers), 2)
}

func TestBridgeDeviceTakesEveryRouterModeButTemporary(t *testing.T) {
	b := newBridge(t)
	must(t, b.setRouter(p1, 0, RouterPermanent))
	for mode, listed := range map[RouterMode]int{RouterPermanent: 1, RouterAuto: 1, RouterDisabled: 0} {
		must(t, b.setRouter(br0, 0, mode))
		b.shows("ip", "link show br0", fmt.Sprint("mcast_router ", mode))
		equal(t, len(b.table().Routers), listed)
	}
	var batch Batch
	batch.SetRouter(br0, br0, 0, RouterTemporary)
	failures := b.commit(&batch)
	if len(failures) != 1 || failures[0].Op != OpSetRouter {
		t.Fatalf("got %v", failures)
	}
	equal(t, failures[0].Entry, Entry{Bridge: br0, Port: br0})
	wantError(t, failures[0].Err, unix.EINVAL)
}

func TestDumpSurvivesMoreRoutersThanTheKernelCanList(t *testing.T) {
	if testing.Short() {
		t.Skip("makes 900 ports")
	}
	b := newBridge(t)
	const first, count = 1000, 900
	var script []string
	for n := first; n < first+count; n += 2 {
		script = append(script,
			fmt.Sprintf("link add v%d index %[1]d master br0 type veth peer name v%d index %[2]d", n, n+1),
			fmt.Sprintf("link set v%d master br0", n+1))
	}
	b.run("ip", script...)
	setAll := func(mode RouterMode) {
		var batch Batch
		for n := range count {
			batch.SetRouter(br0, first+n, 0, mode)
		}
		must(t, b.outcome(&batch))
	}
	e := Entry{Bridge: br0, Port: p1, Group: ipv4.group}
	setAll(RouterPermanent)
	for range 2 {
		_, err := b.Dump(br0)
		wantError(t, err, ErrTooManyRouters)
		must(t, b.add(e))
		must(t, b.remove(e))
	}
	setAll(RouterAuto)
	must(t, b.add(e))
	equal(t, b.only().Group, e.Group)
}

func BenchmarkDump(b *testing.B) {
	for _, size := range []int{1000, 100_000} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			bridge := newBridge(b)
			bridge.fill(size)
			b.ReportAllocs()
			for b.Loop() {
				equal(b, len(bridge.table().Entries), size)
			}
		})
	}
}
