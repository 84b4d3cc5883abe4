package plan

import (
	"net/netip"
	"slices"

	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// A ChipRow is one MAC address in a chip's table. Its entries in the MDB name a reserved group
// with that MAC, so that no real group's leave or query touches them.
type ChipRow VLANGroup

// controlGroups carry the protocols themselves, whatever the flood list says.
var controlGroups = []netip.Prefix{netip.MustParsePrefix("224.0.0.0/24"), netip.MustParsePrefix("ff02::/120")}

var rowGroups = [...][2]netip.Addr{
	wire.IPv4: {netip.MustParseAddr("236.128.0.0"), netip.MustParseAddr("237.128.0.0")},
	wire.IPv6: {netip.MustParseAddr("ff1f:5d00::"), netip.MustParseAddr("ff1f:5d01::")},
}

type chipRows struct {
	// rows holds the groups that share each MAC.
	rows        map[ChipRow][]netip.Addr
	refusedRows map[ChipRow]bool
	recountRows bool
}

// RowOf returns the row that a group falls into.
func RowOf(vlan uint16, group netip.Addr) ChipRow {
	return ChipRow{vlan, withMAC(rowGroups[wire.FamilyOf(group)][0], group)}
}

// Twin is a second group with the row's MAC.
func (r ChipRow) Twin() netip.Addr { return withMAC(rowGroups[wire.FamilyOf(r.Group)][1], r.Group) }

// withMAC gives an address the bits from which a group's MAC is made (RFC 1112 section 6.4, RFC 2464 section 7).
func withMAC(address, group netip.Addr) netip.Addr {
	if address.Is4() {
		a, g := address.As4(), group.As4()
		return netip.AddrFrom4([...]byte{a[0], a[1]&0x80 | g[1]&0x7f, g[2], g[3]})
	}
	a, g := address.As16(), group.As16()
	copy(a[12:], g[12:])
	return netip.AddrFrom16(a)
}

// hasFloodedMAC reports whether a group shares its MAC with one that has to reach every port.
func (b *Bridge) hasFloodedMAC(vlan uint16, group netip.Addr) bool {
	shares := func(p netip.Prefix) bool {
		return p.Addr().Is4() == group.Is4() && p.Contains(withMAC(p.Addr(), group))
	}
	return slices.ContainsFunc(controlGroups, shares) || slices.ContainsFunc(b.config.Engine.For(vlan).Flood, shares)
}

// ChipRow returns the chip's ports that a row should list beside the box, in order. It is not wanted if the chip should flood that MAC.
func (b *Bridge) ChipRow(row ChipRow) (members []int, wanted bool) {
	family := wire.FamilyOf(row.Group)
	if b.stage != Snooping || len(b.rows[row]) == 0 || !b.Prunes(Domain{row.VLAN, family}) {
		return nil, false
	}
	for _, index := range b.chipPorts {
		p := b.ports[index]
		joined := func(group netip.Addr) bool { return b.isMember(index, row.VLAN, group) }
		if pv := p.vlans[row.VLAN]; pv != nil && pv.forwards && b.mayEnterRow(p) &&
			(pv.flooded[family] || p.attachment == Pending || slices.ContainsFunc(b.rows[row], joined) || b.hasOperatorsIn(row, index)) {
			members = append(members, index)
		}
	}
	return members, true
}

// hasOperatorsIn reports whether a port has an entry of the operator's with a row's MAC, which leaving the row would undo.
func (b *Bridge) hasOperatorsIn(row ChipRow, index int) bool {
	for key := range b.operators {
		if key.Port == index && RowOf(key.VLAN, key.Group) == row {
			return true
		}
	}
	return false
}

// mayEnterRow keeps a port's flags in force, which a chip applies only when it floods.
func (b *Bridge) mayEnterRow(p *port) bool { return relayClosures[b.closure(p.topology)] == snoop.Open }

// SetRowRefused tells whether the chip has no room for a row, and so floods it.
func (b *Bridge) SetRowRefused(row ChipRow, refused bool) {
	if delete(b.refusedRows, row); refused {
		if b.refusedRows == nil {
			b.refusedRows = map[ChipRow]bool{}
		}
		b.refusedRows[row] = true
	}
}

// RefusedRows counts those for which the chip has no room.
func (b *Bridge) RefusedRows() int { return len(b.refusedRows) }

func (b *Bridge) isMember(index int, vlan uint16, group netip.Addr) bool {
	_, found := b.Engine.Lookup(snoop.PortID(index), vlan, group)
	return found
}

// changeRows names the rows that the other changes bear on.
func (b *Bridge) changeRows(changed []snoop.Entry) {
	if b.recountRows || slices.ContainsFunc(b.changes.Ports, b.OnChip) ||
		slices.ContainsFunc(b.changes.PortVLANs, func(at PortVLAN) bool { return b.OnChip(at.Port) }) {
		for row := range b.rows {
			b.changes.ChipRows = append(b.changes.ChipRows, row)
		}
	}
	if b.recountRows {
		b.rows, b.recountRows = nil, false
	} else if b.rows != nil {
		for i := range changed {
			b.changeRow(&changed[i])
		}
	}
	if b.rows == nil && slices.Contains(b.chipUse[:], ChipPrunes) {
		b.rows = map[ChipRow][]netip.Addr{}
		for entry := range b.Engine.Entries() {
			b.changeRow(&entry)
		}
	}
}

func (b *Bridge) changeRow(entry *snoop.Entry) {
	if b.chipUse[wire.FamilyOf(entry.Group)] != ChipPrunes || b.hasFloodedMAC(entry.VLAN, entry.Group) {
		return
	}
	row := RowOf(entry.VLAN, entry.Group)
	groups := slices.DeleteFunc(b.rows[row], func(group netip.Addr) bool { return group == entry.Group })
	for index := range b.ports {
		if b.isMember(index, entry.VLAN, entry.Group) {
			groups = append(groups, entry.Group)
			break
		}
	}
	if b.rows[row] = groups; len(groups) == 0 {
		delete(b.rows, row)
	}
	b.changes.ChipRows = append(b.changes.ChipRows, row)
}

// judgeChip says what the chip does with a stream that one of its ports has not asked for. It is NoListener if it prunes it.
func (b *Bridge) judgeChip(index int, vlan uint16, group netip.Addr) Cause {
	row := RowOf(vlan, group)
	switch {
	case b.chipUse[wire.FamilyOf(group)] != ChipPrunes:
		return ChipFloods
	case b.hasFloodedMAC(vlan, group):
		return FloodedMAC
	case len(b.rows[row]) == 0:
		return NotInChip
	case b.refusedRows[row]:
		return ChipFull
	case slices.ContainsFunc(b.rows[row], func(other netip.Addr) bool { return b.isMember(index, vlan, other) }):
		return SharedMAC
	}
	return NoListener
}
