package mdb

import (
	"encoding/binary"
	"net/netip"

	"golang.org/x/sys/unix"
)

var (
	errNotMulticast   = invalid("the group is not an IPv4 or IPv6 multicast address")
	errSourceEntry    = invalid("(S,G) entries are read only: use Mode and Sources")
	errTooManySources = invalid("a source list holds at most 31 sources")
	errSourceFamily   = invalid("a source is not of the group's address family")
	errMode           = invalid("the mode is neither Include nor Exclude")
)

// isBare tells whether only the entry's key is written.
func (o *operation) isBare() bool { return o.op == OpDelete || o.port == o.bridge }

// check refuses what cannot be put into a request. The kernel judges the rest.
func (o *operation) check(sources []netip.Addr) error {
	switch {
	case o.op == OpSetRouter:
		return nil
	case !o.group.IsMulticast() && !o.isByMAC() || o.group.Is4In6():
		return errNotMulticast
	case o.hasSource:
		return errSourceEntry
	case o.isBare():
		return nil
	case o.mode > Include:
		return errMode
	case len(sources) > MaxSources:
		return errTooManySources
	}
	for _, s := range sources {
		if s.BitLen() != o.group.BitLen() {
			return errSourceFamily
		}
	}
	return nil
}

func (o *operation) encode(e *encoder, sources []netip.Addr) {
	switch o.op {
	case OpSetRouter:
		o.encodeRouter(e)
		return
	case OpAdd:
		e.bridgeRequest(unix.RTM_NEWMDB, unix.NLM_F_CREATE|unix.NLM_F_EXCL, int(o.bridge))
	case OpReplace:
		e.bridgeRequest(unix.RTM_NEWMDB, unix.NLM_F_CREATE|unix.NLM_F_REPLACE, int(o.bridge))
	case OpDelete:
		e.bridgeRequest(unix.RTM_DELMDB, 0, int(o.bridge))
	}

	entry := e.entry(int(o.port), o.vlan, o.group)
	if o.isByMAC() {
		clear(entry[entryProto:])
		copy(entry[entryAddr:], o.mac[:])
	}
	if o.permanent && (!o.isBare() || o.isByMAC()) {
		entry[entryState] = mdbPermanent
	}
	if !o.isBare() {
		o.encodeAttrs(e, sources)
	}
}

// entry appends a struct br_mdb_entry and returns it, to be completed at once.
func (e *encoder) entry(port int, vlan uint16, group netip.Addr) []byte {
	entry := e.attr(mdbaSetEntry, entrySize)
	native.PutUint32(entry, uint32(port))
	native.PutUint16(entry[entryVID:], vlan)
	putAddr(entry[entryAddr:], group)
	proto := uint16(unix.ETH_P_IPV6)
	if group.Is4() {
		proto = unix.ETH_P_IP
	}
	binary.BigEndian.PutUint16(entry[entryProto:], proto)
	return entry
}

// encodeAttrs leaves out the defaults, since Linux 6.1 rejects these attributes.
func (o *operation) encodeAttrs(e *encoder, sources []netip.Addr) {
	hasFilter := o.mode == Include || len(sources) > 0
	hasProtocol := o.protocol != 0 && o.protocol != ProtocolStatic
	if !hasFilter && !hasProtocol {
		return
	}
	attrs := e.nest(mdbaSetEntryAttrs)
	if hasProtocol {
		e.uint8(mdbeAttrRtprot, o.protocol)
	}
	if o.mode == Include {
		e.uint8(mdbeAttrGroupMode, unix.MCAST_INCLUDE)
	} else if hasFilter {
		e.uint8(mdbeAttrGroupMode, unix.MCAST_EXCLUDE)
	}
	if len(sources) > 0 {
		list := e.nest(mdbeAttrSrcList)
		for _, s := range sources {
			item := e.nest(mdbeSrcListEntry)
			putAddr(e.attr(mdbeSrcattrAddress, s.BitLen()/8), s)
			e.end(item)
		}
		e.end(list)
	}
	e.end(attrs)
}

func (o *operation) encodeRouter(e *encoder) {
	switch {
	case o.vlan != 0:
		entry := e.vlanRequest(unix.RTM_NEWVLAN, int(o.port), o.vlan, vlanInfoOnlyOpts)
		e.uint8(vlandbEntryMcastRouter, uint8(o.router))
		e.end(entry)
	case o.port == o.bridge:
		info, data := e.linkRequest(int(o.bridge))
		e.uint8(unix.IFLA_BR_MCAST_ROUTER, uint8(o.router))
		e.end(info, data)
	default:
		e.request(unix.RTM_SETLINK, 0, unix.SizeofIfInfomsg, unix.AF_BRIDGE, int(o.port))
		info := e.nest(unix.IFLA_PROTINFO)
		e.uint8(unix.IFLA_BRPORT_MULTICAST_ROUTER, uint8(o.router))
		e.end(info)
	}
}

const bridgeKind = "bridge\x00"

// linkRequest begins a change of a bridge's options and returns the open nests.
func (e *encoder) linkRequest(bridge int) (info, data int) {
	e.request(unix.RTM_NEWLINK, 0, unix.SizeofIfInfomsg, unix.AF_UNSPEC, bridge)
	info = e.nest(unix.IFLA_LINKINFO)
	copy(e.attr(unix.IFLA_INFO_KIND, len(bridgeKind)), bridgeKind)
	return info, e.nest(unix.IFLA_INFO_DATA)
}

// vlanRequest begins a request on one VLAN of a device and returns the open nest.
func (e *encoder) vlanRequest(kind uint16, device int, vlan, flags uint16) int {
	e.bridgeRequest(kind, 0, device)
	entry := e.nest(vlandbEntry)
	info := e.attr(vlandbEntryInfo, 4)
	native.PutUint16(info, flags)
	native.PutUint16(info[2:], vlan)
	return entry
}
