package memory

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

func TestGarbageIsGivenBackOnceTheLoopIsCalm(t *testing.T) {
	const garbage = 32 << 20
	var jobs sync.WaitGroup
	trimmer, now := NewTrimmer(Loop{Go: jobs.Go, Wake: func() {}}, nil), time.Now()
	defer trimmer.Close()
	jobs.Wait()
	turns := func(count int) (heap int) {
		now = now.Add(window)
		for range count {
			trimmer.Turn(now)
		}
		jobs.Wait()
		return trimmer.resident().heap
	}
	if turns(calmTurns+1) == 0 {
		t.Skip("needs /proc/self/statm")
	}
	runtime.KeepAlive(bytes.Repeat([]byte{1}, garbage))
	full := trimmer.resident().heap
	if heap := min(turns(calmTurns+1), turns(1)); heap < full-garbage/2 {
		t.Errorf("the heap went from %d to %d bytes during a burst, or just after it", full, heap)
	}
	if heap := turns(1); heap > full-garbage/2 {
		t.Errorf("the heap went only from %d to %d bytes", full, heap)
	}
}

func TestEachCollectionWakesTheLoop(t *testing.T) {
	woken := make(chan struct{}, 1)
	wake := func() {
		select {
		case woken <- struct{}{}:
		default:
		}
	}
	defer NewTrimmer(Loop{Go: func(job func()) { job() }, Wake: wake}, nil).Close()
	for wakes, collections := 0, 0; wakes < 3; collections++ {
		if collections == 1000 {
			t.Fatalf("%d collections woke it %d times", collections, wakes)
		}
		runtime.GC()
		select {
		case <-woken:
			wakes++
		default:
		}
	}
}

func TestPagesThatCannotBeUnmappedAreNotTriedAtEachTurn(t *testing.T) {
	// A cold page that is not a file's loses its content, which shows each attempt.
	page, err := unix.Mmap(-1, 0, os.Getpagesize(), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = unix.Munmap(page) }()
	statm, err := os.Create(filepath.Join(t.TempDir(), "statm"))
	if err != nil {
		t.Fatal(err)
	}
	defer statm.Close()
	start := uintptr(unsafe.Pointer(&page[0]))
	trimmer := Trimmer{statm: int(statm.Fd()), binary: binary{cold: []span{{start, start + uintptr(len(page))}}, warm: 4 << 20}}

	// The C library adds 2 MiB to a binary that is linked to it.
	for turn, c := range []struct {
		mebibytes int
		unmaps    bool
	}{{4, false}, {6, true}, {6, false}, {7, true}, {5, false}, {6, true}} {
		pages := c.mebibytes << 20 / len(page)
		if _, err := statm.WriteAt(fmt.Appendf(nil, "0 %d %d ", pages, pages), 0); err != nil {
			t.Fatal(err)
		}
		page[0] = 1
		if trimmer.Turn(time.Unix(int64(turn), 0)); (page[0] == 0) != c.unmaps {
			t.Errorf("turn %d, with %d MiB resident: unmapped is %t", turn, c.mebibytes, !c.unmaps)
		}
	}
}
