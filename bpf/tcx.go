package bpf

import (
	"errors"
	"slices"
	"sync"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// tcx attaches through TCX (Linux 6.6). It makes no bpf_link, as that would end with the process.
type tcx struct{}

// tcxChanges queues the changes here and not in the kernel, which holds its one network lock
// through a grace period for each. Every other request would wait behind them all.
var tcxChanges sync.Mutex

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

// chain is the programs on one side of a device, in the order in which they run.
type chain struct {
	ids      []ebpf.ProgramID
	revision uint64
}

func queryTCX(ifindex int, d direction) (chain, error) {
	result, err := link.QueryPrograms(link.QueryOptions{Target: ifindex, Attach: d.attachType()})
	if err != nil {
		return chain{}, err
	}
	found := chain{revision: result.Revision}
	for _, program := range result.Programs {
		found.ids = append(found.ids, program.ID)
	}
	return found, nil
}

func (t tcx) attach(ifindex int, h hook, replace matcher) error {
	tcxChanges.Lock() // to the end, so that both programs run as briefly as can be
	defer tcxChanges.Unlock()
	err := link.RawAttachProgram(link.RawAttachProgramOptions{
		Target: ifindex, Program: h.program, Attach: h.direction.attachType(), Anchor: link.Head(),
	})
	if err != nil && !errors.Is(err, unix.EEXIST) {
		return err
	}
	return t.remove(ifindex, h.direction, func(id uint32, name string) bool {
		return id != h.id && replace(id, name)
	})
}

func (tcx) list(ifindex int, d direction) (ids []uint32, err error) {
	found, err := queryTCX(ifindex, d)
	for _, id := range found.ids {
		ids = append(ids, uint32(id))
	}
	return ids, err
}

func (t tcx) detach(ifindex int, d direction, match matcher) error {
	tcxChanges.Lock()
	defer tcxChanges.Unlock()
	return t.remove(ifindex, d, match)
}

// remove goes by position, because a program can be named only by a descriptor,
// and opening one from an ID takes CAP_SYS_ADMIN. The revision makes the kernel
// refuse if the positions have changed.
func (tcx) remove(ifindex int, d direction, match matcher) error {
	for {
		attached, err := queryTCX(ifindex, d)
		if err != nil {
			return err
		}
		i := slices.IndexFunc(attached.ids, func(id ebpf.ProgramID) bool { return match(uint32(id), programName(id)) })
		if i < 0 {
			return nil
		}
		if err := attached.detachAt(ifindex, d, i); err != nil && !errors.Is(err, unix.ESTALE) {
			return err
		}
	}
}

// detachAt calls the kernel itself, since link.RawDetachProgram insists on a descriptor.
func (c chain) detachAt(ifindex int, d direction, position int) error {
	request := struct { // union bpf_attr
		ifindex, _, attachType, flags, _, relativeID uint32
		revision                                     uint64
	}{ifindex: uint32(ifindex), attachType: uint32(d.attachType()), flags: unix.BPF_F_BEFORE, revision: c.revision}
	if position > 0 { // else, with no relative, the first
		request.flags, request.relativeID = unix.BPF_F_AFTER|unix.BPF_F_ID, uint32(c.ids[position-1])
	}
	if _, _, errno := unix.Syscall(unix.SYS_BPF, unix.BPF_PROG_DETACH, uintptr(unsafe.Pointer(&request)), unsafe.Sizeof(request)); errno != 0 {
		return errno
	}
	return nil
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
