package dataplane

import (
	"errors"
	"net/netip"
	"slices"

	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/wire"
)

func (b *linuxBridge) SetRemote(entry mdb.RemoteEntry, present bool) error {
	if present {
		return b.kernel.conn.AddRemote(entry, Protocol)
	}
	return b.kernel.conn.DeleteRemote(entry)
}

func (b *linuxBridge) Remote(port int, vni uint32, mac wire.MAC) (netip.Addr, error) {
	return b.kernel.fdb.Remote(port, vni, mac)
}

// BridgeOf returns the claimed bridge that has a port, such as a VXLAN device with an MDB of its own, or else the index itself.
func (k *Linux) BridgeOf(index int) int {
	if p := k.owners[index]; p != nil {
		return p.Bridge
	}
	return index
}

// readRemotes tries every port, since those that are no VXLAN device refuse the question anyway.
func (r *Reading) readRemotes(conn *mdb.Conn, ports []int) (err error) {
	if r.HasRemotes = slices.ContainsFunc(ports, conn.HasRemoteEntries); r.HasRemotes {
		r.Remotes, err = conn.RemoteEntries()
	}
	if errors.Is(err, mdb.ErrTooManyRouters) {
		r.HasRemotes, r.Partial, err = false, true, nil
	}
	return err
}
