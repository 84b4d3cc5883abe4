package lab

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"

	"github.com/vishvananda/netlink/nl"

	"github.com/snoopd/snoopd/pkg/wire"
)

// A ChipModel says what sort of switch chip to make.
type ChipModel struct {
	// Traps sends IGMP and MLD to the CPU alone.
	Traps bool
	// Replicates has the bridge hand a frame over once, for all of the chip's ports.
	Replicates bool
	// LeavesFlooding sends what has no entry to the CPU alone, and never tells the bridge what it has forwarded.
	LeavesFlooding bool
	// NotDSA gives its ports another kind than "dsa", and Anonymous hides their switch ID.
	NotDSA, Anonymous bool
	// TakesNoEntries makes a port like that of a network card with a switch for its virtual functions.
	TakesNoEntries bool
	// Capacity is the size of its table of groups: 64 by default, and 256 at most.
	Capacity uint32
}

// A Chip is a switch chip beside a bridge, which the kernel module in test/chipmodel plays.
type Chip struct {
	bridge *Bridge
	model  ChipModel
	id     uint32
	ports  []string
}

// Chip adds a switch chip that has no ports yet. It can have 16.
func (b *Bridge) Chip(model ChipModel) *Chip {
	return &Chip{bridge: b, model: model, id: rand.Uint32()} // all namespaces and processes share the IDs
}

// Cable is Namespace.Veth for a new port of the chip.
func (c *Chip) Cable(port string, peer *Namespace, peerName string) {
	c.createEnd(c.bridge.Namespace, port, 0)
	c.createEnd(peer, peerName, 1)
	c.ports = append(c.ports, port)
}

func (c *Chip) createEnd(n *Namespace, name string, isFar uint32) {
	var traits uint32
	for bit, has := range []bool{c.model.Traps, c.model.Replicates, c.model.Anonymous, c.model.TakesNoEntries, c.model.LeavesFlooding} {
		if has {
			traits |= 1 << bit
		}
	}
	kind := "dsa"
	if c.model.NotDSA || isFar != 0 {
		kind = "chipmodel"
	}
	var request []byte
	for _, field := range []uint32{c.id, traits, cmp.Or(c.model.Capacity, 64), uint32(len(c.ports)), isFar} {
		request = binary.NativeEndian.AppendUint32(request, field)
	}
	n.Lab.Check(n.create(name, kind, nl.NewRtAttr(1, request)), "create %s on a switch chip", name)
}

// Host is Bridge.Host on a new port of the chip.
func (c *Chip) Host(port string) *Host {
	defer c.Sync()
	return c.bridge.hostOver(c.Cable, port)
}

// Connect is Bridge.Connect from a new port of the chip.
func (c *Chip) Connect(port string, other *Bridge, otherPort string) {
	c.bridge.connectOver(c.Cable, port, other, otherPort)
	c.Sync()
}

// Sync returns when the chip has been told of all changes, which the bridge does in the background.
func (c *Chip) Sync() { c.Table() }

// A ChipTable is what a chip knows of groups.
type ChipTable struct {
	Groups []ChipGroup
	// Requests counts the times that the bridge has asked it to add a port to a group.
	Requests int
}

// A ChipGroup is an entry in a chip's table.
type ChipGroup struct {
	MAC  wire.MAC
	VLAN uint16
	// Ports is sorted.
	Ports []string
	// CPUReferences is above zero if the CPU port is a member. Each of the box's joins counts once for each port.
	CPUReferences int
}

// Table reads the chip's table, after a Sync.
func (c *Chip) Table() (table ChipTable) {
	text, err := os.ReadFile("/proc/chipmodel")
	c.bridge.Lab.Check(err, "read the switch chip's table")
	for line := range strings.Lines(string(text)) {
		row, ours := strings.CutPrefix(line, fmt.Sprint(c.id, " "))
		switch {
		case !ours:
		case strings.HasPrefix(row, "requests"):
			_, err = fmt.Sscanf(row, "requests %d", &table.Requests)
		default:
			var g ChipGroup
			g, err = c.parseGroup(row)
			table.Groups = append(table.Groups, g)
		}
		c.bridge.Lab.Check(err, "read the switch chip's row %q", row)
	}
	return table
}

func (c *Chip) parseGroup(row string) (g ChipGroup, err error) {
	var mac []byte
	var members uint32
	_, err = fmt.Sscanf(row, "group %x %d %d %d", &mac, &g.VLAN, &members, &g.CPUReferences)
	copy(g.MAC[:], mac)
	for i, port := range c.ports {
		if members&(1<<i) != 0 {
			g.Ports = append(g.Ports, port)
		}
	}
	slices.Sort(g.Ports)
	return g, err
}

// Group returns the entry for a MAC address in a VLAN, which is empty if the chip floods it.
func (t ChipTable) Group(mac wire.MAC, vlan uint16) ChipGroup {
	for _, g := range t.Groups {
		if g.MAC == mac && g.VLAN == vlan {
			return g
		}
	}
	return ChipGroup{}
}
