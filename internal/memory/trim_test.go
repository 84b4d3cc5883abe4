package memory

import (
	"bytes"
	"runtime"
	"sync"
	"testing"
	"time"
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
