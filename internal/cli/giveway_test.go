package cli

import (
	"os"
	"os/exec"
	"runtime"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// Root in a container has CAP_SYS_NICE, but not where the scheduler looks for it.
func TestACommandInAUserNamespaceIsNotLeftIdle(t *testing.T) {
	again := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^TestACommandGivesWayOnlyWhileItWorks$")
	again.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: syscall.CLONE_NEWUSER, UidMappings: []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}},
	}
	output, err := again.CombinedOutput()
	if again.Process == nil {
		t.Skip("cannot make a user namespace:", err)
	}
	if err != nil {
		t.Errorf("%v: %s", err, output)
	}
}

func TestACommandGivesWayOnlyWhileItWorks(t *testing.T) {
	state := func() [3]int {
		attributes, err := unix.SchedGetAttr(os.Getpid(), 0)
		if err != nil {
			t.Fatal(err)
		}
		return [3]int{int(attributes.Policy), runtime.GOMAXPROCS(0), int(attributes.Nice)}
	}
	before := state()
	if mayStepBack() {
		undo := stepBack()
		if got := state(); got != [3]int{unix.SCHED_IDLE, 1, before[2]} {
			t.Errorf("policy, processors and nice value are %v after stepping back", got)
		}
		undo()
	}
	giveWay()
	givingWay.Lock()
	defer givingWay.Unlock()
	if got := state(); got != before {
		t.Errorf("policy, processors and nice value are %v at rest, want %v", got, before)
	}
}
