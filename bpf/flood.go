package bpf

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
)

// FloodPolicy names the groups that go to every port, whatever the MDB says.
type FloodPolicy struct {
	// Groups are flooded with or without the lease.
	Groups []netip.Prefix
	// Unregistered floods, under the lease, every group that SetRegistered has not named.
	Unregistered bool
}

// floodTable is one bridge's share of the floods map and its lookup flags.
type floodTable struct {
	entries map[tcGroupKey]tcFlooding
	flags   *floodFlags
}

func (t floodTable) add(bridge int, vlan uint16, policy FloodPolicy) error {
	// An entry for the whole VLAN stops the fall back to the default policy.
	t.entries[vlanKey(bridge, vlan)] = tcFloodingFLOOD_NONE
	if policy.Unregistered {
		t.entries[vlanKey(bridge, vlan)] = tcFloodingFLOOD_UNREGISTERED
		t.flags.setAll()
	}
	for _, prefix := range policy.Groups {
		if !prefix.IsValid() {
			return fmt.Errorf("%s in the flood list", prefix)
		}
		t.entries[prefixKey(bridge, vlan, prefix)] = tcFloodingFLOOD_LISTED
		t.flags.setPrefix(prefix)
	}
	return nil
}

// SetFlood replaces a bridge's flood policies. A VLAN that is in vlans follows
// that policy alone, and the others follow def. A group that is on the list
// before and after is flooded throughout.
func (p *Programs) SetFlood(bridge int, def FloodPolicy, vlans map[uint16]FloodPolicy) error {
	table := floodTable{entries: make(map[tcGroupKey]tcFlooding), flags: new(floodFlags)}
	err := table.add(bridge, uint16(tcLimitDEFAULT_VLAN), def)
	for vlan, policy := range vlans {
		err = cmp.Or(err, table.add(bridge, vlan, policy))
	}
	if err == nil {
		p.mu.Lock()
		defer p.mu.Unlock()
		err = p.replaceFloods(bridge, table)
	}
	return describe(err, "set the flood list of", bridge)
}

func (p *Programs) replaceFloods(bridge int, table floodTable) error {
	old := p.floods[bridge]
	err := p.writeFloods(old.entries, table.entries)
	switch {
	case err != nil && old.flags != nil:
		// Entries of either table may be in the map. Keep track of all, with
		// a value that makes the next call write them again.
		table.flags.merge(old.flags)
		maps.Copy(table.entries, old.entries)
		fallthrough
	case err != nil:
		for key := range table.entries {
			table.entries[key] = floodingUnknown
		}
	}
	p.floods[bridge] = table
	if len(table.entries) == 0 {
		delete(p.floods, bridge)
	}

	var all floodFlags
	for _, t := range p.floods {
		all.merge(t.flags)
	}
	p.flags.wanted.Flood = all
	return cmp.Or(err, p.writeFlags())
}

const floodingUnknown = tcFloodingFLOOD_LISTED + 1

// writeFloods adds before it removes. A VLAN's own entry hides the default
// policy, so it comes after that VLAN's prefixes and goes before them.
func (p *Programs) writeFloods(old, wanted map[tcGroupKey]tcFlooding) error {
	for _, wholeVLAN := range []bool{false, true} {
		for key, value := range wanted {
			if was, ok := old[key]; isVLANKey(key) != wholeVLAN || ok && was == value {
				continue
			}
			if err := put(p.maps.Floods, &key, uint8(value)); err != nil {
				return err
			}
		}
	}
	for _, wholeVLAN := range []bool{true, false} {
		for key := range old {
			if _, keep := wanted[key]; keep || isVLANKey(key) != wholeVLAN {
				continue
			}
			if err := remove(p.maps.Floods, &key); err != nil {
				return err
			}
		}
	}
	return nil
}

func isVLANKey(key tcGroupKey) bool { return key.Bits == uint32(tcKeyBitsBITS_VLAN) }

// SetRegistered says whether a group has members. It matters only where the
// policy floods unregistered groups.
func (p *Programs) SetRegistered(bridge int, vlan uint16, group netip.Addr, on bool) error {
	return describe(setMember(p.maps.Registered, groupKey(bridge, vlan, group), on), "register a group on", bridge)
}

// RemoveBridge forgets a bridge's flood policies and registered groups. Its
// devices need RemovePort.
func (p *Programs) RemoveBridge(bridge int) error {
	p.mu.Lock()
	defer p.mu.Unlock()

	err := cmp.Or(
		p.replaceFloods(bridge, floodTable{entries: make(map[tcGroupKey]tcFlooding), flags: new(floodFlags)}),
		p.removeCopies(bridge),
		removeKeys(p.maps.Registered, func(key *tcGroupKey) bool { return key.Ifindex == uint32(bridge) }),
	)
	return describe(err, "forget the groups of", bridge)
}
