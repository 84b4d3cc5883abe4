package dataplane

import (
	"errors"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/wire"
)

// linuxBridge is the Bridge of a real kernel.
type linuxBridge struct {
	mdb.Batch
	kernel *Linux
	index  int
	ports  map[int]*Port
	queued []*Port // those with frames to send
	// expected is how many devices it had when it was claimed.
	expected int

	overheard map[int]*Port
}

// Claim keeps other snoopds from a bridge until the function that it returns is called.
func (k *Linux) Claim(topology *ports.Bridge) (Bridge, func() error, error) {
	lock, err := lockBridge(topology)
	if err != nil {
		return nil, nil, err
	}
	b := &linuxBridge{kernel: k, index: topology.Index, ports: map[int]*Port{}, expected: 1 + len(topology.Ports)}
	k.claimed[b.index] = b
	return b, func() error {
		delete(k.claimed, b.index)
		return errors.Join(k.Programs.RemoveBridge(b.index), lock.Close())
	}, nil
}

func (b *linuxBridge) SetRouter(at plan.PortVLAN, mode mdb.RouterMode) {
	if !b.lost(at.Port) {
		b.Batch.SetRouter(b.index, at.Port, at.VLAN, mode)
	}
}

// lost reports whether another bridge has taken a port over. Router modes and rules go by the port alone.
func (b *linuxBridge) lost(port int) bool {
	owner := b.kernel.owners[port]
	return owner != nil && owner.Bridge != b.index
}

func (b *linuxBridge) PrepareEgress(port int) {
	_ = b.kernel.Programs.PrepareEgress(port) // the write that needs it tries again
}

func (b *linuxBridge) SetRule(key bpf.Key, rule bpf.Rule) error {
	if b.lost(key.Port) {
		return nil
	}
	return b.kernel.Programs.SetRule(key, rule)
}

func (b *linuxBridge) DeleteRule(key bpf.Key) error {
	if b.lost(key.Port) {
		return nil
	}
	return b.kernel.Programs.DeleteRule(key)
}

func (b *linuxBridge) SetMembersOnly(port int, vlan uint16, family wire.Family, on bool) error {
	if b.lost(port) {
		return nil
	}
	return b.kernel.Programs.SetMembersOnly(port, vlan, family, on)
}

func (b *linuxBridge) ClearRules(port int, vlan uint16, family wire.Family) error {
	if b.lost(port) {
		return nil
	}
	return b.kernel.Programs.ClearRules(port, vlan, family)
}

func (b *linuxBridge) Commit() ([]mdb.Failure, error) { return b.kernel.conn.Commit(&b.Batch) }

func (b *linuxBridge) ChangeSettings(vlan uint16, from, to mdb.Settings) error {
	if vlan == 0 {
		return b.kernel.conn.ChangeSettings(b.index, from, to)
	}
	return b.kernel.conn.ChangeVLANSettings(b.index, vlan, from, to)
}

func (b *linuxBridge) ShowQuery(frame ports.Frame) error {
	box := b.ports[b.index]
	if box == nil || box.socket == nil {
		return nil
	}
	// ENOBUFS only says that no port sent it.
	if err := box.socket.Send(frame.Data, frame.Tag, bpf.MarkKernelOnly); !errors.Is(err, unix.ENOBUFS) && !errors.Is(err, unix.ENETDOWN) {
		return err
	}
	return nil
}

func (b *linuxBridge) JoinVLAN(vlan uint16) error  { return b.kernel.conn.JoinVLAN(b.index, vlan) }
func (b *linuxBridge) LeaveVLAN(vlan uint16) error { return b.kernel.conn.LeaveVLAN(b.index, vlan) }

func (b *linuxBridge) ProgramIDs() []uint32 { return b.kernel.Programs.IDs() }

func (b *linuxBridge) SetFlood(bridge bpf.FloodPolicy, vlans map[uint16]bpf.FloodPolicy) error {
	return b.kernel.Programs.SetFlood(b.index, bridge, vlans)
}

func (b *linuxBridge) SetRegistered(g plan.VLANGroup, on bool) error {
	return b.kernel.Programs.SetRegistered(b.index, g.VLAN, g.Group, on)
}

func (b *linuxBridge) SetCopies(group netip.Addr, copies []bpf.Copy) error {
	return b.kernel.Programs.SetCopies(b.index, group, copies)
}

func (b *linuxBridge) Locate(vlan uint16, mac wire.MAC) (int, time.Duration, error) {
	return b.kernel.fdb.Locate(b.index, vlan, mac)
}

func (b *linuxBridge) Authorized(port int, vlan uint16, mac wire.MAC) (bool, error) {
	return b.kernel.fdb.Authorized(b.index, port, vlan, mac)
}

func (b *linuxBridge) Renew(port int, vlan uint16, mac wire.MAC) error {
	return b.kernel.fdb.Renew(b.index, port, vlan, mac)
}
