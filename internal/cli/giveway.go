package cli

import (
	"runtime"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// While it gives way, the process has to get leastShare of a processor in each shareInterval.
const shareInterval, leastShare = 500 * time.Millisecond, 0.1

var givingWay sync.Mutex

// giveWay lets a command that has a large table to go through use only the time that nothing else wants, on
// one processor. Otherwise the kernel makes the daemon, and so a join, wait for the end of the command's
// time slice. It lasts until the work is done, or until a busy box would starve it.
func giveWay() {
	if !givingWay.TryLock() {
		return
	}
	if !mayStepBack() {
		givingWay.Unlock()
		return
	}
	undo := stepBack()
	go func() {
		defer givingWay.Unlock()
		for share := 1.0; share >= leastShare; {
			start, used := time.Now(), processorTime()
			time.Sleep(shareInterval)
			share = float64(processorTime()-used) / float64(time.Since(start))
		}
		undo()
	}()
}

func stepBack() (undo func()) {
	processors := runtime.GOMAXPROCS(1)
	setPolicy(unix.SCHED_IDLE)
	return func() {
		setPolicy(unix.SCHED_NORMAL)
		runtime.GOMAXPROCS(processors)
	}
}

// mayStepBack respects a policy or a high priority that the user chose. Coming back from SCHED_IDLE takes the right
// to lower the nice value. That is tried out, since CAP_SYS_NICE in a user namespace does not give it.
func mayStepBack() bool {
	thread := unix.Getpid()
	before, err := unix.SchedGetAttr(thread, 0)
	if err != nil || before.Policy != unix.SCHED_NORMAL || before.Nice < 0 {
		return false
	}
	setNice := func(nice int32) bool { return unix.Setpriority(unix.PRIO_PROCESS, thread, int(nice)) == nil }
	return setNice(before.Nice-1) && setNice(before.Nice)
}

func setPolicy(policy uintptr) {
	eachThread(func(id int) {
		var priority int32
		_, _, _ = unix.RawSyscall(unix.SYS_SCHED_SETSCHEDULER, uintptr(id), policy, uintptr(unsafe.Pointer(&priority)))
	})
}

func processorTime() time.Duration {
	var used unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &used) // without it, the process seems starved
	return time.Duration(used.Nano())
}
