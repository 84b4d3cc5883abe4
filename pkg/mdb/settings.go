package mdb

import (
	"fmt"
	"math"
	"time"

	"golang.org/x/sys/unix"
)

// Settings are the multicast options of a bridge or of one of its VLANs.
type Settings struct {
	// Snooping makes the bridge use its table. While it is off, all is flooded.
	// For a tick or two of its clock after snooping starts, the kernel takes itself
	// for the IPv6 querier and overlooks other queries.
	Snooping bool
	// Querier turns on the kernel's own querier.
	Querier bool
	// VLANSnooping gives each VLAN its own settings, querier and router ports.
	// It needs VLAN filtering. VLANs do not have this option.
	VLANSnooping bool
	// HashMax is the most groups that the table holds. VLANs do not have this
	// option.
	HashMax int
	// IGMPVersion is 2 or 3, and MLDVersion is 1 or 2. Source filters need the
	// higher ones.
	IGMPVersion, MLDVersion int
	// MembershipInterval is the life of a temporary entry, and QuerierInterval
	// that of a querier or a temporary router port. They are rounded up to 10 ms,
	// then down to the kernel's clock: multiples of 20 ms read back unchanged.
	MembershipInterval, QuerierInterval time.Duration
}

// Settings reads the settings of a bridge.
func (c *Conn) Settings(bridge int) (Settings, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	link, err := c.linkOptions(bridge)
	if err != nil {
		return Settings{}, fmt.Errorf("read settings of bridge %d: %w", bridge, err)
	}
	return link.settings, nil
}

// VLANSettings reads the settings of each VLAN that the bridge or any of its
// ports is in. On a kernel without VLAN filtering there are none.
func (c *Conn) VLANSettings(bridge int) (map[uint16]Settings, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var ranges []options
	_, err := c.linkOptions(bridge)
	if err == nil {
		ranges, err = c.vlanOptions(bridge)
	}
	if err != nil {
		return nil, fmt.Errorf("read VLAN settings of bridge %d: %w", bridge, err)
	}
	var count int
	for _, o := range ranges {
		count += int(o.last) - int(o.first) + 1
	}
	settings := make(map[uint16]Settings, max(count, 0))
	for _, o := range ranges {
		for vlan := o.first; vlan <= o.last; vlan++ {
			settings[vlan] = o.settings
		}
	}
	return settings, nil
}

// ChangeSettings writes the fields in which to differs from from. It turns
// snooping and the querier off first and on last, so that they never run with
// half of the change. After an error, part of the change may have been made.
func (c *Conn) ChangeSettings(bridge int, from, to Settings) error {
	err := c.change(from, to, func(from, to Settings) {
		info, data := c.out.linkRequest(bridge)
		c.out.settings(&linkAttrs, from, to)
		c.out.end(info, data)
	})
	if err != nil {
		return fmt.Errorf("change settings of bridge %d: %w", bridge, err)
	}
	return nil
}

// ChangeVLANSettings is [Conn.ChangeSettings] for one VLAN. It ignores HashMax
// and VLANSnooping.
func (c *Conn) ChangeVLANSettings(bridge int, vlan uint16, from, to Settings) error {
	to.HashMax, to.VLANSnooping = from.HashMax, from.VLANSnooping
	err := c.change(from, to, func(from, to Settings) {
		c.out.bridgeRequest(unix.RTM_NEWVLAN, 0, bridge)
		global := c.out.nest(vlandbGlobalOptions)
		c.out.uint16(goptsID, vlan)
		c.out.settings(&vlanAttrs, from, to)
		c.out.end(global)
	})
	if err != nil {
		return fmt.Errorf("change settings of VLAN %d on bridge %d: %w", vlan, bridge, err)
	}
	return nil
}

// change takes up to three requests, because within one the kernel turns
// snooping on before it enlarges the table.
func (c *Conn) change(from, to Settings, encode func(from, to Settings)) error {
	if err := checkChange(from, to); err != nil {
		return err
	}
	stopped, tuned := from, to
	stopped.Snooping, stopped.Querier = from.Snooping && to.Snooping, from.Querier && to.Querier
	tuned.Snooping, tuned.Querier = stopped.Snooping, stopped.Querier

	c.mu.Lock()
	defer c.mu.Unlock()
	for _, next := range []Settings{stopped, tuned, to} {
		if next == from {
			continue
		}
		encode(from, next)
		if err := c.call(nil); err != nil {
			return err
		}
		from = next
	}
	return nil
}

func checkChange(from, to Settings) error {
	switch {
	case to.IGMPVersion != from.IGMPVersion && to.IGMPVersion != 2 && to.IGMPVersion != 3:
		return invalid("IGMPVersion must be 2 or 3")
	case to.MLDVersion != from.MLDVersion && to.MLDVersion != 1 && to.MLDVersion != 2:
		return invalid("MLDVersion must be 1 or 2")
	case to.HashMax != from.HashMax && uint64(to.HashMax) > math.MaxUint32:
		return invalid("HashMax must be between 0 and 4294967295")
	case to.MembershipInterval < 0 || to.QuerierInterval < 0:
		return invalid("an interval must not be negative")
	}
	return nil
}

// settings appends an attribute for each difference.
func (e *encoder) settings(attrs *optionAttrs, from, to Settings) {
	if to.Snooping != from.Snooping {
		e.uint8(attrs.snooping, bit(to.Snooping))
	}
	if to.Querier != from.Querier {
		e.uint8(attrs.querier, bit(to.Querier))
	}
	if to.IGMPVersion != from.IGMPVersion {
		e.uint8(attrs.igmpVersion, uint8(to.IGMPVersion))
	}
	if to.MLDVersion != from.MLDVersion {
		e.uint8(attrs.mldVersion, uint8(to.MLDVersion))
	}
	if to.MembershipInterval != from.MembershipInterval {
		e.ticks(attrs.membershipInterval, to.MembershipInterval)
	}
	if to.QuerierInterval != from.QuerierInterval {
		e.ticks(attrs.querierInterval, to.QuerierInterval)
	}
	if to.HashMax != from.HashMax {
		e.uint32(unix.IFLA_BR_MCAST_HASH_MAX, uint32(to.HashMax))
	}
	if to.VLANSnooping != from.VLANSnooping {
		valueAndMask := e.attr(unix.IFLA_BR_MULTI_BOOLOPT, 8)
		native.PutUint32(valueAndMask, uint32(bit(to.VLANSnooping))*booloptVLANSnooping)
		native.PutUint32(valueAndMask[4:], booloptVLANSnooping)
	}
}

func bit(on bool) uint8 {
	if on {
		return 1
	}
	return 0
}
