package main

import (
	"encoding/binary"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

var instructions = unix.PerfEventAttr{Type: unix.PERF_TYPE_HARDWARE, Config: unix.PERF_COUNT_HW_INSTRUCTIONS}

// A counter counts an event of perf's for the calling goroutine, in the kernel too.
// It stays at zero where the machine lacks the event, as virtual ones often do.
type counter int

func openCounter(event unix.PerfEventAttr) counter {
	runtime.LockOSThread()
	event.Size = uint32(unsafe.Sizeof(event))
	fd, err := unix.PerfEventOpen(&event, 0, -1, -1, unix.PERF_FLAG_FD_CLOEXEC)
	if err != nil {
		return -1
	}
	return counter(fd)
}

func (c counter) read() uint64 {
	var count [8]byte
	_, _ = unix.Read(int(c), count[:])
	return binary.NativeEndian.Uint64(count[:])
}

func (c counter) close() {
	_ = unix.Close(int(c))
	runtime.UnlockOSThread()
}
