package config

import (
	"slices"

	"github.com/snoopd/snoopd/pkg/snoop"
)

func addMVRKeys(k keys, m *snoop.MVR) {
	k["mvr_source_vlan"] = one(&m.SourceVLAN, orZero("none", vlanID))
	k["mvr_groups"] = list(&m.Groups, groupPrefix)
	k["mvr_receiver_vlans"] = allOr(&m.ReceiverVLANs, vlanID, `set mvr_source_vlan to "none"`)
}

// checkMVR lets "none" turn off what an earlier entry has set up.
func checkMVR(s *section, m *snoop.MVR) error {
	switch {
	case s.option("mvr_source_vlan") == nil && len(m.Groups)+len(m.ReceiverVLANs) > 0:
		return s.conflict([]string{"mvr_groups", "mvr_receiver_vlans"}, "needs mvr_source_vlan, the VLAN that carries the streams")
	case m.SourceVLAN != 0 && len(m.Groups) == 0:
		return s.conflict([]string{"mvr_groups", "mvr_source_vlan"}, "name the groups that other VLANs may join in mvr_groups, such as 239.1.0.0/16")
	case slices.Contains(m.ReceiverVLANs, m.SourceVLAN):
		return s.conflict([]string{"mvr_receiver_vlans"}, "VLAN %d is the source VLAN; list only the listeners' VLANs", m.SourceVLAN)
	}
	return nil
}
