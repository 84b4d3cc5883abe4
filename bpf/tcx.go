package bpf

import (
	"errors"
	"slices"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// tcx attaches through TCX (Linux 6.6). It makes no links, as those would end
// with the process.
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

func queryTCX(ifindex int, d direction) (*link.QueryResult, error) {
	return link.QueryPrograms(link.QueryOptions{Target: ifindex, Attach: d.attachType()})
}

func (t tcx) attach(ifindex int, h hook, replace matcher) error {
	err := link.RawAttachProgram(link.RawAttachProgramOptions{
		Target:  ifindex,
		Program: h.program,
		Attach:  h.direction.attachType(),
		Anchor:  link.Head(),
	})
	if err != nil && !errors.Is(err, unix.EEXIST) {
		return err
	}
	return t.detach(ifindex, h.direction, func(id uint32, name string) bool {
		return id != h.id && replace(id, name)
	})
}

// detach goes by position, because a program can be named only by a descriptor,
// and opening one from an ID takes CAP_SYS_ADMIN. The revision makes the kernel
// refuse if the positions have changed.
func (tcx) detach(ifindex int, d direction, match matcher) error {
	for {
		chain, err := queryTCX(ifindex, d)
		if err != nil {
			return err
		}
		i := slices.IndexFunc(chain.Programs, func(p link.AttachedProgram) bool {
			return match(uint32(p.ID), programName(p.ID))
		})
		if i < 0 {
			return nil
		}
		request := detachRequest{
			ifindex:    uint32(ifindex),
			attachType: uint32(d.attachType()),
			flags:      unix.BPF_F_BEFORE, // with no relative, the first
			revision:   chain.Revision,
		}
		if i > 0 {
			request.flags = unix.BPF_F_AFTER | unix.BPF_F_ID
			request.relativeID = uint32(chain.Programs[i-1].ID)
		}
		if err := request.send(); err != nil && !errors.Is(err, unix.ESTALE) {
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

// detachRequest is union bpf_attr for BPF_PROG_DETACH, which the library will
// not send without a program.
type detachRequest struct {
	ifindex    uint32
	_          uint32 // attach_bpf_fd
	attachType uint32
	flags      uint32
	_          uint32 // replace_bpf_fd
	relativeID uint32
	revision   uint64
}

func (r *detachRequest) send() error {
	_, _, errno := unix.Syscall(unix.SYS_BPF, unix.BPF_PROG_DETACH, uintptr(unsafe.Pointer(r)), unsafe.Sizeof(*r))
	if errno != 0 {
		return errno
	}
	return nil
}
