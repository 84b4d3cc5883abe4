package ports

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// The errors that Lookup wraps.
var (
	ErrNotFound  = errors.New("no such device")
	ErrNotBridge = errors.New("not a bridge")
)

// Bridges returns a snapshot of every bridge, sorted by index.
func Bridges() ([]*Bridge, error) {
	m, err := loadOnce()
	if err != nil {
		return nil, err
	}
	var bridges []*Bridge
	for _, index := range slices.Sorted(maps.Keys(m.devices)) {
		if b := m.snapshot(index); b != nil {
			bridges = append(bridges, b)
		}
	}
	return bridges, nil
}

// Lookup returns a snapshot of the named bridge.
func Lookup(name string) (*Bridge, error) {
	m, err := loadOnce()
	if err != nil {
		return nil, err
	}
	for index, d := range m.devices {
		if d.name != name || name == "" {
			continue
		}
		if !d.isBridge() {
			return nil, fmt.Errorf("%s: %w", name, ErrNotBridge)
		}
		return m.snapshot(index), nil
	}
	return nil, fmt.Errorf("%s: %w", name, ErrNotFound)
}

func dial(config *netlink.Config) (*netlink.Conn, error) {
	conn, err := netlink.Dial(unix.NETLINK_ROUTE, config)
	if err != nil {
		return nil, fmt.Errorf("open netlink socket: %w", err)
	}
	return conn, nil
}

func loadOnce() (*model, error) {
	conn, err := dial(nil)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	return load(conn)
}

// load builds a model from dumps.
func load(conn *netlink.Conn) (*model, error) {
	m := newModel()
	m.loading = true
	for _, d := range []struct {
		what     string
		kind     netlink.HeaderType
		request  []byte
		optional bool
	}{
		{"links", unix.RTM_GETLINK, linkRequest(0), false},
		{"VLANs", unix.RTM_GETVLAN, vlanRequest(0), true},
		{"addresses", unix.RTM_GETADDR, nl.NewIfAddrmsg(unix.AF_UNSPEC).Serialize(), false},
		{"IPv4 settings", unix.RTM_GETNETCONF, []byte{unix.AF_INET, 0, 0, 0}, true},
		{"IPv6 settings", unix.RTM_GETNETCONF, []byte{unix.AF_INET6, 0, 0, 0}, true},
	} {
		err := dump(conn, d.kind, d.request, m)
		if err != nil && (!d.optional || !errors.Is(err, unix.EOPNOTSUPP)) {
			return nil, fmt.Errorf("list %s: %w", d.what, err)
		}
	}
	m.findHiddenVLANs(conn)
	m.loading = false
	return m, m.readVXLANs(conn)
}

// dump applies a dump to m. One that a change interrupts may skip objects, and
// on a busy machine every one is interrupted, so the attempts add up.
func dump(conn *netlink.Conn, kind netlink.HeaderType, request []byte, m *model) error {
	const attempts = 4
	for range attempts {
		replies, err := conn.Execute(requestOf(kind, netlink.Dump, request))
		if err != nil {
			return err
		}
		interrupted := false
		for _, r := range replies {
			interrupted = interrupted || r.Header.Flags&netlink.DumpInterrupted != 0
			m.apply(uint16(r.Header.Type), r.Data)
		}
		if !interrupted {
			break
		}
	}
	return nil
}

func requestOf(kind netlink.HeaderType, flags netlink.HeaderFlags, body []byte) netlink.Message {
	return netlink.Message{Header: netlink.Header{Type: kind, Flags: netlink.Request | flags}, Data: body}
}

// RTEXT_FILTER_BRVLAN_COMPRESSED and RTEXT_FILTER_SKIP_STATS.
const compressedVLANs, skipStatistics = 1 << 2, 1 << 3

// linkRequest asks for one link, or with index 0 for all.
func linkRequest(index int) []byte { return maskedLinkRequest(unix.AF_UNSPEC, index, skipStatistics) }

func maskedLinkRequest(family, index int, mask uint32) []byte {
	return slices.Concat(linkHeader(family, index), nl.NewRtAttr(unix.IFLA_EXT_MASK, nl.Uint32Attr(mask)).Serialize())
}

func linkHeader(family, index int) []byte {
	header := nl.NewIfInfomsg(family)
	header.Index = int32(index)
	return header.Serialize()
}

// vlanRequest asks for the VLANs of one device, or with index 0 of all.
func vlanRequest(index int) []byte {
	return binary.NativeEndian.AppendUint32([]byte{unix.AF_BRIDGE, 0, 0, 0}, uint32(index))
}
