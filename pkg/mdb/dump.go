package mdb

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"

	"golang.org/x/sys/unix"
)

// A Table is the forwarding state of one bridge.
type Table struct {
	// Entries leaves out groups that are MAC addresses.
	Entries []Entry
	// Routers has the ports of VLAN 0 and, under VLANSnooping, of each VLAN. The
	// kernel never lists the bridge device.
	Routers []Router
}

// Dump reads the table of a bridge. It is no snapshot: if groups come or go
// while a large table is read, others may be missed or listed twice. With
// [ErrTooManyRouters] it also returns what it could read.
func (c *Conn) Dump(bridge int) (t Table, err error) {
	t.Routers, err = c.Scan(bridge, func(part []Entry) { t.Entries = append(t.Entries, part...) })
	return t, err
}

// Scan is Dump in little memory: it passes the entries on, a few hundred at a
// time, and returns the router ports. The function must neither keep the slice
// nor use c.
func (c *Conn) Scan(bridge int, each func([]Entry)) ([]Router, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var t Table
	if err := c.readTable(&t, bridge, each); err != nil {
		return t.Routers, fmt.Errorf("read multicast database of bridge %d: %w", bridge, err)
	}
	return t.Routers, nil
}

// Lookup returns the (*,G) entries of a group in a VLAN, at the same cost in any table. Before Linux 6.7
// it fails with EOPNOTSUPP.
func (c *Conn) Lookup(bridge int, vlan uint16, group netip.Addr) ([]Entry, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var d decoder
	var t Table
	c.out.bridgeRequest(unix.RTM_GETMDB, 0, bridge)
	c.out.entry(0, vlan, group) // MDBA_GET_ENTRY has the number of MDBA_SET_ENTRY
	err := c.call(func(body []byte) {
		_, attrs := d.bridgeMessage(body)
		d.table(&t, bridge, attrs)
	})
	if err := cmp.Or(err, d.err); err != nil && !errors.Is(err, unix.ENOENT) {
		return nil, fmt.Errorf("look up %v in bridge %d: %w", group, bridge, err)
	}
	return t.Entries, nil
}

func (c *Conn) readTable(t *Table, bridge int, each func([]Entry)) error {
	link, err := c.linkOptions(bridge)
	if err != nil {
		return err
	}
	d := decoder{macs: c.macs}
	c.out.bridgeRequest(unix.RTM_GETMDB, unix.NLM_F_DUMP, 0)
	err = c.dump(func(body []byte) {
		// The kernel can only dump all bridges together.
		if index, attrs := d.bridgeMessage(body); index == bridge {
			d.table(t, bridge, attrs)
			each(t.Entries)
			t.Entries = t.Entries[:0]
		}
	})
	if err := cmp.Or(err, d.err); err != nil || !link.settings.VLANSnooping {
		return err
	}
	vlans, err := c.vlanOptions(bridge)
	for _, o := range vlans {
		t.Routers = append(t.Routers, o.routers...)
	}
	return err
}
