package test

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

const failBPFVariable = "SNOOPD_TEST_FAIL_BPF"

// withoutBPF returns a command in which every call of bpf(2) fails, as on a
// kernel that lacks it. The test binary installs the filter and becomes the command.
func withoutBPF(errno syscall.Errno, argv ...string) *exec.Cmd {
	cmd := exec.Command("/proc/self/exe", argv...)
	cmd.Env = append(os.Environ(), fmt.Sprintf("%s=%d", failBPFVariable, errno))
	return cmd
}

func execWithoutBPF(errno string, argv []string) error {
	number, err := strconv.ParseUint(errno, 10, 16)
	if err != nil {
		return err
	}
	filter := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS}, // the number of the system call
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: unix.SYS_BPF, Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ERRNO | uint32(number)},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ALLOW},
	}
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	runtime.LockOSThread() // a filter belongs to its thread
	_, _, failure := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, 0, uintptr(unsafe.Pointer(&program)))
	if failure != 0 {
		return fmt.Errorf("install the seccomp filter: %w", failure)
	}
	return unix.Exec(argv[0], argv, os.Environ())
}
