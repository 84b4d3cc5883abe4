package bpf

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// tcx attaches through TCX (Linux 6.6). It makes no links, as those would end
// with the process. It calls the kernel itself: the library's link package
// cannot detach by position, and would add 80 kB to the binary.
type tcx struct{}

func haveTCX() bool {
	const loopback = 1
	_, err := queryTCX(loopback, ingress)
	return err == nil
}

func (d direction) attachType() ebpf.AttachType {
	if d == egress {
		return ebpf.AttachTCXEgress
	}
	return ebpf.AttachTCXIngress
}

// maxChain is the kernel's BPF_MPROG_MAX.
const maxChain = 64

// chain is the programs on one side of a device, in the order in which they run.
type chain struct {
	ids      []ebpf.ProgramID
	revision uint64
}

func queryTCX(ifindex int, d direction) (chain, error) {
	ids := make([]ebpf.ProgramID, maxChain)
	// The request holds the address as a number, which the runtime does not follow.
	var pinner runtime.Pinner
	pinner.Pin(&ids[0])
	defer pinner.Unpin()

	request := queryRequest{
		ifindex: uint32(ifindex), attachType: uint32(d.attachType()),
		ids: uint64(uintptr(unsafe.Pointer(&ids[0]))), count: maxChain,
	}
	if err := command(unix.BPF_PROG_QUERY, &request); err != nil {
		return chain{}, fmt.Errorf("list programs: %w", err)
	}
	return chain{ids[:request.count], request.revision}, nil
}

func (t tcx) attach(ifindex int, h hook, replace matcher) error {
	err := command(unix.BPF_PROG_ATTACH, &attachRequest{
		ifindex:    uint32(ifindex),
		programFD:  uint32(h.program.FD()),
		attachType: uint32(h.direction.attachType()),
		flags:      unix.BPF_F_BEFORE, // with no relative, the first
	})
	runtime.KeepAlive(h.program)
	if err != nil && !errors.Is(err, unix.EEXIST) {
		return err
	}
	return t.detach(ifindex, h.direction, func(id uint32, name string) bool {
		return id != h.id && replace(id, name)
	})
}

func (tcx) attached(ifindex int, h hook) (bool, error) {
	found, err := queryTCX(ifindex, h.direction)
	return slices.Contains(found.ids, ebpf.ProgramID(h.id)), err
}

// detach goes by position, because a program can be named only by a descriptor,
// and opening one from an ID takes CAP_SYS_ADMIN. The revision makes the kernel
// refuse if the positions have changed.
func (tcx) detach(ifindex int, d direction, match matcher) error {
	for {
		attached, err := queryTCX(ifindex, d)
		if err != nil {
			return err
		}
		i := slices.IndexFunc(attached.ids, func(id ebpf.ProgramID) bool { return match(uint32(id), programName(id)) })
		if i < 0 {
			return nil
		}
		request := attachRequest{
			ifindex:    uint32(ifindex),
			attachType: uint32(d.attachType()),
			flags:      unix.BPF_F_BEFORE, // with no relative, the first
			revision:   attached.revision,
		}
		if i > 0 {
			request.flags = unix.BPF_F_AFTER | unix.BPF_F_ID
			request.relativeID = uint32(attached.ids[i-1])
		}
		if err := command(unix.BPF_PROG_DETACH, &request); err != nil && !errors.Is(err, unix.ESTALE) {
			return err
		}
	}
}

func programName(id ebpf.ProgramID) string {
	program, err := ebpf.NewProgramFromID(id)
	if err != nil {
		return ""
	}
	defer func() { _ = program.Close() }()

	info, err := program.Info()
	if err != nil {
		return ""
	}
	return info.Name
}

// attachRequest is union bpf_attr for BPF_PROG_ATTACH and BPF_PROG_DETACH.
type attachRequest struct {
	ifindex    uint32
	programFD  uint32
	attachType uint32
	flags      uint32
	_          uint32 // replace_bpf_fd
	relativeID uint32
	revision   uint64
}

// queryRequest is union bpf_attr for BPF_PROG_QUERY.
type queryRequest struct {
	ifindex    uint32
	attachType uint32
	_          [2]uint32 // query_flags, attach_flags
	ids        uint64
	count      uint32
	_          uint32
	_          [3]uint64 // prog_attach_flags, link_ids, link_attach_flags
	revision   uint64
}

func command[R attachRequest | queryRequest](number uintptr, request *R) error {
	_, _, errno := unix.Syscall(unix.SYS_BPF, number, uintptr(unsafe.Pointer(request)), unsafe.Sizeof(*request))
	if errno != 0 {
		return errno
	}
	return nil
}
