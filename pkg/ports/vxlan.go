package ports

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/nlattr"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/wire"
)

const kindVXLAN = "vxlan"

// Overlay is a VLAN that a VXLAN port floods by sending each remote end a copy, and in which it learns
// where stations are. A device that a control plane manages has none.
type Overlay struct {
	VLAN uint16
	// VNI is the VLAN's tunnel ID, or zero on a device that has only one.
	VNI     uint32
	Remotes []mdb.Remote
}

type vxlanOptions struct {
	learning, external bool
	local              netip.Addr
}

// vxlanFDB is what matters of a VXLAN device's own FDB.
type vxlanFDB struct {
	// floods holds the all-zero entries by VNI. A list is replaced, never changed: snapshots share it.
	floods map[uint32][]mdb.Remote
	// managed holds the entries that a control plane has made, and those for multicast MACs.
	managed map[vxlanKey]bool
}

type vxlanKey struct {
	vni uint32
	mac wire.MAC
}

type vxlanEntry struct {
	vxlanKey
	device   int
	remote   mdb.Remote
	external bool
}

func parseVXLANOptions(data nlattr.Value) (o vxlanOptions) {
	for kind, v := range data.Attributes() {
		switch kind {
		case unix.IFLA_VXLAN_LEARNING:
			o.learning = v.Bool()
		case unix.IFLA_VXLAN_COLLECT_METADATA:
			o.external = v.Bool()
		case unix.IFLA_VXLAN_LOCAL, unix.IFLA_VXLAN_LOCAL6:
			o.local, _ = netip.AddrFromSlice(v)
		}
	}
	return o
}

func parseVXLANEntry(body nlattr.Value) (e vxlanEntry, ok bool) {
	if len(body) < unix.SizeofNdMsg || body[0] != unix.AF_BRIDGE {
		return e, false
	}
	e.device, e.external = body[4:].Int(), body[neighbourFlags]&unix.NTF_EXT_LEARNED != 0
	for kind, v := range body[unix.SizeofNdMsg:].Attributes() {
		switch kind {
		case unix.NDA_LLADDR:
			e.mac = macOf(v)
		case unix.NDA_DST:
			e.remote.Address, ok = netip.AddrFromSlice(v)
		case unix.NDA_PORT:
			e.remote.Port = v.BigEndian16()
		case unix.NDA_VNI:
			e.remote.VNI = uint32(v.Int())
		case unix.NDA_IFINDEX:
			e.remote.Device = v.Int()
		case unix.NDA_SRC_VNI:
			e.vni = uint32(v.Int())
		}
	}
	return e, ok
}

func (m *model) applyVXLANEntry(body nlattr.Value, removed bool) {
	e, ok := parseVXLANEntry(body)
	d := m.devices[e.device]
	if !ok || d == nil || !d.learnsRemotes() && (!d.sendsByKey() || e.mac != wire.MAC{}) {
		return
	}
	if d.floods == nil {
		d.vxlanFDB = vxlanFDB{map[uint32][]mdb.Remote{}, map[vxlanKey]bool{}}
	}
	switch managed := e.external || e.mac[0]&1 != 0 && e.mac[0] != 0xff; {
	case e.mac == wire.MAC{} && !managed:
		m.touchBridges(&d.link)
		list := slices.DeleteFunc(slices.Clone(d.floods[e.vni]), func(r mdb.Remote) bool { return r == e.remote })
		if d.floods[e.vni] = list; !removed {
			d.floods[e.vni] = append(list, e.remote)
		}
	case managed || d.managed[e.vxlanKey]:
		m.touchBridges(&d.link)
		if delete(d.managed, e.vxlanKey); managed && !removed {
			d.managed[e.vxlanKey] = true
		}
	case !removed && !m.loading:
		m.announceRemote(d, &e)
	}
}

func (m *model) announceRemote(d *device, e *vxlanEntry) {
	if _, pending := m.dirty[d.master]; pending {
		m.publish()
	}
	if b := m.published[d.master]; b != nil && b.Port(d.index) != nil {
		for _, o := range b.Port(d.index).Overlays {
			if o.VNI == e.vni {
				m.events = append(m.events, Event{Move: &Move{Bridge: b.Index, Port: d.index, VLAN: o.VLAN, MAC: e.mac, Remote: e.remote.Address}})
			}
		}
	}
}

func (l *link) learnsRemotes() bool { return l.master != 0 && l.vxlan.learning }

// overlays leaves out tagged frames, to which the device's MDB does not apply.
func (d *device) overlays(p *Port, filtering bool) (found []Overlay) {
	if !d.learnsRemotes() || len(d.managed) > 0 || d.vxlan.external != p.VLANTunnel {
		return nil
	}
	add := func(vlan uint16, vni uint32) {
		remotes := d.floods[vni]
		if len(remotes) > 1 && haveOwnAddresses(remotes) {
			found = append(found, Overlay{vlan, vni, remotes})
		}
	}
	own := pvid(p.VLANs)
	switch {
	case d.vxlan.external:
		for _, v := range p.VLANs {
			if v.Tunnel != 0 {
				add(v.ID, v.Tunnel)
			}
		}
	case !filtering, own != 0 && !slices.ContainsFunc(p.VLANs, func(v VLAN) bool { return v.Untagged != (v.ID == own) }):
		add(own, 0)
	}
	return found
}

// haveOwnAddresses reports whether the device's MDB, which knows a remote end by its address alone, can name each.
func haveOwnAddresses(remotes []mdb.Remote) bool {
	seen := make(map[netip.Addr]bool, len(remotes))
	for _, r := range remotes {
		if seen[r.Address] || r.Address.IsMulticast() || r.Address.IsUnspecified() {
			return false
		}
		seen[r.Address] = true
	}
	return true
}

func sameOverlay(a, b Overlay) bool {
	return a.VLAN == b.VLAN && a.VNI == b.VNI && slices.Equal(a.Remotes, b.Remotes)
}

// readVXLANs dumps the FDB of each device that has begun to matter.
func (m *model) readVXLANs(conn *netlink.Conn) error {
	loading := m.loading
	defer func() { m.loading = loading }()
	m.loading = true
	for index := range m.staleVXLANs {
		if d := m.devices[index]; d != nil {
			d.vxlanFDB = vxlanFDB{}
			if err := dump(conn, unix.RTM_GETNEIGH, linkHeader(unix.AF_BRIDGE, index), m); err != nil && !errors.Is(err, unix.ENODEV) {
				return fmt.Errorf("list the remote ends of %s: %w", d.name, err)
			}
		}
		delete(m.staleVXLANs, index)
	}
	return nil
}

// Remote returns the remote end behind which a VXLAN port has mac, or the zero address. The VNI is that of an Overlay.
func (f *FDB) Remote(port int, vni uint32, mac wire.MAC) (netip.Addr, error) {
	request := fdbRequest(port, 0, unix.NTF_SELF, 0, mac)
	if vni != 0 {
		request = append(request, nl.NewRtAttr(unix.NDA_VNI, nl.Uint32Attr(vni)).Serialize()...)
	}
	replies, err := f.execute(unix.RTM_GETNEIGH, 0, request)
	if err != nil && !errors.Is(err, unix.ENOENT) {
		return netip.Addr{}, fmt.Errorf("look up %s on interface %d: %w", net.HardwareAddr(mac[:]), port, err)
	}
	var e vxlanEntry
	if len(replies) > 0 {
		e, _ = parseVXLANEntry(replies[0].Data)
	}
	return e.remote.Address, nil
}
