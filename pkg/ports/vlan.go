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

// at returns the range's ith membership.
func (r vlanRange) at(i int) VLAN {
	v := r.first
	if v.ID += uint16(i); v.Tunnel != 0 {
		v.Tunnel += uint32(i)
	}
	return v
}

// isIn reports whether vlans has all of the range as it is.
func (r vlanRange) isIn(vlans []VLAN) bool {
	from, _ := searchVLAN(vlans, r.first.ID)
	for i := range r.len() {
		if from+i >= len(vlans) || vlans[from+i] != r.at(i) {
			return false
		}
	}
	return true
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
	vlans, at := r.remove(vlans)
	rest := len(vlans) - at
	vlans = slices.Grow(vlans, r.len())[:len(vlans)+r.len()]
	copy(vlans[at+r.len():], vlans[at:at+rest])
	for i := range r.len() {
		vlans[at+i] = r.at(i)
	}
	return vlans
}

// applyVLANs applies an RTM_NEWVLAN or RTM_DELVLAN message.
func (m *model) applyVLANs(body nlattr.Value, removed bool) {
	if len(body) < sizeofVLANMessage || body[0] != unix.AF_BRIDGE {
		return
	}
	index := body[4:].Int()
	d := m.device(index)
	old := d.vlans
	vlans, named := old, 0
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
		if named == 0 {
			if !removed && r.isIn(old) {
				continue // as after each renewal of a router port
			}
			if !removed && m.tune(d, r) {
				old = d.vlans
				continue
			}
			vlans = append(m.draft[:0], old...)
		}
		named += r.len()
		if removed {
			vlans, _ = r.remove(vlans)
		} else {
			vlans = r.add(vlans)
		}
	}
	if named == 0 {
		return
	}
	m.draft = vlans
	how := changed
	if removed {
		how = vlansRemoved
	} else if len(vlans) == len(old)+named {
		how = vlansAdded
	}
	m.setVLANs(d, vlans, how)
}

// tune applies a range that changes only the options of one VLAN, and reports whether it is one.
// Setting a router mode in each VLAN of a trunk thus takes one copy and one snapshot.
func (m *model) tune(d *device, r vlanRange) bool {
	at, found := searchVLAN(d.vlans, r.first.ID)
	if !found || r.len() > 1 || d.vlans[at].PVID != r.first.PVID || m.loading {
		return false
	}
	if before := m.untuned[d.index]; before != nil && before[at] != d.vlans[at] {
		m.publish() // this may undo that
	}
	m.touch(&d.link, vlansTuned)
	if m.untuned[d.index] == nil {
		m.untuned[d.index], d.vlans = d.vlans, slices.Clone(d.vlans)
	}
	if d.vlans[at] = r.first; mayHide(d.vlans, at) {
		m.staleVLANs[d.index] = true
	}
	return true
}

func (m *model) finishTuning() {
	for index := range m.untuned {
		if d := m.devices[index]; d != nil {
			m.share(d, d.vlans)
		}
		delete(m.untuned, index)
	}
}

// setVLANs does not keep the slice.
func (m *model) setVLANs(d *device, vlans []VLAN, how change) {
	if slices.Equal(vlans, d.vlans) {
		return
	}
	if m.touch(&d.link, how); !m.share(d, vlans) {
		d.vlans = slices.Clone(vlans)
	}
}

// share gives d the list of another port that has these VLANs, if there is one.
// Trunks tend to be alike, and a list of all VLANs takes 49 kB.
func (m *model) share(d *device, vlans []VLAN) bool {
	d.vlanSum = checksum(vlans)
	for _, index := range m.members[d.master] {
		if other := m.devices[index]; other.vlanSum == d.vlanSum && m.untuned[index] == nil && slices.Equal(other.vlans, vlans) {
			d.vlans = other.vlans
			return true
		}
	}
	return false
}

// checksum tells most lists apart.
func checksum(vlans []VLAN) (sum uint32) {
	for _, v := range vlans {
		sum = 31*sum + uint32(v.ID) + uint32(v.State)<<12 + uint32(v.Router)<<16 + v.Tunnel
		if v.PVID || v.Untagged {
			sum = ^sum
		}
	}
	return sum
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
