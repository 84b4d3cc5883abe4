package cli

import (
	"runtime"
	"sync"
	"testing"

	"golang.org/x/sys/unix"
)

// occupyThreads returns the ids of so many threads, which do nothing else until the test ends.
func occupyThreads(t *testing.T, count int) (ids []int) {
	var occupied sync.WaitGroup
	t.Cleanup(occupied.Wait)
	started := make(chan int)
	for range count {
		occupied.Go(func() {
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			started <- unix.Gettid()
			<-t.Context().Done()
		})
		ids = append(ids, <-started)
	}
	return ids
}

func TestASettingReachesThreadsThatBeginWhileItIsMade(t *testing.T) {
	var late []int
	times := map[int]int{}
	eachThread(func(id int) {
		if times[id]++; late == nil {
			existing, _ := runtime.ThreadCreateProfile(nil)
			late = occupyThreads(t, existing+1)
		}
	})
	if len(late) == 0 {
		t.Fatal("no thread was found")
	}
	for _, id := range late {
		if times[id] != 1 {
			t.Errorf("thread %d was set %d times", id, times[id])
		}
	}
}
