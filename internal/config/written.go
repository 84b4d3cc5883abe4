package config

import (
	"maps"
	"strings"
)

// Written returns the bridge, VLAN and MRD settings that the file gives for a
// VLAN, as it spells their values. The keys of an mrd section begin with "mrd.".
func (b *Bridge) Written(vlan uint16) map[string]string {
	written := map[string]string{}
	maps.Copy(written, b.written[0])
	maps.Copy(written, b.written[vlan])
	return written
}

// record notes the options of a bridge (VLAN 0) or a VLAN for Written.
func (b *Bridge) record(vlan uint16, s *section) {
	written := map[string]string{}
	for _, o := range s.options {
		switch {
		case o.key == "name", o.key == "exclude", o.key == "id":
		case o.key == "max_groups" && vlan != 0:
			written["max_groups_per_vlan"] = o.String()
		default:
			written[o.key] = o.String()
		}
	}
	if mrd := s.last("mrd"); mrd != nil {
		for _, o := range mrd.options {
			written["mrd."+o.key] = o.String()
		}
	}
	if b.written == nil {
		b.written = map[uint16]map[string]string{}
	}
	b.written[vlan] = written
}

func (o option) String() string {
	if len(o.items) == 0 {
		return "none"
	}
	texts := make([]string, len(o.items))
	for i, it := range o.items {
		texts[i] = fold(it.text)
	}
	return strings.Join(texts, " ")
}
