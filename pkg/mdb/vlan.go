package mdb

import (
	"cmp"
	"fmt"

	"golang.org/x/sys/unix"
)

// JoinVLAN makes the bridge device itself a tagged member of a VLAN, so that
// frames sent through it reach that VLAN. If it is a member already, JoinVLAN
// changes nothing and fails with EEXIST: that membership is someone else's, and
// not one to end with [Conn.LeaveVLAN].
//
// The first join starts the VLAN's snooping, so an IPv6 query must not follow it
// at once: see [Settings.Snooping].
func (c *Conn) JoinVLAN(bridge int, vlan uint16) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	// Adding a VLAN again would overwrite its PVID and untagged flags.
	member, err := c.isMember(bridge, vlan)
	if member {
		err = unix.EEXIST
	}
	if err == nil {
		c.out.end(c.out.vlanRequest(unix.RTM_NEWVLAN, bridge, vlan, 0))
		err = c.call(nil)
	}
	if err != nil {
		return fmt.Errorf("add bridge %d to VLAN %d: %w", bridge, vlan, err)
	}
	return nil
}

// LeaveVLAN takes the bridge device itself out of a VLAN. The ports stay in it,
// with their entries and the VLAN's settings. Leaving twice is no error.
func (c *Conn) LeaveVLAN(bridge int, vlan uint16) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	// The kernel would take a port's index just as well.
	_, err := c.linkOptions(bridge)
	if err == nil {
		c.out.end(c.out.vlanRequest(unix.RTM_DELVLAN, bridge, vlan, 0))
		err = c.call(nil)
	}
	if err != nil {
		return fmt.Errorf("remove bridge %d from VLAN %d: %w", bridge, vlan, err)
	}
	return nil
}

func (c *Conn) isMember(bridge int, vlan uint16) (bool, error) {
	if _, err := c.linkOptions(bridge); err != nil {
		return false, err
	}
	var d decoder
	var member bool
	c.out.bridgeRequest(unix.RTM_GETVLAN, unix.NLM_F_DUMP, bridge)
	c.out.uint32(vlandbDumpFlags, vlandbDumpfStats) // for no ranges: most kernels leave out the rest of one that begins with the PVID
	err := c.dump(func(body []byte) {
		_, attrs := d.bridgeMessage(body)
		for entry := range d.all(attrs, vlandbEntry) {
			_, id := d.cut(d.find(entry, vlandbEntryInfo), 2)
			member = member || d.uint16(id) == vlan
		}
	})
	return member, cmp.Or(err, d.err)
}
