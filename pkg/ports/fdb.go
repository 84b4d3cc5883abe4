package ports

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/nlattr"
	"github.com/snoopd/snoopd/pkg/wire"
)

// From linux/neighbour.h.
const (
	neighbourState         = 8      // the offset of ndm_state
	neighbourFlags         = 10     // the offset of ndm_flags
	neighbourExtendedFlags = 15     // NDA_FLAGS_EXT
	neighbourLocked        = 1 << 1 // NTF_EXT_LOCKED
)

// Move says that a bridge learned a MAC address on a port, for the first time
// or after it was on another.
type Move struct {
	Bridge, Port int
	VLAN         uint16
	MAC          wire.MAC
	// Remote is set if it was not the bridge that learned it, but a port with Overlays, behind this remote end.
	Remote netip.Addr
}

type fdbEntry struct {
	Move
	local, static bool
	// locked is set for a host that waits for MAC authentication bypass.
	locked bool
	idle   time.Duration
}

// parseFDBEntry is not ok for the entries of a device's own table, such as VXLAN's.
func parseFDBEntry(body nlattr.Value) (e fdbEntry, ok bool) {
	if len(body) < unix.SizeofNdMsg || body[0] != unix.AF_BRIDGE {
		return fdbEntry{}, false
	}
	e.Port = body[4:].Int()
	state := body[neighbourState:].Uint16()
	e.local, e.static = state&unix.NUD_PERMANENT != 0, state&unix.NUD_NOARP != 0
	for kind, v := range body[unix.SizeofNdMsg:].Attributes() {
		switch kind {
		case unix.NDA_LLADDR:
			e.MAC = macOf(v)
		case unix.NDA_MASTER:
			e.Bridge = v.Int()
		case unix.NDA_VLAN:
			e.VLAN = v.Uint16()
		case unix.NDA_CACHEINFO:
			const updated, tick = 8, 10 * time.Millisecond // ndm_updated, in USER_HZ
			e.idle = time.Duration(uint32(v[min(updated, len(v)):].Int())) * tick
		case neighbourExtendedFlags:
			e.locked = v.Int()&neighbourLocked != 0
		}
	}
	return e, e.Bridge != 0
}

// applyNeighbour applies an RTM_NEWNEIGH message.
func (m *model) applyNeighbour(body nlattr.Value) {
	e, ok := parseFDBEntry(body)
	if !ok || e.local || e.static || e.locked || m.loading {
		return
	}
	// An entry added without a VLAN is copied to every VLAN of its port, but
	// the bridge uses either the one or the others.
	if b := m.devices[e.Bridge]; b == nil || b.bridge.filtering != (e.VLAN != 0) {
		return
	}
	if _, pending := m.dirty[e.Bridge]; pending {
		m.publish() // The port may be new.
	}
	move := e.Move
	m.events = append(m.events, Event{Move: &move})
}

// FDB gives access to the forwarding databases of all bridges. Bridges and
// ports are named by interface index, and the VLAN is 0 without VLAN filtering.
type FDB struct {
	// mu keeps a request from taking the replies to a dump.
	mu   sync.Mutex
	conn *netlink.Conn
}

// OpenFDB opens the forwarding databases.
func OpenFDB() (*FDB, error) {
	// The kernel fills as much as is read at a time, up to this, and walks the FDB from its start for each part.
	const largestPart = 32 << 10
	conn, err := dial(&netlink.Config{MessageBufferSize: largestPart})
	if err != nil {
		return nil, err
	}
	return &FDB{conn: conn}, nil
}

// Close releases the FDB.
func (f *FDB) Close() error { return f.conn.Close() }

// Authorized reports whether the port, if locked, would accept a frame from mac.
func (f *FDB) Authorized(bridge, port int, vlan uint16, mac wire.MAC) (bool, error) {
	e, found, err := f.get(bridge, vlan, mac)
	return found && e.Port == port && !e.local && !e.locked, err
}

// Locate returns the port on which the bridge has mac, or 0 if on none, and how
// long ago a frame from it last came by.
func (f *FDB) Locate(bridge int, vlan uint16, mac wire.MAC) (port int, idle time.Duration, err error) {
	e, _, err := f.get(bridge, vlan, mac)
	return e.Port, e.idle, err
}

// StationVLANs returns, sorted, the VLANs in which a bridge has learned or been given a station's address.
func (f *FDB) StationVLANs(bridge int) ([]uint16, error) {
	// In this form of the request, the kernel leaves out the other bridges.
	master := nl.NewRtAttr(unix.IFLA_MASTER, nl.Uint32Attr(uint32(bridge)))
	f.mu.Lock()
	defer f.mu.Unlock()
	_, err := f.conn.Send(requestOf(unix.RTM_GETNEIGH, netlink.Dump, slices.Concat(nl.NewIfInfomsg(unix.AF_BRIDGE).Serialize(), master.Serialize())))
	var hasStation [maxVLAN + 1]bool
	if err == nil {
		// Each port's own address has an entry in each of its VLANs, so the replies are too many to keep.
		f.conn.ReceiveIter()(func(reply netlink.Message, failure error) bool {
			if e, ok := parseFDBEntry(reply.Data); ok && e.Bridge == bridge && !e.local && e.VLAN <= maxVLAN {
				hasStation[e.VLAN] = true
			}
			err = failure
			return err == nil
		})
	}
	if err != nil {
		return nil, fmt.Errorf("list the stations of bridge %d: %w", bridge, err)
	}
	var vlans []uint16
	for vlan, has := range &hasStation {
		if has {
			vlans = append(vlans, uint16(vlan))
		}
	}
	return vlans, nil
}

func (f *FDB) execute(kind netlink.HeaderType, flags netlink.HeaderFlags, body []byte) ([]netlink.Message, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.conn.Execute(requestOf(kind, flags, body))
}

// Renew is Refresh for an entry that is on the port already. It neither makes nor moves one.
func (f *FDB) Renew(bridge, port int, vlan uint16, mac wire.MAC) error {
	return f.use(bridge, port, vlan, mac, false)
}

// Refresh learns mac on the port, or restarts its ageing, as a frame from it
// would. It leaves static and local entries alone, and ignores an address that
// no host can have. The caller checks that the port learns, and, since an entry
// opens a locked port, that mac is Authorized there.
func (f *FDB) Refresh(bridge, port int, vlan uint16, mac wire.MAC) error {
	return f.use(bridge, port, vlan, mac, true)
}

func (f *FDB) use(bridge, port int, vlan uint16, mac wire.MAC, learn bool) error {
	if mac[0]&1 != 0 || mac == (wire.MAC{}) {
		return nil
	}
	// NTF_USE alone would move a static entry.
	e, _, err := f.get(bridge, vlan, mac)
	if err != nil || e.local || e.static || !learn && e.Port != port {
		return err
	}
	request := fdbRequest(port, unix.NUD_REACHABLE, unix.NTF_MASTER|unix.NTF_USE, vlan, mac)
	if _, err := f.execute(unix.RTM_NEWNEIGH, netlink.Acknowledge|netlink.Create, request); err != nil {
		return fmt.Errorf("refresh %s on interface %d: %w", net.HardwareAddr(mac[:]), port, err)
	}
	return nil
}

func (f *FDB) get(bridge int, vlan uint16, mac wire.MAC) (e fdbEntry, found bool, err error) {
	master := nl.NewRtAttr(unix.NDA_MASTER, nl.Uint32Attr(uint32(bridge)))
	replies, err := f.execute(unix.RTM_GETNEIGH, 0, append(fdbRequest(0, 0, 0, vlan, mac), master.Serialize()...))
	if err != nil && !errors.Is(err, unix.ENOENT) {
		return fdbEntry{}, false, fmt.Errorf("look up %s on bridge %d: %w", net.HardwareAddr(mac[:]), bridge, err)
	}
	if len(replies) > 0 {
		e, found = parseFDBEntry(replies[0].Data)
	}
	return e, found, nil
}

func fdbRequest(port int, state uint16, flags uint8, vlan uint16, mac wire.MAC) []byte {
	request := slices.Concat(
		[]byte{unix.AF_BRIDGE, 0, 0, 0}, nl.Uint32Attr(uint32(port)), nl.Uint16Attr(state), []byte{flags, 0}, // struct ndmsg
		nl.NewRtAttr(unix.NDA_LLADDR, mac[:]).Serialize(),
	)
	if vlan != 0 {
		request = append(request, nl.NewRtAttr(unix.NDA_VLAN, nl.Uint16Attr(vlan)).Serialize()...)
	}
	return request
}
