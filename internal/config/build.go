package config

import (
	"slices"
	"time"

	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// apply sets the options of a section, which may hold sections of the given kinds.
func (s *section) apply(known keys, kinds ...string) error {
	for _, child := range s.children {
		if !slices.Contains(kinds, child.kind) {
			return unknownSection(s, child, known, kinds)
		}
	}
	for i := range s.options {
		o := &s.options[i]
		set := known[o.key]
		switch first := s.option(o.key); {
		case slices.Contains(kinds, o.key):
			return errorAt(o.line, o.key, "is a section, not a key with a value")
		case set == nil:
			return unknownKey(s, o, known)
		case first != o:
			return errorAt(o.line, o.key, "already set on line %d", first.line)
		}
		if err := set(o); err != nil {
			return err
		}
	}
	return nil
}

func (s *section) missing(key string) error {
	return errorAt(s.line, key, "missing; every %s section needs it", s.kind)
}

// conflict blames the first of the keys that the section sets.
func (s *section) conflict(blamed []string, format string, args ...any) error {
	for _, key := range blamed {
		if o := s.option(key); o != nil {
			return errorAt(o.line, key, format, args...)
		}
	}
	return errorAt(s.line, blamed[0], format, args...)
}

var bridgeChildren = []string{"mrd", "vlan", "port", "static", "ssm_map"}

func buildBridge(s *section) (*Bridge, error) {
	b := &Bridge{Engine: Defaults()}
	if err := s.apply(bridgeKeys(b), bridgeChildren...); err != nil {
		return nil, err
	}
	if err := finishSettings(s, &b.Engine.Settings); err != nil {
		return nil, err
	}
	if err := checkMVR(s, &b.Engine.MVR); err != nil {
		return nil, err
	}
	b.record(0, s)
	for _, child := range s.children {
		var err error
		switch child.kind {
		case "vlan":
			err = b.addVLAN(child)
		case "port":
			err = b.addPort(child)
		case "static":
			err = b.addStatic(child)
		}
		if err != nil {
			return nil, err
		}
	}
	return b, b.addSSMMaps(s.all("ssm_map"))
}

// finishSettings applies the mrd section of a bridge or VLAN and what its keys
// imply, and checks the values that bound each other.
func finishSettings(s *section, settings *snoop.Settings) error {
	if s.option("ssm_range") != nil {
		settings.AnySourceInSSM = false
	}
	sections := s.all("mrd")
	if len(sections) > 1 {
		return errorAt(sections[1].line, "mrd", "already given on line %d", sections[0].line)
	}
	for _, child := range sections {
		if err := child.apply(mrdKeys(settings)); err != nil {
			return err
		}
		if m := settings.MRD; m.AdvertisementJitter > m.AdvertisementInterval {
			return child.conflict([]string{"advertisement_jitter", "advertisement_interval"},
				"advertisement_jitter (%s) must not exceed advertisement_interval (%s)",
				seconds(m.AdvertisementJitter), seconds(m.AdvertisementInterval))
		}
	}
	return checkTimers(s, settings)
}

func checkTimers(s *section, settings *snoop.Settings) error {
	t := settings.Timers
	if t.QueryResponseInterval >= t.QueryInterval { // RFC 9776 section 8.3
		return s.conflict([]string{"query_response_interval", "query_interval"},
			"query_response_interval (%s) must be less than query_interval (%s)",
			seconds(t.QueryResponseInterval), seconds(t.QueryInterval))
	}
	for _, old := range []struct {
		fixed     bool
		name, key string
		longest   time.Duration
	}{
		{settings.IGMPVersion == wire.IGMPv2, "IGMPv2", "igmp_version", 255 * responseUnit},
		{settings.MLDVersion == wire.MLDv1, "MLDv1", "mld_version", 65535 * time.Millisecond},
	} {
		if old.fixed && max(t.QueryResponseInterval, t.LastMemberQueryInterval) > old.longest {
			return s.conflict([]string{old.key, "query_response_interval", "last_member_query_interval"},
				"%s carries a query_response_interval and last_member_query_interval of at most %s",
				old.name, seconds(old.longest))
		}
	}
	return nil
}

func (b *Bridge) addVLAN(s *section) error {
	var id uint16
	settings := b.Engine.Settings
	if err := s.apply(vlanKeys(&id, &settings), "mrd"); err != nil {
		return err
	}
	if id == 0 {
		return s.missing("id")
	}
	if _, seen := b.Engine.VLANs[id]; seen {
		return s.conflict([]string{"id"}, "VLAN %d is already configured on this bridge", id)
	}
	if err := finishSettings(s, &settings); err != nil {
		return err
	}
	if b.Engine.VLANs == nil {
		b.Engine.VLANs = map[uint16]snoop.Settings{}
	}
	b.Engine.VLANs[id] = settings
	b.record(id, s)
	return nil
}

func (b *Bridge) addPort(s *section) error {
	r := portRule{given: map[string]bool{}}
	if err := s.apply(portKeys(&r)); err != nil {
		return err
	}
	for _, o := range s.options {
		r.given[o.key] = true
	}
	if r.pattern == "" {
		return s.missing("name")
	}
	if len(r.vlans) > 0 && r.given["max_message_rate"] {
		return s.conflict([]string{"max_message_rate"}, "holds for a whole port; put it in an entry without vlan")
	}
	b.ports = append(b.ports, r)
	return nil
}

func (b *Bridge) addStatic(s *section) error {
	var r staticRule
	if err := s.apply(staticKeys(&r)); err != nil {
		return err
	}
	switch {
	case s.option("mac") != nil:
		return b.addStaticMAC(s, &r)
	case !r.Group.IsValid():
		return errorAt(s.line, "group", "missing; every static section needs it, or a mac")
	case len(r.patterns) == 0:
		return s.conflict([]string{"ports"}, "a static group needs at least one port")
	case new(snoop.Settings).Floods(r.Group):
		return s.conflict([]string{"group"}, "%s always goes to every port; remove this entry", r.Group)
	}
	for _, source := range r.Sources {
		if source.Is4() != r.Group.Is4() {
			return s.conflict([]string{"sources"}, "%s is not in the address family of %s", source, r.Group)
		}
	}
	b.static = append(b.static, r)
	return nil
}
