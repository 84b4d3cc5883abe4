package mdb

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestEntriesAreAddedListedAndDeleted(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, f family) {
		b := newBridge(t)
		for _, permanent := range []bool{false, true} {
			e := Entry{Bridge: br0, Port: p1, Group: f.group, Permanent: permanent, Protocol: ProtocolStatic}
			must(t, b.add(e))
			equal(t, b.only(), e)
			if permanent {
				b.shows("bridge", "mdb show", fmt.Sprintf("port p1 grp %v permanent", f.group))
				equal(t, b.only().Expires, 0)
			} else {
				b.shows("bridge", "mdb show", fmt.Sprintf("port p1 grp %v temp", f.group))
				justStarted(t, b.only().Expires, b.settings().MembershipInterval)
			}
			wantError(t, b.add(e), unix.EEXIST)
			must(t, b.remove(e))
			equal(t, b.table(), Table{})
			wantError(t, b.remove(e), unix.EINVAL)
		}
	})
}

func TestBareEntryForwardsInEveryProtocolVersion(t *testing.T) {
	for _, version := range []int{2, 3} {
		t.Run(fmt.Sprint(version), func(t *testing.T) {
			inBothFamilies(t, func(t *testing.T, f family) {
				b := newBridge(t)
				b.change(func(s *Settings) { s.IGMPVersion, s.MLDVersion = version, version-1 })
				must(t, b.add(Entry{Bridge: br0, Port: p1, Group: f.group}))
				b.forwards(f.s1, f.group, p1, p2)
				b.elect(p3, f.query())
				b.forwards(f.s1, f.group, p1)
				b.forwards(f.s1, f.other)
			})
		})
	}
}

func TestSourceListsFilterAndReadBack(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, f family) {
		b := newBridge(t)
		b.needReplace()
		b.elect(p3, f.query())
		e := Entry{Bridge: br0, Port: p1, Group: f.group, Mode: Include, Sources: []netip.Addr{f.s1}, Protocol: ownProtocol}
		derived := func() []Entry {
			return slices.DeleteFunc(b.table().Entries, func(e Entry) bool { return !e.Source.IsValid() })
		}

		must(t, b.add(e))
		equal(t, b.only(), e)
		equal(t, derived(), []Entry{{Bridge: br0, Port: p1, Group: f.group, Source: f.s1, Mode: Include, Protocol: ownProtocol}})
		b.forwards(f.s2, f.group)
		b.forwards(f.s1, f.group, p1)

		e.Mode = Exclude
		must(t, b.replace(e))
		equal(t, b.only(), e)
		equal(t, derived(), []Entry{{Bridge: br0, Port: p1, Group: f.group, Source: f.s1, Mode: Exclude, Protocol: ownProtocol}})
		b.forwards(f.s1, f.group)
		b.forwards(f.s2, f.group, p1)

		e.Sources = nil
		must(t, b.replace(e))
		equal(t, b.only(), e)
		b.forwards(f.s1, f.group, p1)

		for s := f.s1; len(e.Sources) < MaxSources; s = s.Next() {
			e.Sources = append(e.Sources, s)
		}
		must(t, b.replace(e))
		equal(t, b.only(), e)
		must(t, b.remove(e))
		equal(t, b.table().Entries, nil)
	})
}

func TestReplaceRestartsTheTimerAtTheMembershipInterval(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, f family) {
		b := newBridge(t)
		b.needReplace()
		for _, e := range []Entry{
			{Bridge: br0, Port: p1, Group: f.group},
			{Bridge: br0, Port: p1, Group: f.group, Mode: Include, Sources: []netip.Addr{f.s1}},
			{Bridge: br0, Port: p1, Group: f.group, Mode: Exclude, Sources: []netip.Addr{f.s1}},
		} {
			for _, interval := range []time.Duration{time.Hour, 2 * time.Hour, time.Minute} {
				b.change(func(s *Settings) { s.MembershipInterval = interval })
				must(t, b.replace(e))
				justStarted(t, b.only().Expires, interval)
			}
		}
	})
}

func TestOnlyReplaceTakesOverALearnedEntry(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, f family) {
		b := newBridge(t)
		learnedFor := b.settings().MembershipInterval
		b.send(p1, f.report(modeIsExclude))
		b.eventually("the kernel learns", func() bool { return len(b.table().Entries) == 1 })
		b.change(func(s *Settings) { s.MembershipInterval = time.Hour })

		e := Entry{Bridge: br0, Port: p1, Group: f.group}
		wantError(t, b.add(e), unix.EEXIST)
		equal(t, b.only().Protocol, ProtocolKernel)
		if left := b.only().Expires; left > learnedFor+patience {
			t.Errorf("Add restarted the timer: %v left", left)
		}
		if !b.canReplace() {
			wantError(t, b.replace(e), unix.EEXIST)
			return
		}
		must(t, b.replace(e))
		equal(t, b.only().Protocol, ProtocolStatic)
		justStarted(t, b.only().Expires, time.Hour)
	})
}

func TestHostEntryIsWrittenWithoutWhatItCannotHave(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, f family) {
		b := newBridge(t)
		e := Entry{Bridge: br0, Port: br0, Group: f.group, Mode: Include, Sources: []netip.Addr{f.s1}, Permanent: true, Protocol: ownProtocol}
		must(t, b.add(e))
		equal(t, b.only(), Entry{Bridge: br0, Port: br0, Group: f.group})
		interval := b.settings().MembershipInterval

		b.change(func(s *Settings) { s.MembershipInterval = time.Hour })
		wantError(t, b.add(e), unix.EEXIST)
		justStarted(t, b.only().Expires, interval)
		if err := b.replace(e); err == nil {
			justStarted(t, b.only().Expires, time.Hour)
		} else {
			t.Log("this kernel does not replace host entries")
			wantError(t, err, unix.EEXIST)
		}

		var batch Batch
		batch.Delete(e)
		batch.Add(e)
		must(t, b.outcome(&batch))
		justStarted(t, b.only().Expires, time.Hour)
		must(t, b.remove(e))
		equal(t, b.table().Entries, nil)
	})
}

func TestFailureCarriesTheKernelsExplanation(t *testing.T) {
	b := newBridge(t)
	err := b.add(Entry{Bridge: br0, Port: p1, Group: addr("224.0.0.5")})
	wantError(t, err, unix.EINVAL)
	if !strings.Contains(fmt.Sprint(err), "local multicast") {
		t.Errorf("no explanation in %q", err)
	}
	wantError(t, b.add(Entry{Bridge: br0, Port: 999, Group: ipv4.group}), unix.ENODEV)
}

func TestFullTableTurnsSnoopingOff(t *testing.T) {
	b := newBridge(t)
	b.change(func(s *Settings) { s.HashMax = 8 })
	var batch Batch
	for n := range 9 {
		batch.Add(Entry{Bridge: br0, Port: p1, Group: nthGroup(n)})
	}
	wantError(t, b.outcome(&batch), unix.E2BIG)
	equal(t, b.settings().Snooping, false)
}

func TestBadEntryFailsAlone(t *testing.T) {
	b := newBridge(t)
	good := Entry{Bridge: br0, Port: p1, Group: ipv4.group, Protocol: ProtocolStatic}
	for name, spoil := range map[string]func(*Entry){
		"no group":         func(e *Entry) { e.Group = netip.Addr{} },
		"unicast group":    func(e *Entry) { e.Group = ipv4.s1 },
		"mapped group":     func(e *Entry) { e.Group = addr("::ffff:239.1.1.1") },
		"source entry":     func(e *Entry) { e.Source, e.Sources = ipv4.s1, []netip.Addr{ipv4.s2} },
		"unknown mode":     func(e *Entry) { e.Mode = 7 },
		"empty include":    func(e *Entry) { e.Mode = Include },
		"other family":     func(e *Entry) { e.Sources = []netip.Addr{ipv6.s1} },
		"zero source":      func(e *Entry) { e.Sources = []netip.Addr{{}} },
		"too many sources": func(e *Entry) { e.Sources = slices.Repeat([]netip.Addr{ipv4.s1}, 10000) },
		"VLAN too high":    func(e *Entry) { e.VLAN = 4095 },
	} {
		bad := good
		spoil(&bad)
		var batch Batch
		batch.Add(good)
		batch.Replace(bad)
		batch.Delete(good)
		failures := b.commit(&batch)
		if len(failures) != 1 || failures[0].Op != OpReplace || !errors.Is(failures[0].Err, unix.EINVAL) {
			t.Fatalf("%s: got %v", name, failures)
		}
		equal(t, failures[0].Entry, bad)
	}
}

func TestDeletingASourceEntrySparesTheGroup(t *testing.T) {
	b := newBridge(t)
	e := Entry{Bridge: br0, Port: p1, Group: ipv4.group}
	must(t, b.add(e))
	e.Source = ipv4.s1
	wantError(t, b.remove(e), unix.EINVAL)
	equal(t, b.only().Group, e.Group)
}

func TestRandomBatchFailsWhereAModelDoes(t *testing.T) {
	b := newBridge(t)
	random := rand.New(rand.NewPCG(1, 2))
	withSources := b.canReplace()
	present := map[netip.Addr]bool{}
	var batch Batch
	for range 5 {
		var want []Failure
		for range 1000 {
			e := Entry{Bridge: br0, Port: p1, Group: nthGroup(random.IntN(50))}
			for s := ipv4.s1; withSources && random.IntN(3) > 0 && len(e.Sources) < MaxSources; s = s.Next() {
				e.Sources = append(e.Sources, s)
			}
			switch n := random.IntN(201); {
			case n == 200:
				e.Group = ipv4.s1
				batch.Add(e)
				want = append(want, Failure{OpAdd, e, unix.EINVAL})
			case n < 100:
				if batch.Add(e); present[e.Group] {
					want = append(want, Failure{OpAdd, e, unix.EEXIST})
				}
				present[e.Group] = true
			default:
				if batch.Delete(e); !present[e.Group] {
					want = append(want, Failure{OpDelete, e, unix.EINVAL})
				}
				present[e.Group] = false
			}
		}
		equal(t, batch.Len(), 1000)
		got := b.commit(&batch)
		equal(t, batch.Len(), 0)
		for i := range got {
			got[i].Err = errors.Unwrap(got[i].Err)
		}
		equal(t, got, want)
	}
}

func TestHugeBatchReportsEveryFailure(t *testing.T) {
	b := newBridge(t)
	size := 1_000_000
	if testing.Short() {
		size = 20_000
	}
	b.change(func(s *Settings) { s.Snooping = false })
	var batch Batch
	for n := range size {
		batch.Add(Entry{Bridge: br0, Port: p1, Group: nthGroup(n)})
	}
	failures := b.commit(&batch)
	equal(t, len(failures), size)
	for n, f := range failures {
		if f.Entry.Group != nthGroup(n) || !errors.Is(f.Err, unix.EINVAL) {
			t.Fatalf("failure %d is %v", n, f)
		}
	}
	if cap(batch.ops) > maxKept {
		t.Errorf("the empty batch keeps room for %d operations", cap(batch.ops))
	}
}

func TestReusedBatchDoesNotAllocate(t *testing.T) {
	b := newBridge(t)
	e := Entry{Bridge: br0, Port: p1, Group: ipv6.group}
	if b.canReplace() {
		e.Sources = []netip.Addr{ipv6.s1, ipv6.s2}
	}
	var batch Batch
	equal(t, testing.AllocsPerRun(20, func() {
		for range 100 {
			batch.Add(e)
			batch.Delete(e)
		}
		batch.SetRouter(br0, p1, 0, RouterTemporary)
		if failures, err := b.Commit(&batch); err != nil || failures != nil {
			t.Fatal(failures, err)
		}
	}), 0)
}

func TestClosedConnRefusesWork(t *testing.T) {
	c, err := Open()
	must(t, err)
	must(t, c.Close())
	var batch Batch
	batch.Delete(Entry{Group: ipv4.group})
	_, err = c.Commit(&batch)
	wantError(t, err, os.ErrClosed)
	_, err = c.Dump(br0)
	wantError(t, err, os.ErrClosed)
	wantError(t, c.Close(), os.ErrClosed)
}

func TestWritingWithoutPrivilegeNamesTheCapability(t *testing.T) {
	b := newBridge(t)
	// Capabilities belong to the thread, which ends with the test.
	var none [2]unix.CapUserData
	must(t, unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &none[0]))
	_, probeErr := b.CanReplace(br0)
	for _, err := range []error{probeErr, b.add(Entry{Bridge: br0, Port: p1, Group: ipv4.group})} {
		if !errors.Is(err, unix.EPERM) || !strings.Contains(err.Error(), "CAP_NET_ADMIN") {
			t.Errorf("got %v", err)
		}
	}
	equal(t, b.table(), Table{})
	must(t, b.watch(ownProtocol).Close())
}

func TestProbeAgreesWithTheKernelInEveryState(t *testing.T) {
	b := newBridge(t)
	e := Entry{Bridge: br0, Port: p1, Group: ipv4.group}
	must(t, b.add(e))
	want := b.replace(e) == nil
	e.Port, e.Sources, e.Protocol = p2, []netip.Addr{ipv4.s1}, ownProtocol
	equal(t, b.add(e) == nil, want)

	before := b.table()
	equal(t, b.canReplace(), want)
	equal(t, b.table(), before)
	b.change(func(s *Settings) { s.Snooping = false })
	equal(t, b.canReplace(), want)
	b.run("ip", "link set br0 down")
	equal(t, b.canReplace(), want)

	for _, index := range []int{0, p1, 999} {
		if _, err := b.CanReplace(index); err == nil {
			t.Errorf("probing device %d succeeded", index)
		}
	}
}

func BenchmarkCommit(b *testing.B) {
	for _, size := range []int{1, 1000} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			bridge := newBridge(b)
			var batch Batch
			b.ReportAllocs()
			for round := 0; b.Loop(); round++ {
				for n := range size {
					if e := (Entry{Bridge: br0, Port: p1, Group: nthGroup(n)}); round%2 == 0 {
						batch.Add(e)
					} else {
						batch.Delete(e)
					}
				}
				if failures, err := bridge.Commit(&batch); err != nil || failures != nil {
					b.Fatal(failures, err)
				}
			}
			b.ReportMetric(float64(b.N*size)/b.Elapsed().Seconds(), "entries/s")
		})
	}
}
