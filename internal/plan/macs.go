package plan

import (
	"bytes"
	"cmp"
	"reflect"
	"slices"
	"sort"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/wire"
)

// This file is the strategy for static entries by MAC address. The kernel heeds them without a
// querier, but sends such frames to its router ports too, so the egress program drops them there.

type staticMACs struct {
	// listedMACs are what the configuration asks for, and macEntries those of them that get an entry.
	listedMACs, macEntries map[bpf.MACKey]bool
	// kernelMACs are the entries that there are, whoever made them. It is nil until they have been read.
	kernelMACs map[bpf.MACKey]bool
}

func (b *Bridge) reviewMACs() {
	if !b.config.HasStaticMACs() && b.listedMACs == nil {
		return
	}
	var listed map[bpf.MACKey]bool
	for index, p := range b.ports {
		for id := range p.vlans {
			for _, mac := range b.config.StaticMACs(p.topology.Name, id) {
				if listed == nil {
					listed = map[bpf.MACKey]bool{}
				}
				listed[bpf.MACKey{Port: index, VLAN: id, MAC: mac}] = true
			}
		}
	}
	if entries := b.spareChip(listed); !reflect.DeepEqual(listed, b.listedMACs) || !reflect.DeepEqual(entries, b.macEntries) {
		b.listedMACs, b.macEntries, b.changes.MACs = listed, entries, true
		b.changeAllPorts()
	}
}

// spareChip leaves out the entries with which a chip would keep an address from a port that is not its own. The
// chip then floods it, and from elsewhere its ports get it as router ports. An entry for the box would serve too,
// but the kernel drops that with any port's and does not tell the chip, which then never floods the address again.
func (b *Bridge) spareChip(listed map[bpf.MACKey]bool) map[bpf.MACKey]bool {
	if len(b.chipPorts) == 0 {
		return listed
	}
	beyond, entries := map[bpf.MACKey]bool{}, map[bpf.MACKey]bool{}
	for _, keys := range [...]map[bpf.MACKey]bool{listed, b.kernelMACs} {
		for key := range keys {
			if !b.ownChip || !slices.Contains(b.chipPorts, key.Port) {
				beyond[bpf.MACKey{VLAN: key.VLAN, MAC: key.MAC}] = true
			}
		}
	}
	for key := range listed {
		if !b.OnChip(key.Port) || !beyond[bpf.MACKey{VLAN: key.VLAN, MAC: key.MAC}] {
			entries[key] = true
		}
	}
	return entries
}

// MACEntries returns the entries for MAC addresses that the kernel should have. The caller must not change them.
func (b *Bridge) MACEntries() map[bpf.MACKey]bool {
	if b.stage >= Emptying || b.leftAlone {
		return nil
	}
	return b.macEntries
}

// ListsMACs reports whether a static entry gives any port a MAC address.
func (b *Bridge) ListsMACs() bool { return len(b.listedMACs) > 0 }

// SetKernelMACs tells which such entries there are, the operator's included.
func (b *Bridge) SetKernelMACs(present map[bpf.MACKey]bool) {
	b.kernelMACs = present
	if b.stage == Snooping {
		b.reviewMACs()
	}
	b.changeAllPorts()
}

// KnowsMACs reports whether SetKernelMACs was last given a reading.
func (b *Bridge) KnowsMACs() bool { return b.kernelMACs != nil }

// shutMACs returns, in order, the static addresses that the egress program keeps from a port.
func (b *Bridge) shutMACs(p *port) (shut []bpf.MACKey) {
	if !b.ListsMACs() || !b.KnowsMACs() {
		return nil
	}
	seen := map[bpf.MACKey]bool{}
	for listed := range b.listedMACs {
		key := bpf.MACKey{Port: p.topology.Index, VLAN: listed.VLAN, MAC: listed.MAC}
		if !seen[key] && !b.listedMACs[key] && !b.kernelMACs[key] && b.mayShut(p, key.VLAN) {
			seen[key], shut = true, append(shut, key)
		}
	}
	sort.Slice(shut, func(i, j int) bool {
		return cmp.Or(int(shut[i].VLAN)-int(shut[j].VLAN), bytes.Compare(shut[i].MAC[:], shut[j].MAC[:])) < 0
	})
	return shut
}

// mayShut is false where the egress program cannot tell whether a frame is of the VLAN, or would drop it for other ports too.
func (b *Bridge) mayShut(p *port, vlan uint16) bool {
	t := p.topology
	if b.stage > Snooping || t.Index == b.topology.Index || p.vlans[vlan] == nil || p.attachment == Failed || t.VLANTunnel ||
		len(t.VLANDevices) > 0 || !b.mayDrop(t.Index) {
		return false
	}
	own, _ := FindVLAN(t.VLANs, vlan)
	if !b.topology.VLANFiltering || !own.PVID && !own.Untagged {
		return true
	}
	for _, v := range t.VLANs {
		if v.Untagged && !v.PVID {
			return false
		}
	}
	return true
}

// MACCause is why a port gets the frames to a MAC address, or does not.
type MACCause struct {
	Port  *ports.Port
	Cause Cause
	STP   ports.State
}

// JudgeMAC says for each port whether a frame that is not IP leaves by it.
func (b *Bridge) JudgeMAC(vlan uint16, mac wire.MAC) (causes []MACCause) {
	has := func(entries map[bpf.MACKey]bool, index int) bool {
		return entries[bpf.MACKey{Port: index, VLAN: vlan, MAC: mac}]
	}
	present := b.kernelMACs
	if b.leftAlone {
		present = b.macEntries // as it would be
	}
	var pruned, inChip, static bool
	for index := range b.ports {
		pruned, static = pruned || has(present, index), static || has(b.listedMACs, index)
		inChip = inChip || has(present, index) && b.OnChip(index)
	}
	for index, p := range b.ports {
		facts := b.streamPort(p, vlan, wire.IPv4.Unspecified())
		c := MACCause{Port: p.topology, STP: facts.STP, Cause: NoListener}
		switch forwarding, _ := b.Forwarding(PortVLAN{index, vlan}); {
		case facts.Absent:
			c.Cause = NotInVLAN
		case facts.STP == ports.Disabled:
			c.Cause = Down
		case facts.STP != ports.Forwarding:
			c.Cause = BlockedBySTP
		case pruned && has(b.macEntries, index) && !has(present, index):
			c.Cause = EntryMissing
		case has(b.listedMACs, index):
			c.Cause = Static
		case has(present, index):
			c.Cause = OperatorsEntry
		case facts.OnChip && static && !inChip:
			c.Cause = ChipFloods
		case facts.OnChip && inChip, static && b.mayShut(p, vlan):
		case !pruned && (p.topology.NoMulticastFlood || p.topology.ProxyARP):
			c.Cause = NotFloodedTo
		case !pruned && !static:
			c.Cause = Unregistered
		case forwarding.Mode >= mdb.RouterPermanent:
			c.Cause = Router
		}
		causes = append(causes, c)
	}
	return causes
}
