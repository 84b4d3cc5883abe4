package ports

import (
	"slices"

	"github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/nlattr"
)

// All but recent kernels let a range of like VLANs begin with the PVID, and then name
// only that one. The bridge's dump of links has the others, though without their options.

// findHiddenVLANs follows a dump of VLANs. Any network card's driver can make its own fail, which must not stop the rest.
func (m *model) findHiddenVLANs(conn *netlink.Conn) {
	replies, _ := conn.Execute(requestOf(unix.RTM_GETLINK, netlink.Dump, maskedLinkRequest(unix.AF_BRIDGE, 0, compressedVLANs)))
	for _, r := range replies {
		m.applyHiddenVLANs(r.Data)
	}
}

// behindPVID finds the PVID, and begins the range that it may hide. Its
// VLANs are like the PVID in all else, or they would have had a range of their own.
func behindPVID(vlans []VLAN) (at int, hidden vlanRange, found bool) {
	if at, found = searchVLAN(vlans, pvid(vlans)); found {
		hidden.first = vlanRange{first: vlans[at]}.at(1)
		hidden.first.PVID = false
	}
	return at, hidden, found
}

func (m *model) applyHiddenVLANs(body nlattr.Value) {
	const index = 4 // in a struct ifinfomsg
	d := m.devices[body.After(index).Int()]
	if d == nil {
		return
	}
	at, hidden, found := behindPVID(d.vlans)
	if !found {
		return
	}
	for kind, v := range body.After(unix.SizeofIfInfomsg).Find(unix.IFLA_AF_SPEC).Attributes() {
		flags, id := v.Uint16(), v.After(2).Uint16()
		begins := id == hidden.first.ID && (flags&nl.BRIDGE_VLAN_INFO_UNTAGGED != 0) == hidden.first.Untagged
		if kind == nl.IFLA_BRIDGE_VLAN_INFO && (begins || hidden.last == hidden.first.ID && flags&nl.BRIDGE_VLAN_INFO_RANGE_END != 0) {
			if hidden.last = id; flags&nl.BRIDGE_VLAN_INFO_RANGE_BEGIN == 0 {
				break
			}
		}
	}
	if at+1 < len(d.vlans) {
		hidden.last = min(hidden.last, d.vlans[at+1].ID-1)
	}
	if hidden.last >= hidden.first.ID && hidden.last <= maxVLAN {
		m.setVLANs(d, hidden.add(slices.Clone(d.vlans)), vlansAdded)
	}
}

// keepHiddenVLANs makes up for a dump of links that failed. Of the known VLANs that
// follow the PVID, one that is missing is either hidden, or its removal is yet to be read.
func keepHiddenVLANs(dumped, known []VLAN) []VLAN {
	at, behind, found := behindPVID(dumped)
	if !found {
		return dumped
	}
	var hidden []VLAN
	next := behind.first
	for i, _ := searchVLAN(known, next.ID); i < len(known) && known[i].ID == next.ID; i++ {
		if at+1 < len(dumped) && dumped[at+1].ID == next.ID {
			break
		}
		hidden = append(hidden, next)
		next = behind.at(len(hidden))
	}
	return slices.Concat(dumped[:at+1], hidden, dumped[at+1:])
}

// mayHide reports whether news of one of the VLANs may stand for the next too.
func mayHide(vlans []VLAN, at int) bool {
	v := vlans[at]
	return v.PVID && at+1 < len(vlans) && vlans[at+1].ID == v.ID+1 && vlans[at+1].Untagged == v.Untagged
}
