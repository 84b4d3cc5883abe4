package mdb

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"

	"golang.org/x/sys/unix"
)

// This file is the MDB of a VXLAN device, which Linux has since 6.4.

// Remote is where a VXLAN device sends a copy. Port, VNI and Device are zero where the device's own apply.
type Remote struct {
	// Address is unspecified for a copy that is dropped.
	Address netip.Addr
	Port    uint16
	VNI     uint32
	Device  int
}

// RemoteEntry sends a group to one remote end. Such entries are permanent.
type RemoteEntry struct {
	Device int
	// VNI is that of the frames, on a device with "external". Otherwise it is zero.
	VNI uint32
	// Group is unspecified in the entry for all groups that have none, except link-local ones.
	Group  netip.Addr
	Remote Remote
}

// RemoteEntries reads the tables of all VXLAN devices. Each Entry has its Remote set.
func (c *Conn) RemoteEntries() ([]Entry, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var d decoder
	var found []Entry
	var t Table
	c.out.bridgeRequest(unix.RTM_GETMDB, unix.NLM_F_DUMP, 0)
	err := c.dump(func(body []byte) {
		device, attrs := d.bridgeMessage(body)
		t = Table{Entries: t.Entries[:0]}
		if d.table(&t, device, attrs); len(t.Entries) > 0 && t.Entries[0].Remote != nil {
			found = append(found, t.Entries...)
		}
	})
	if err := cmp.Or(err, d.err); err != nil {
		return nil, fmt.Errorf("read the multicast databases of VXLAN: %w", err)
	}
	return found, nil
}

// HasRemoteEntries reports whether a VXLAN device has an MDB, by deleting what cannot be there.
func (c *Conn) HasRemoteEntries(device int) bool {
	probe := RemoteEntry{Device: device, Group: netip.IPv4Unspecified(), Remote: Remote{Address: netip.AddrFrom4([...]byte{255, 255, 255, 255})}}
	return errors.Is(c.DeleteRemote(probe), unix.ENOENT)
}

// AddRemote adds an entry with a protocol, or overwrites the one with its address.
func (c *Conn) AddRemote(e RemoteEntry, protocol uint8) error {
	return c.writeRemote(unix.RTM_NEWMDB, unix.NLM_F_CREATE|unix.NLM_F_REPLACE, &e, protocol)
}

// DeleteRemote fails with ENOENT if there is no entry with that address.
func (c *Conn) DeleteRemote(e RemoteEntry) error { return c.writeRemote(unix.RTM_DELMDB, 0, &e, 0) }

func (c *Conn) writeRemote(kind, flags uint16, e *RemoteEntry, protocol uint8) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	out := &c.out
	out.bridgeRequest(kind, flags, e.Device)
	out.entry(e.Device, 0, e.Group)[entryState] = mdbPermanent
	attrs := out.nest(mdbaSetEntryAttrs)
	putAddr(out.attr(mdbeAttrDst, e.Remote.Address.BitLen()/8), e.Remote.Address)
	if protocol != 0 {
		out.uint8(mdbeAttrRtprot, protocol)
	}
	if e.Remote.Port != 0 {
		out.uint16(mdbeAttrDstPort, e.Remote.Port)
	}
	for _, a := range [...][2]uint32{{mdbeAttrVNI, e.Remote.VNI}, {mdbeAttrIfindex, uint32(e.Remote.Device)}, {mdbeAttrSrcVNI, e.VNI}} {
		if a[1] != 0 {
			out.uint32(uint16(a[0]), a[1])
		}
	}
	out.end(attrs)
	if err := c.call(nil); err != nil {
		return fmt.Errorf("write %v for %v on interface %d: %w", e.Group, e.Remote.Address, e.Device, err)
	}
	return nil
}

// remoteAttr decodes one of the attributes that follow an entry's remote address.
func (d *decoder) remoteAttr(e *RemoteEntry, kind uint16, v []byte) {
	switch kind {
	case mdbaEattrDstPort:
		e.Remote.Port = d.uint16(v)
	case mdbaEattrVNI:
		e.Remote.VNI = d.uint32(v)
	case mdbaEattrIfindex:
		e.Remote.Device = d.index(v)
	case mdbaEattrSrcVNI:
		e.VNI = d.uint32(v)
	}
}
