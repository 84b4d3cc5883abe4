package cli

import (
	"os"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"
)

func TestACommandGivesWayOnlyWhileItWorks(t *testing.T) {
	state := func() [2]int {
		attributes, err := unix.SchedGetAttr(os.Getpid(), 0)
		if err != nil {
			t.Fatal(err)
		}
		return [2]int{int(attributes.Policy), runtime.GOMAXPROCS(0)}
	}
	before := state()
	if mayStepBack() {
		undo := stepBack()
		if got := state(); got != [2]int{unix.SCHED_IDLE, 1} {
			t.Errorf("policy and processors are %v after stepping back", got)
		}
		undo()
	}
	giveWay()
	givingWay.Lock()
	defer givingWay.Unlock()
	if got := state(); got != before {
		t.Errorf("policy and processors are %v at rest, want %v", got, before)
	}
}
