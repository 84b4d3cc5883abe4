package cli

import (
	"path/filepath"
	"runtime"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

// comeFirst lets a report wake the daemon at once, not at the end of a busy process's time slice: since
// Linux 6.12, a thread that asks for a shorter slice preempts. A failure costs only speed.
//
// Real-time priority would do more, but Go's runtime spins on threads that it might then keep from running.
func comeFirst() {
	const slice, nice = 100 * time.Microsecond, -10
	eachThread(func(id int) {
		attr, err := unix.SchedGetAttr(id, 0)
		if err != nil || attr.Policy != unix.SCHED_NORMAL {
			return
		}
		attr.Runtime = uint64(slice)
		_ = unix.SchedSetAttr(id, attr, 0)
		// On a single processor, a flood of reports would then crowd out the forwarding.
		if attr.Nice == 0 && runtime.NumCPU() > 1 {
			attr.Nice = nice
			_ = unix.SchedSetAttr(id, attr, 0)
		}
	})
}

// eachThread is for settings that new threads inherit. One that begins meanwhile
// may inherit the old setting, so the list is read until it has nothing new.
func eachThread(set func(id int)) {
	done := map[string]bool{}
	for more := true; more; {
		more = false
		threads, _ := filepath.Glob("/proc/self/task/*")
		for _, thread := range threads {
			if !done[thread] {
				id, _ := strconv.Atoi(filepath.Base(thread))
				set(id)
				done[thread], more = true, true
			}
		}
	}
}
