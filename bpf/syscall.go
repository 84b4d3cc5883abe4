package bpf

import (
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

// bpfCall runs a command of bpf(2). The request is the start of its part of union bpf_attr.
func bpfCall[Request any](command uintptr, request *Request) error {
	if _, _, errno := unix.Syscall(unix.SYS_BPF, command, uintptr(unsafe.Pointer(request)), unsafe.Sizeof(*request)); errno != 0 {
		return errno
	}
	return nil
}

// addressOf returns a pointer as requests hold it, in 64 bits on every processor.
func addressOf[T any](pinner *runtime.Pinner, p *T) uint64 {
	pinner.Pin(p)
	return uint64(uintptr(unsafe.Pointer(p)))
}
