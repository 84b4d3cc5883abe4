package dataplane

import (
	"errors"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/wire"
)

// maxReaders bounds the threads, buffers and descriptors when many bridges read at once.
const maxReaders = 4

func (b *linuxBridge) Read(parts Part, done func(*Reading, error)) {
	if parts&Upkeep != 0 {
		b.kernel.closeRanks()
	}
	attached := map[int]bpf.Device{}
	var all []int
	for index, p := range b.ports {
		if parts&Remotes != 0 && index != b.index {
			all = append(all, index)
		}
		if parts&Attachments != 0 && p.socket != nil {
			attached[index] = p.device()
		}
		if parts&NewFilters != 0 {
			b.kernel.Programs.DoubtFilters(index)
		}
	}
	b.kernel.loop.Go(func() {
		b.kernel.readers <- struct{}{}
		if parts&Upkeep != 0 {
			b.kernel.reviewEgress(attached)
		}
		r := &Reading{Attachments: b.kernel.readAttachments(attached)}
		err := r.read(b.kernel, b.index, all, parts)
		<-b.kernel.readers
		b.kernel.loop.Post(func() { done(r, err) })
	})
}

// read has connections of its own, since a long dump must not hold up the loop's writes.
func (r *Reading) read(k *Linux, bridge int, ports []int, parts Part) error {
	conn, err := mdb.Open()
	if err != nil {
		return err
	}
	defer conn.Close()
	for part := Part(1); part <= parts && err == nil; part <<= 1 {
		switch part & parts {
		case Settings:
			if r.CanReplace, err = k.probe(conn, bridge); err == nil {
				err = r.readSettings(conn, bridge)
			}
		case Queriers:
			r.Queriers, err = conn.Queriers(bridge)
		case Table:
			conn.IncludeMACs()
			if r.Routers, err = conn.Scan(bridge, r.AddEntries); errors.Is(err, mdb.ErrTooManyRouters) {
				r.Partial, err = true, nil
			}
		case StationVLANs:
			r.StationVLANs, err = readStationVLANs(bridge)
		case Remotes:
			err = r.readRemotes(conn, ports)
		case MACs:
			r.MACs, err = conn.DumpMACs(bridge)
		case Topology:
			r.Topology, err = readTopology(bridge)
		}
	}
	return err
}

// probe asks the kernel only once whether it can replace entries.
func (k *Linux) probe(conn *mdb.Conn, bridge int) (bool, error) {
	if known := k.canReplace.Load(); known != nil {
		return *known, nil
	}
	can, err := conn.CanReplace(bridge)
	if err == nil {
		k.canReplace.Store(&can)
	}
	return can, err
}

func (r *Reading) readSettings(conn *mdb.Conn, bridge int) (err error) {
	if r.Settings, err = conn.VLANSettings(bridge); err != nil {
		return err
	}
	r.Settings[0], err = conn.Settings(bridge)
	return err
}

func readStationVLANs(bridge int) ([]uint16, error) {
	fdb, err := ports.OpenFDB()
	if err != nil {
		return nil, err
	}
	defer fdb.Close()
	return fdb.StationVLANs(bridge)
}

func readTopology(bridge int) (*ports.Bridge, error) {
	all, err := ports.Bridges()
	if i := slices.IndexFunc(all, func(b *ports.Bridge) bool { return b.Index == bridge }); i >= 0 {
		return all[i], nil
	} else if err == nil {
		err = unix.ENODEV
	}
	return nil, err
}

// Complete adds to some streams of one bridge and group what only the kernel knows: the
// operator's entries, those that it derives from them, and the box's own. It blocks.
func Complete(bridge int, group netip.Addr, streams []*plan.Stream) error {
	conn, err := mdb.Open()
	if err != nil {
		return err
	}
	defer conn.Close()
	var r Reading
	if err := r.readSettings(conn, bridge); err != nil {
		return err
	}
	// A dump holds up joins for as long as it runs. Only a bridge that heeds sources, or an older kernel, needs one.
	dump := false
	for _, s := range streams {
		settings := r.Settings[s.VLAN]
		s.KernelFilters = [...]bool{settings.IGMPVersion == 3, settings.MLDVersion == 2}[wire.FamilyOf(group)]
		if !dump {
			s.Kernel, err = conn.Lookup(bridge, s.VLAN, group)
			dump = s.KernelFilters || err != nil
		}
	}
	if !dump {
		return nil
	}
	var entries []mdb.Entry
	_, err = conn.Scan(bridge, func(part []mdb.Entry) {
		entries = append(entries, slices.DeleteFunc(part, func(e mdb.Entry) bool { return e.Group != group })...)
	})
	if err != nil && !errors.Is(err, mdb.ErrTooManyRouters) {
		return err
	}
	for _, s := range streams {
		s.Kernel = slices.DeleteFunc(slices.Clone(entries), func(e mdb.Entry) bool { return e.VLAN != s.VLAN })
	}
	return nil
}
