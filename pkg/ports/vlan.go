package ports

import (
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/nlattr"
)

// From linux/if_bridge.h.
const (
	sizeofVLANMessage = 8

	vlanEntry         = 1
	vlanGlobalOptions = 2

	vlanEntryInfo   = 1
	vlanEntryRange  = 2
	vlanEntryState  = 3
	vlanEntryTunnel = 4
	vlanEntryRouter = 6

	vlanTunnelID = 1

	maxVLAN = 4094
)

// vlanRange is a run of memberships that differ only in their IDs. Tunnel IDs count up with them.
type vlanRange struct {
	first VLAN
	last  uint16
}

func (r vlanRange) len() int { return int(r.last-r.first.ID) + 1 }

func parseVLANRange(entry nlattr.Value) (r vlanRange, ok bool) {
	for kind, v := range entry.Attributes() {
		switch kind {
		case vlanEntryInfo:
			if len(v) < nl.SizeofBridgeVlanInfo {
				return vlanRange{}, false
			}
			info := nl.DeserializeBridgeVlanInfo(v)
			r.first.ID, r.first.PVID, r.first.Untagged = info.Vid, info.PortVID(), info.EngressUntag()
		case vlanEntryRange:
			r.last = v.Uint16()
		case vlanEntryState:
			r.first.State = State(v.Uint8())
		case vlanEntryTunnel:
			r.first.Tunnel = uint32(v.Find(vlanTunnelID).Int())
		case vlanEntryRouter:
			r.first.Router = routerModeOf(v)
		}
	}
	r.last = max(r.last, r.first.ID)
	return r, r.first.ID > 0 && r.last <= maxVLAN
}

// remove takes the range out of vlans, in place, and says where it was.
func (r vlanRange) remove(vlans []VLAN) (rest []VLAN, at int) {
	from, _ := searchVLAN(vlans, r.first.ID)
	to, _ := searchVLAN(vlans, r.last+1)
	return slices.Delete(vlans, from, to), from
}

// add puts the range into vlans, in place.
func (r vlanRange) add(vlans []VLAN) []VLAN {
	if r.first.PVID {
		// The kernel does not announce that the old PVID is one no more.
		for i := range vlans {
			vlans[i].PVID = false
		}
	}
	run := make([]VLAN, r.len())
	for i := range run {
		run[i] = r.first
		run[i].ID += uint16(i)
		if r.first.Tunnel != 0 {
			run[i].Tunnel += uint32(i)
		}
	}
	vlans, at := r.remove(vlans)
	return slices.Insert(vlans, at, run...)
}

// applyVLANs applies an RTM_NEWVLAN or RTM_DELVLAN message.
func (m *model) applyVLANs(body nlattr.Value, removed bool) {
	if len(body) < sizeofVLANMessage || body[0] != unix.AF_BRIDGE {
		return
	}
	index := body[4:].Int()
	d := m.device(index)
	old := d.vlans
	vlans, named := slices.Clone(old), 0
	for kind, v := range body[sizeofVLANMessage:].Attributes() {
		if kind == vlanGlobalOptions {
			m.touchSettings(index)
			m.suspectVLANStates(index, m.members[index]...)
		}
		if kind != vlanEntry {
			continue
		}
		r, ok := parseVLANRange(v)
		if !ok {
			continue
		}
		if d.port.tunnel && r.len() > 1 && !removed && !m.loading {
			// A change of flags is announced as one range, whatever the tunnel IDs in it.
			m.staleVLANs[index] = true
			continue
		}
		named += r.len()
		if removed {
			vlans, _ = r.remove(vlans)
		} else {
			vlans = r.add(vlans)
		}
	}
	how := changed
	if removed {
		how = vlansRemoved
	} else if len(vlans) == len(old)+named {
		how = vlansAdded
	}
	m.setVLANs(d, vlans, how)
}

func (m *model) setVLANs(d *device, vlans []VLAN, how change) {
	if !slices.Equal(vlans, d.vlans) {
		m.touch(&d.link, how)
		d.vlans = vlans
	}
}

// withoutTunnels returns a copy of vlans.
func withoutTunnels(vlans []VLAN) []VLAN {
	vlans = slices.Clone(vlans)
	for i := range vlans {
		vlans[i].Tunnel = 0
	}
	return vlans
}

// suspectVLANStates asks for the VLANs of ports to be read again if their
// bridge runs MST, which changes the states of VLANs without announcing them.
func (m *model) suspectVLANStates(bridge int, ports ...int) {
	if b := m.devices[bridge]; b != nil && b.bridge.mst {
		for _, port := range ports {
			m.staleVLANs[port] = true
		}
	}
}
