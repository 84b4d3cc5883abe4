// Package quiet makes system calls that never block, without telling Go's scheduler.
//
// An ordinary call wakes the runtime's monitor thread, which then wakes again every 70 µs or so until
// the process is idle. So all that an idle daemon does again and again goes through this package.
// A call that did block would hold up the garbage collector, and with it every goroutine.
package quiet

import (
	"runtime"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

func result(n, _ uintptr, errno unix.Errno) (int, error) {
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

// Read is for a non-blocking descriptor, or a file that the kernel makes up from memory.
func Read(fd int, to []byte) (int, error) {
	return result(unix.RawSyscall(unix.SYS_READ, uintptr(fd), uintptr(unsafe.Pointer(unsafe.SliceData(to))), uintptr(len(to))))
}

// Write is for a non-blocking descriptor.
func Write(fd int, from []byte) (int, error) {
	return result(unix.RawSyscall(unix.SYS_WRITE, uintptr(fd), uintptr(unsafe.Pointer(unsafe.SliceData(from))), uintptr(len(from))))
}

// Rewind goes back to the start of a file.
func Rewind(fd int) error {
	_, err := result(unix.RawSyscall(unix.SYS_LSEEK, uintptr(fd), 0, unix.SEEK_SET))
	return err
}

// Exists is for a path in /sys or /proc.
func Exists(path string) bool {
	name, err := unix.BytePtrFromString(path)
	if err != nil {
		return false
	}
	here := unix.AT_FDCWD
	_, _, errno := unix.RawSyscall(unix.SYS_FACCESSAT, uintptr(here), uintptr(unsafe.Pointer(name)), unix.F_OK)
	return errno == 0
}

// Ready fills in the events that an epoll descriptor has now, and returns their number.
func Ready(epoll int, events []unix.EpollEvent) (int, error) {
	return result(unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(epoll), uintptr(unsafe.Pointer(unsafe.SliceData(events))), uintptr(len(events)), 0, 0, 0))
}

// SetTimer clears a timerfd, and has it run out once, after a time. With zero it never does.
func SetTimer(fd int, after time.Duration) error {
	setting := unix.ItimerSpec{Value: unix.NsecToTimespec(int64(after))}
	_, err := result(unix.RawSyscall6(unix.SYS_TIMERFD_SETTIME, uintptr(fd), 0, uintptr(unsafe.Pointer(&setting)), 0, 0, 0))
	return err
}

// Monotonic reads CLOCK_MONOTONIC.
func Monotonic() (time.Duration, error) {
	var now unix.Timespec
	_, err := result(unix.RawSyscall(unix.SYS_CLOCK_GETTIME, unix.CLOCK_MONOTONIC, uintptr(unsafe.Pointer(&now)), 0))
	return time.Duration(now.Nano()), err
}

// SetFirst writes the first element of an eBPF array.
func SetFirst[Value any](array int, value *Value) error {
	var pinner runtime.Pinner
	defer pinner.Unpin()
	key := new(uint32)
	pinner.Pin(key)
	pinner.Pin(value)
	request := struct {
		array, _          uint32
		key, value, flags uint64
	}{array: uint32(array), key: uint64(uintptr(unsafe.Pointer(key))), value: uint64(uintptr(unsafe.Pointer(value)))}
	_, err := result(unix.RawSyscall(unix.SYS_BPF, unix.BPF_MAP_UPDATE_ELEM, uintptr(unsafe.Pointer(&request)), unsafe.Sizeof(request)))
	return err
}
