package config

import (
	"slices"

	"github.com/snoopd/snoopd/pkg/snoop"
)

const (
	// Each older report is held against all entries, and a VLAN that one names has a list of its own.
	maxSSMMaps       = 1000
	maxMappedSources = 64
)

// ssmMapRule is one ssm_map entry.
type ssmMapRule struct {
	snoop.SSMMapping
	vlans []uint16 // none stands for all
}

func ssmMapKeys(r *ssmMapRule) keys {
	return keys{
		"group":   one(&r.Groups, groupPrefix),
		"sources": list(&r.Sources, source),
		"vlan":    allOr(&r.vlans, vlanID, "remove the entry"),
	}
}

// addSSMMaps comes after the vlan sections, to whose settings it adds.
func (b *Bridge) addSSMMaps(sections []*section) error {
	if len(sections) > maxSSMMaps {
		return errorAt(sections[maxSSMMaps].line, "ssm_map", "a bridge takes at most %d entries; one prefix can stand for many groups", maxSSMMaps)
	}
	rules := make([]ssmMapRule, len(sections))
	for i, s := range sections {
		if err := rules[i].read(s); err != nil {
			return err
		}
		if len(rules[i].vlans) == 0 {
			b.Engine.SSMMap = append(b.Engine.SSMMap, rules[i].SSMMapping)
		}
	}
	b.Engine.SSMMap = slices.Clip(b.Engine.SSMMap)
	for id, settings := range b.Engine.VLANs {
		settings.SSMMap = b.Engine.SSMMap
		b.Engine.VLANs[id] = settings
	}
	for i := range rules {
		for _, id := range rules[i].vlans {
			if b.Engine.VLANs == nil {
				b.Engine.VLANs = map[uint16]snoop.Settings{}
			}
			settings := b.Engine.For(id)
			settings.SSMMap = append(settings.SSMMap, rules[i].SSMMapping)
			b.Engine.VLANs[id] = settings
		}
	}
	return nil
}

func (r *ssmMapRule) read(s *section) error {
	if err := s.apply(ssmMapKeys(r)); err != nil {
		return err
	}
	switch {
	case !r.Groups.IsValid():
		return s.missing("group")
	case len(r.Sources) == 0 || len(r.Sources) > maxMappedSources:
		return s.conflict([]string{"sources"}, "a mapped group needs from 1 to %d sources", maxMappedSources)
	case r.Groups.IsSingleIP() && new(snoop.Settings).Floods(r.Groups.Addr()):
		return s.conflict([]string{"group"}, "%s always goes to every port; remove this entry", r.Groups.Addr())
	}
	for _, source := range r.Sources {
		if source.Is4() != r.Groups.Addr().Is4() {
			return s.conflict([]string{"sources"}, "%s is not in the address family of %s", source, r.Groups)
		}
	}
	return nil
}
