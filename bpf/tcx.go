package bpf

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"

	"github.com/cilium/ebpf"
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

func (d direction) attachType() uint32 {
	if d == egress {
		return unix.BPF_TCX_EGRESS
	}
	return unix.BPF_TCX_INGRESS
}

// maxChain is the kernel's BPF_MPROG_MAX.
const maxChain = 64

// chain is the programs on one side of a device, in the order in which they run.
type chain struct {
	ids      []uint32
	revision uint64
}

// tcxChange is the request to attach or detach a program.
type tcxChange struct {
	ifindex, program, attachType, flags, _, relativeID uint32
	revision                                           uint64
}

func queryTCX(ifindex int, d direction) (chain, error) {
	var ids [maxChain]uint32
	var pinner runtime.Pinner
	defer pinner.Unpin()
	request := struct {
		ifindex, attachType, _, _ uint32
		ids                       uint64
		count, _                  uint32
		_, _, _, revision         uint64
	}{ifindex: uint32(ifindex), attachType: d.attachType(), ids: addressOf(&pinner, &ids), count: maxChain}
	if err := bpfCall(unix.BPF_PROG_QUERY, &request); err != nil {
		return chain{}, fmt.Errorf("query programs: %w", err)
	}
	return chain{ids[:request.count], request.revision}, nil
}

func (t tcx) attach(ifindex int, h hook, replace matcher) error {
	tcxChanges.Lock() // to the end, so that both programs run as briefly as can be
	defer tcxChanges.Unlock()
	if err := t.add(ifindex, h); err != nil {
		return err
	}
	return t.remove(ifindex, h.direction, func(id uint32, name string) bool {
		return id != h.id && replace(id, name)
	})
}

// add does not wait its turn.
func (tcx) add(ifindex int, h hook) error {
	err := bpfCall(unix.BPF_PROG_ATTACH, &tcxChange{
		ifindex: uint32(ifindex), program: uint32(h.program.FD()), attachType: h.direction.attachType(), flags: unix.BPF_F_BEFORE,
	})
	if errors.Is(err, unix.EEXIST) {
		return nil
	}
	return err
}

func (tcx) list(ifindex int, d direction) (ids []uint32, err error) {
	found, err := queryTCX(ifindex, d)
	return found.ids, err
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
		i := slices.IndexFunc(attached.ids, func(id uint32) bool { return match(id, programName(id)) })
		if i < 0 {
			return nil
		}
		if err := attached.detachAt(ifindex, d, i); err != nil && !errors.Is(err, unix.ESTALE) {
			return err
		}
	}
}

func (c chain) detachAt(ifindex int, d direction, position int) error {
	request := tcxChange{ifindex: uint32(ifindex), attachType: d.attachType(), flags: unix.BPF_F_BEFORE, revision: c.revision}
	if position > 0 { // else, with no relative, the first
		request.flags, request.relativeID = unix.BPF_F_AFTER|unix.BPF_F_ID, c.ids[position-1]
	}
	return bpfCall(unix.BPF_PROG_DETACH, &request)
}

// programName is empty if the name cannot be read.
func programName(id uint32) string {
	program, err := ebpf.NewProgramFromID(ebpf.ProgramID(id))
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
