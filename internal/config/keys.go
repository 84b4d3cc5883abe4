package config

import (
	"time"

	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// keys binds the keys of a section to the fields that they set.
type keys map[string]setter

const (
	// The most that QQIC and Max Resp Code can carry (RFC 9776 sections 4.1.7 and 4.1.1).
	maxQueryInterval = 31744 * time.Second
	maxResponseTime  = 31744 * responseUnit
	responseUnit     = 100 * time.Millisecond
	// The most that QRV can carry (RFC 9776 section 4.1.6).
	maxRobustness = 7
	// RFC 4286 section 3.1.1.
	minAdvertisementInterval = 4 * time.Second
	maxAdvertisementInterval = 180 * time.Second

	maxCount = 255
	maxLimit = 100_000_000
)

var (
	querierWords   = []string{snoop.QuerierAuto: "auto", snoop.QuerierAlways: "always", snoop.QuerierOff: "off"}
	reportWords    = []string{snoop.ReportsForward: "forward", snoop.ReportsProxy: "proxy", snoop.ReportsFlood: "flood"}
	advertiseWords = []string{snoop.AdvertiseAuto: "auto", snoop.AdvertiseAlways: "always", snoop.AdvertiseOff: "off"}
	routerWords    = []string{snoop.RouterAuto: "auto", snoop.RouterAlways: "always", snoop.RouterNever: "never"}
)

// either reads one of two words.
func either(no, yes string) func(string) (bool, error) {
	return func(text string) (bool, error) {
		i, err := keyword[uint8]([]string{no, yes})(text)
		return i == 1, err
	}
}

// settingsKeys are those of a bridge that a VLAN can override.
func settingsKeys(s *snoop.Settings) keys {
	t := &s.Timers
	return keys{
		"querier":      one(&s.Querier, keyword[snoop.QuerierMode](querierWords)),
		"querier_ipv4": one(&s.QuerierIPv4, auto(querierIPv4)),
		"querier_ipv6": one(&s.QuerierIPv6, auto(querierIPv6)),
		"igmp_version": one(&s.IGMPVersion, auto(version(wire.IGMPv1))),
		"mld_version":  one(&s.MLDVersion, auto(version(wire.MLDv1))),

		"reports":      one(&s.Reports, keyword[snoop.ReportMode](reportWords)),
		"unregistered": one(&s.FloodUnregistered, either("routers", "flood")),
		"flood":        list(&s.Flood, groupPrefix),
		"ssm_range":    list(&s.SSM, groupPrefix),

		"rejoin_interval": one(&s.RejoinInterval, orZero("none", duration(time.Second, time.Hour))),
		"leave_delay":     one(&s.LeaveDelay, orZero("none", duration(0, time.Hour))),

		"ignore_igmpv1":        one(&s.IgnoreIGMPv1, boolean),
		"require_router_alert": one(&s.RequireRouterAlert, boolean),
		"require_local_source": one(&s.RequireLocalSource, boolean),

		"robustness_variable":         one(&t.Robustness, upTo(maxRobustness)),
		"query_interval":              one(&t.QueryInterval, wholeSeconds(time.Second, maxQueryInterval)),
		"query_response_interval":     one(&t.QueryResponseInterval, duration(responseUnit, maxResponseTime)),
		"startup_query_interval":      one(&t.StartupQueryInterval, auto(duration(responseUnit, maxQueryInterval))),
		"startup_query_count":         one(&t.StartupQueryCount, auto(upTo(maxCount))),
		"last_member_query_interval":  one(&t.LastMemberQueryInterval, duration(responseUnit, maxResponseTime)),
		"last_member_query_count":     one(&t.LastMemberQueryCount, auto(upTo(maxCount))),
		"unsolicited_report_interval": one(&t.UnsolicitedReportInterval, auto(duration(responseUnit, maxResponseTime))),
	}
}

func bridgeKeys(b *Bridge) keys {
	k := settingsKeys(&b.Engine.Settings)
	k["name"] = one(&b.Name, bridgePattern)
	k["exclude"] = list(&b.Exclude, bridgePattern)
	k["mode"] = one(&b.Observe, either("snoop", "observe"))
	k["overlay"] = one(&b.FloodOverlay, either("prune", "flood"))
	k["offload"] = one(&b.PruneChip, either("flood", "prune"))
	k["max_groups"] = one(&b.Engine.MaxGroups, auto(upTo(maxLimit)))
	k["max_groups_per_vlan"] = one(&b.Engine.MaxVLANGroups, orZero("none", upTo(maxLimit)))
	addMVRKeys(k, &b.Engine.MVR)
	return k
}

func vlanKeys(id *uint16, s *snoop.Settings) keys {
	k := settingsKeys(s)
	k["id"] = one(id, vlanID)
	k["max_groups"] = one(&s.MaxVLANGroups, orZero("none", upTo(maxLimit)))
	return k
}

func mrdKeys(s *snoop.Settings) keys {
	m := &s.MRD
	return keys{
		"advertise":      one(&s.Advertise, keyword[snoop.AdvertiseMode](advertiseWords)),
		"local_networks": list(&s.LocalNetworks, network),

		"advertisement_interval":             one(&m.AdvertisementInterval, wholeSeconds(minAdvertisementInterval, maxAdvertisementInterval)),
		"advertisement_jitter":               one(&m.AdvertisementJitter, auto(jitter)),
		"max_initial_advertisement_interval": one(&m.MaxInitialAdvertisementInterval, duration(responseUnit, maxAdvertisementInterval)),
		"max_initial_advertisements":         one(&m.MaxInitialAdvertisements, upTo(maxCount)),
		"neighbor_dead_interval":             one(&m.NeighborDeadInterval, auto(duration(minAdvertisementInterval, time.Hour))),
		"max_message_rate":                   one(&m.MaxMessageRate, upTo(1000)),
		"fast_termination":                   one(&m.FastTermination, boolean),
	}
}

func portKeys(r *portRule) keys {
	return keys{
		"name":             one(&r.pattern, portPattern),
		"vlan":             allOr(&r.vlans, vlanID, "remove the entry"),
		"router":           one(&r.policy.Router, keyword[snoop.RouterMode](routerWords)),
		"allow":            allOr(&r.policy.Allow, groupPrefix, "refuse groups with deny"),
		"deny":             list(&r.policy.Deny, groupPrefix),
		"max_groups":       one(&r.settings.MaxGroups, auto(upTo(maxLimit))),
		"max_message_rate": one(&r.settings.MaxMessageRate, orZero("none", upTo(maxLimit))),
		"fast_leave":       one(&r.policy.FastLeave, boolean),
		"sticky":           one(&r.policy.Sticky, boolean),
	}
}

func staticKeys(r *staticRule) keys {
	return keys{
		"group":   one(&r.Group, group),
		"mac":     one(&r.mac, MulticastMAC),
		"sources": allOr(&r.Sources, source, "remove the entry"),
		"ports":   list(&r.patterns, portPattern),
		"vlan":    allOr(&r.vlans, vlanID, "remove the entry"),
	}
}

// keysByKind lists every key, for suggestions.
func keysByKind() map[string]keys {
	return map[string]keys{
		"bridge":  bridgeKeys(&Bridge{}),
		"vlan":    vlanKeys(new(uint16), &snoop.Settings{}),
		"mrd":     mrdKeys(&snoop.Settings{}),
		"port":    portKeys(&portRule{}),
		"static":  staticKeys(&staticRule{}),
		"ssm_map": ssmMapKeys(&ssmMapRule{}),
	}
}
