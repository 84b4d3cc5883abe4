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
	if !mayStepBack() || !givingWay.TryLock() {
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
		setPolicy(unix.SCHED_NORMAL) // for a thread that began meanwhile
		runtime.GOMAXPROCS(processors)
	}
}

// mayStepBack respects a policy that the user chose. Coming back from SCHED_IDLE takes CAP_SYS_NICE.
func mayStepBack() bool {
	policy, _, _ := unix.RawSyscall(unix.SYS_SCHED_GETSCHEDULER, 0, 0, 0)
	var capabilities [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &capabilities[0])
	return policy == unix.SCHED_NORMAL && err == nil && capabilities[0].Effective&(1<<unix.CAP_SYS_NICE) != 0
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
