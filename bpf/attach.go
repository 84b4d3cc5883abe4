package bpf

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// namePrefix starts the name of every program of every snoopd.
const namePrefix = "snoopd_"

// Device tells which pair of programs a device gets.
type Device uint8

// The kinds of device.
const (
	PortDevice Device = iota
	BridgeDevice
)

type direction bool

const (
	ingress direction = false
	egress  direction = true
)

type hook struct {
	name      string
	program   *ebpf.Program
	direction direction
	id        uint32
}

// hookPair is a device's hooks for the frames that leave the bridge and that enter it: on a port tc's
// egress and ingress, on the bridge device the reverse. The first undoes what the second does, so it
// is attached first and detached last.
type hookPair struct{ leaving, entering hook }

// identifyHooks pairs the programs and learns their IDs.
func (p *Programs) identifyHooks() error {
	p.portHooks = hookPair{
		leaving:  hook{name: "snoopd_port_out", program: p.programs.SnoopdPortOut, direction: egress},
		entering: hook{name: "snoopd_port_in", program: p.programs.SnoopdPortIn, direction: ingress},
	}
	p.bridgeHooks = hookPair{
		leaving:  hook{name: "snoopd_br_in", program: p.programs.SnoopdBrIn, direction: ingress},
		entering: hook{name: "snoopd_br_out", program: p.programs.SnoopdBrOut, direction: egress},
	}
	for _, h := range []*hook{&p.portHooks.leaving, &p.portHooks.entering, &p.bridgeHooks.leaving, &p.bridgeHooks.entering} {
		info, err := h.program.Info()
		if err != nil {
			return fmt.Errorf("identify eBPF program %s: %w", h.name, err)
		}
		id, _ := info.ID()
		h.id = uint32(id)
		p.ids = append(p.ids, h.id)
	}
	return nil
}

func (p *Programs) hooksOf(device Device) hookPair {
	if device == BridgeDevice {
		return p.bridgeHooks
	}
	return p.portHooks
}

// matcher picks among attached programs. The name is empty if it cannot be read.
type matcher func(id uint32, name string) bool

// attacher is one of the kernel's two ways to run a program on a device.
type attacher interface {
	// attach makes the hook's program run, ahead of others where it can, and
	// leaves no other that matches. At every moment one of them runs.
	attach(ifindex int, h hook, replace matcher) error
	list(ifindex int, d direction) ([]uint32, error)
	detach(ifindex int, d direction, match matcher) error
}

func chooseAttacher() attacher {
	if haveTCX() {
		return tcx{}
	}
	return clsact{}
}

// anySnoopd matches the programs of this snoopd and of earlier ones.
func (p *Programs) anySnoopd(stale []uint32) matcher {
	return func(id uint32, name string) bool {
		if name != "" {
			return strings.HasPrefix(name, namePrefix)
		}
		return slices.Contains(p.ids, id) || slices.Contains(stale, id)
	}
}

// Attach attaches both hooks of a port or bridge device, or only one if the port can be
// [PortConfig.Bare]. They stay attached after the process ends. Call SetPort and SetFlood first.
//
// Programs that an earlier snoopd left are replaced without a gap. Under TCX
// only CAP_SYS_ADMIN can read their names, so pass that snoopd's IDs as stale.
func (p *Programs) Attach(ifindex int, device Device, stale []uint32) error {
	hooks := p.hooksOf(device)
	order := []hook{hooks.leaving, hooks.entering}
	if device == PortDevice {
		if err := p.prepareBridge(ifindex); err != nil {
			return describe(err, "attach "+p.bridgeHooks.leaving.name+" to the bridge of", ifindex)
		}
		if p.leaveBare(ifindex) {
			order = order[1:]
		}
	}
	for _, h := range order {
		err := p.attacher.attach(ifindex, h, p.anySnoopd(stale))
		if errors.Is(err, unix.EPERM) {
			err = fmt.Errorf("%w (needs CAP_BPF and CAP_NET_ADMIN)", err)
		}
		if err != nil {
			return describe(err, "attach "+h.name+" to", ifindex)
		}
		if h == hooks.leaving {
			p.update(ifindex, markCovered)
		}
	}
	return nil
}

// Attached reports whether a device still has the hooks that it was given.
func (p *Programs) Attached(ifindex int, device Device) (bool, error) {
	hooks, hasOne := p.hooksOf(device), p.holds(ifindex, isBare)
	found, err := p.runs(ifindex, hooks.entering.direction, hooks.entering.id)
	if !found || hasOne {
		return found, err
	}
	return p.runs(ifindex, hooks.leaving.direction, hooks.leaving.id)
}

// Runs reports whether one of some programs sees the frames that enter the bridge by a device.
func (p *Programs) Runs(ifindex int, device Device, ids []uint32) (bool, error) {
	return p.runs(ifindex, p.hooksOf(device).entering.direction, ids...)
}

func (p *Programs) runs(ifindex int, d direction, ids ...uint32) (bool, error) {
	attached, err := p.attacher.list(ifindex, d)
	return slices.ContainsFunc(attached, func(id uint32) bool { return slices.Contains(ids, id) }), describe(err, "list the programs of", ifindex)
}

// Shared reports whether another tc program or filter sees the frames that enter the bridge by a device,
// and so the MAC that the programs lend them, or sees the box's before its hook. Stale programs do not count.
func (p *Programs) Shared(ifindex int, device Device, stale ...uint32) (bool, error) {
	foreign := func(id uint32) bool { return !slices.Contains(p.ids, id) && !slices.Contains(stale, id) }
	if device == BridgeDevice {
		if ids, _ := (tcx{}).list(ifindex, ingress); len(ids) > 0 && foreign(ids[0]) {
			return true, nil
		}
	}
	ids, err := p.listAll(ifindex, p.hooksOf(device).entering.direction)
	return slices.ContainsFunc(ids, foreign), describe(err, "list the filters of", ifindex)
}

// DetachIngress detaches only the hook for frames that enter the bridge, which
// hides and floods: a port's ingress, or the bridge device's egress. Do so on
// all of a bridge's devices before Detach, so that every flooded frame gets its
// MAC back.
func (p *Programs) DetachIngress(ifindex int, device Device) error {
	return p.detach(ifindex, p.anySnoopd(nil), p.hooksOf(device).entering.direction)
}

// Detach detaches both hooks. A device that is gone is no error. A clsact qdisc
// stays, since the kernel drops what a device sends while a qdisc is removed.
func (p *Programs) Detach(ifindex int) error {
	p.leaveHooks(ifindex)
	return p.detach(ifindex, p.anySnoopd(nil), ingress, egress)
}

func (p *Programs) detach(ifindex int, match matcher, directions ...direction) error {
	var err error
	for _, d := range directions {
		err = cmp.Or(err, p.attacher.detach(ifindex, d, match))
	}
	if err != nil && isGone(ifindex) {
		return nil
	}
	return describe(err, "detach programs from", ifindex)
}
