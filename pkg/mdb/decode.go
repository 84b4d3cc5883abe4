package mdb

import (
	"encoding/binary"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/sorted"
)

// bridgeMessage splits an MDB or VLAN message into its device and attributes.
func (d *decoder) bridgeMessage(body []byte) (index int, attrs []byte) {
	header, attrs := d.cut(body, bridgeHeaderSize)
	return d.index(header[4:]), attrs
}

// table appends what an MDB message holds. Dumps and events share the format.
func (d *decoder) table(t *Table, bridge int, attrs []byte) {
	for group := range d.all(d.find(attrs, mdbaMDB), mdbaMDBEntry) {
		for info := range d.all(group, mdbaMDBEntryInfo) {
			if e, ok := d.entry(bridge, info); ok {
				t.Entries = append(t.Entries, e)
			}
		}
	}
	t.Routers = d.routers(t.Routers, bridge, attrs)
}

// entry decodes one entry, unless its group is a MAC address that was not asked for.
func (d *decoder) entry(bridge int, b []byte) (Entry, bool) {
	raw, attrs := d.cut(b, entrySize)
	e := Entry{Bridge: bridge, Port: d.index(raw), VLAN: d.uint16(raw[entryVID:]), Permanent: raw[entryState] == mdbPermanent}
	e.Offloaded = raw[entryFlags]&mdbFlagsOffload != 0
	switch binary.BigEndian.Uint16(raw[entryProto:]) {
	case unix.ETH_P_IP:
		e.Group = netip.AddrFrom4([4]byte(raw[entryAddr:]))
	case unix.ETH_P_IPV6:
		e.Group = netip.AddrFrom16([16]byte(raw[entryAddr:]))
	default:
		if !d.macs {
			return e, false
		}
		e.MAC = [6]byte(raw[entryAddr:])
	}

	var sources []byte
	for kind, v := range d.attrs(attrs) {
		switch kind {
		case mdbaEattrTimer:
			e.Expires = d.ticks(v)
		case mdbaEattrSrcList:
			sources = v
		case mdbaEattrGroupMode:
			if d.uint8(v) == unix.MCAST_INCLUDE {
				e.Mode = Include
			}
		case mdbaEattrSource:
			e.Source = d.addr(v)
		case mdbaEattrRtprot:
			e.Protocol = d.uint8(v)
		case mdbaEattrDst:
			e.Remote = &RemoteEntry{Device: bridge, Group: e.Group, Remote: Remote{Address: d.addr(v)}}
		default:
			if e.Remote != nil {
				d.remoteAttr(e.Remote, kind, v)
			}
		}
	}
	switch {
	case !e.Source.IsValid():
		d.sources(&e, sources)
	case raw[entryFlags]&mdbFlagsBlocked != 0:
		e.Mode = Exclude
	default:
		e.Mode = Include
	}
	return e, true
}

func (d *decoder) sources(e *Entry, list []byte) {
	for item := range d.all(list, mdbaSrclistEntry) {
		var left time.Duration
		if v := d.find(item, mdbaSrcattrTimer); v != nil {
			left = d.ticks(v)
		}
		// An INCLUDE entry lasts as long as its sources. In EXCLUDE mode a source
		// with a running timer is wanted, not blocked (RFC 3376 section 6.2.3).
		if e.Mode == Include {
			e.Expires = max(e.Expires, left)
		} else if left > 0 {
			continue
		}
		e.Sources = append(e.Sources, d.addr(d.find(item, mdbaSrcattrAddress)))
	}
	sorted.Addresses(e.Sources)
}

// routers appends the ports in the MDBA_ROUTER attribute among attrs.
func (d *decoder) routers(routers []Router, bridge int, attrs []byte) []Router {
	for port := range d.all(d.find(attrs, mdbaRouter), mdbaRouterPort) {
		index, details := d.cut(port, 4)
		r := Router{Bridge: bridge, Port: portOrBridge(d.index(index), bridge)}
		for kind, v := range d.attrs(details) {
			switch kind {
			case mdbaRouterPattrTimer:
				r.Expires = d.ticks(v)
			case mdbaRouterPattrInetTimer:
				r.IPv4 = true
			case mdbaRouterPattrInet6Timer:
				r.IPv6 = true
			case mdbaRouterPattrVID:
				r.VLAN = d.uint16(v)
			}
		}
		routers = append(routers, r)
	}
	return routers
}

// portOrBridge replaces the kernel's index for no port with the bridge's.
func portOrBridge(port, bridge int) int {
	if port == 0 {
		return bridge
	}
	return port
}
