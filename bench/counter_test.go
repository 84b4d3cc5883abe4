package main

import (
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

// Every machine can count page faults, and a test can cause a known number.
var pageFaults = unix.PerfEventAttr{Type: unix.PERF_TYPE_SOFTWARE, Config: unix.PERF_COUNT_SW_PAGE_FAULTS}

// faulting is a flow whose packets each take some page faults in the kernel, by side.
func faulting(t *testing.T, faults [2]int) flow {
	must := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	sides := 0
	return func(*rig) (func() int, func(int)) {
		const packets = 2
		size := os.Getpagesize()
		pages, err := unix.Mmap(-1, 0, packets*faults[sides%2]*size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
		must(err)
		t.Cleanup(func() { _ = unix.Munmap(pages) })
		_ = unix.Madvise(pages, unix.MADV_NOHUGEPAGE) // a kernel that refuses has none
		sides++
		return func() int {
			must(unix.Madvise(pages, unix.MADV_DONTNEED))
			for at := 0; at < len(pages); at += size {
				_, err := unix.Getcwd(pages[at:]) // any call will do that writes there
				must(err)
			}
			return packets
		}, func(int) {}
	}
}

func TestARateComesWithTheEventsOfEachPacket(t *testing.T) {
	probe := openCounter(pageFaults)
	if probe.close(); probe < 0 {
		t.Skip("needs root, and a kernel with perf events")
	}
	faults := [2]int{kernel: 20, snoopd: 50}
	b := &bench{scale: scale{rounds: 1}, event: pageFaults}
	rows := b.compareRates("rate", perSecond, make([]*rig, 4), faulting(t, faults))
	if len(rows) != 2 {
		t.Fatalf("got the rows %v, want the rate and the events", rows)
	}
	for side, pairs := range rows[1].sides {
		// The runtime takes a few faults of its own.
		if want := float64(faults[side]); len(pairs) != 2 || pairs.quantile(0) < want || pairs.quantile(1) > 1.5*want {
			t.Errorf("side %d has %v for each packet, want %v in both pairs", side, pairs, want)
		}
	}
}

func TestARateComesAloneWhereTheMachineLacksTheEvent(t *testing.T) {
	b := &bench{scale: scale{rounds: 1}, event: unix.PerfEventAttr{Type: unix.PERF_TYPE_SOFTWARE, Config: 1 << 20}}
	if rows := b.compareRates("rate", perSecond, make([]*rig, 2), faulting(t, [2]int{1, 1})); len(rows) != 1 {
		t.Errorf("got the rows %v, want only the rate", rows)
	}
}
