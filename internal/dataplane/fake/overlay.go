package fake

import (
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/wire"
)

// SeeBehind has a VXLAN port learn a station's remote end.
func (k *Kernel) SeeBehind(mac wire.MAC, remote netip.Addr) { k.behind[mac] = remote }

// Remote implements dataplane.FDB.
func (p *Process) Remote(_ int, _ uint32, mac wire.MAC) (netip.Addr, error) {
	return p.kernel.behind[mac], nil
}

// SetRemote implements dataplane.MDB.
func (p *Process) SetRemote(entry mdb.RemoteEntry, present bool) error {
	return p.do(Call{Name: "SetRemote", Port: entry.Device}, func() error { return p.kernel.SetRemote(entry, dataplane.Protocol, present) })
}

// SetRemote writes to a VXLAN port's own MDB.
func (k *Kernel) SetRemote(entry mdb.RemoteEntry, protocol uint8, present bool) error {
	i := slices.IndexFunc(k.remotes, func(e mdb.Entry) bool {
		return e.Bridge == entry.Device && e.Group == entry.Group && e.Remote.VNI == entry.VNI && e.Remote.Remote.Address == entry.Remote.Address
	})
	switch {
	case k.flavour == Linux61:
		return unix.EOPNOTSUPP
	case i < 0 && !present:
		return unix.ENOENT
	case i >= 0:
		if !present {
			k.news.MDB = append(k.news.MDB, mdb.Event{Deleted: true, Entry: new(k.remotes[i])})
		}
		k.remotes = slices.Delete(slices.Clone(k.remotes), i, i+1)
	}
	if e := (mdb.Entry{Bridge: entry.Device, Port: entry.Device, Group: entry.Group, Permanent: true, Protocol: protocol, Remote: &entry}); present {
		if k.remotes = append(slices.Clip(k.remotes), e); protocol != dataplane.Protocol {
			k.news.MDB = append(k.news.MDB, mdb.Event{Entry: &e})
		}
	}
	return nil
}

func (k *Kernel) dumpRemotes(r *dataplane.Reading) {
	r.Partial = k.RemotesUnlisted
	if !r.Partial {
		r.Remotes = k.remotes
		r.HasRemotes = k.flavour == Newer && slices.ContainsFunc(k.bridge.Ports, func(p ports.Port) bool { return p.Kind == "vxlan" })
	}
}

// Reaches reports whether a flow leaves by a VXLAN port towards one of the remote ends on its flood list.
func (k *Kernel) Reaches(f Flow, port int, remote netip.Addr) bool {
	if !k.Forwards(f, port) {
		return false
	}
	if p := k.hooks[port].leave; p != nil {
		use := p.ports[port].Config.Overlay
		if use == bpf.SkippedOverlay || use == bpf.PrunedOverlay && (p.floods(f, k.now) || p.inGap(k.now) || !p.end.After(k.now)) {
			return true
		}
	}
	for _, group := range []netip.Addr{f.Group, plan.Unspecified[wire.FamilyOf(f.Group)]} {
		var listed, found bool
		for _, e := range k.remotes {
			if e.Bridge == port && e.Group == group {
				listed, found = true, found || e.Remote.Remote.Address == remote
			}
		}
		if listed {
			return found
		}
	}
	return true
}
