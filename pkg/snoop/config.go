package snoop

import (
	"net/netip"
	"slices"
	"time"

	"github.com/snoopd/snoopd/pkg/mrd"
	"github.com/snoopd/snoopd/pkg/wire"
)

// Config configures the Engine of one bridge. Start from DefaultConfig.
type Config struct {
	Settings
	// VLANs replaces Settings, whole, in single VLANs.
	VLANs map[uint16]Settings
	// MaxGroups refuses joins past this many memberships on the bridge.
	// Zero leaves the built-in safety limit, which floods and never refuses.
	MaxGroups int
	// SafetyLimit is that limit, to be lowered on a box with little memory. The limits on
	// sources and listeners follow it. Zero is the default, 65,536.
	SafetyLimit int
	// Passive keeps the engine from sending or relaying any frame. Its other Actions say what it would do, from
	// what it overhears. A port is never Learning, and is Tracked only once another system's query has been
	// answered. A listener is kept for as long as nobody has asked for it, up to a day after its last sign of life.
	Passive bool
	// ProbeSeed, unless zero, fixes the groups with which the engine probes for a querier. Other
	// switches remember each for minutes, so many engines at the edge of one network should share
	// them. One that lies between another and the querier would keep the other's answers from it.
	ProbeSeed uint64
	MVR       MVR
}

// Settings are what can differ from one VLAN to the next.
type Settings struct {
	Querier QuerierMode
	// QuerierIPv4 and QuerierIPv6 replace the bridge's addresses as the source of queries.
	QuerierIPv4, QuerierIPv6 netip.Addr
	// IGMPVersion and MLDVersion fix the version that the engine speaks.
	// Zero follows the live querier, and is the newest without one.
	IGMPVersion, MLDVersion wire.Version

	Reports ReportMode
	// FloodUnregistered sends groups without any member to all ports.
	FloodUnregistered bool
	// Flood lists groups that are never pruned, beside 224.0.0.0/24 and ff02::1.
	Flood []netip.Prefix
	// SSM lists the groups in which only source-specific joins count (RFC 4604).
	SSM []netip.Prefix
	// AnySourceInSSM counts any-source joins of those groups too.
	AnySourceInSSM bool
	// MaxVLANGroups refuses joins past this many memberships in the VLAN. Zero is no limit.
	MaxVLANGroups int

	// SSMMap turns older hosts' joins into source-specific ones, towards routers too.
	SSMMap []SSMMapping
	// RejoinInterval, unless zero, is how often all memberships are reported upstream unasked.
	RejoinInterval time.Duration
	// LeaveDelay keeps a port's stream, and holds the leave back, for this long. A port keeps only the last few.
	LeaveDelay time.Duration

	// The defences of RFC 2236 section 10.
	IgnoreIGMPv1, RequireRouterAlert, RequireLocalSource bool
	// LocalNetworks are on the link, beside the networks of the Interface.
	LocalNetworks []netip.Prefix

	Timers    Timers
	MRD       mrd.Config
	Advertise AdvertiseMode
}

// Timers are the variables of RFC 9776 section 8 and RFC 9777 section 9.
// An Engine takes the default for a value that is not positive.
type Timers struct {
	Robustness              int
	QueryInterval           time.Duration
	QueryResponseInterval   time.Duration
	StartupQueryInterval    time.Duration // zero is a quarter of QueryInterval
	StartupQueryCount       int           // zero is Robustness
	LastMemberQueryInterval time.Duration
	LastMemberQueryCount    int // zero is Robustness
	// UnsolicitedReportInterval of zero is the default of the version in use.
	UnsolicitedReportInterval time.Duration
}

// QuerierMode says when the engine sends queries of its own.
type QuerierMode uint8

// The querier modes.
const (
	QuerierAuto   QuerierMode = iota // only while no other querier is heard
	QuerierAlways                    // whenever it wins the standard election
	QuerierOff                       // only on behalf of a live querier
)

// ReportMode says what becomes of reports and leaves.
type ReportMode uint8

// The report modes.
const (
	ReportsForward ReportMode = iota // relayed to router ports
	ReportsProxy                     // merged, and reported as by one host
	ReportsFlood                     // relayed to all ports
)

// AdvertiseMode says when the engine sends MRD Advertisements.
type AdvertiseMode uint8

// The advertise modes.
const (
	AdvertiseAuto AdvertiseMode = iota // while the Interface routes multicast
	AdvertiseAlways
	AdvertiseOff
)

// DefaultConfig returns the configuration of a bridge about which nothing was said.
func DefaultConfig() Config {
	ssm := []netip.Prefix{netip.MustParsePrefix("232.0.0.0/8")}
	for scope := range byte(16) {
		ssm = append(ssm, netip.PrefixFrom(netip.AddrFrom16([16]byte{0xff, 0x30 | scope}), 32))
	}
	return Config{SafetyLimit: maxBridgeGroups, Settings: Settings{
		Flood: []netip.Prefix{
			netip.MustParsePrefix("239.255.255.250/32"), // SSDP
			netip.MustParsePrefix("ff02::/120"),         // routing protocols, mDNS, SSDP
			netip.MustParsePrefix("ff02::1:2/128"),      // DHCPv6
			netip.MustParsePrefix("ff02::1:3/128"),      // LLMNR
			netip.MustParsePrefix("ff02::1:ff00:0/104"), // neighbour discovery
			netip.MustParsePrefix("ff05::c/128"),        // SSDP
		},
		SSM:    ssm,
		Timers: Timers{}.orDefaults(),
		MRD:    mrd.DefaultConfig(),
	}}
}

// For returns the settings that hold in a VLAN.
func (c *Config) For(vlan uint16) Settings {
	if s, ok := c.VLANs[vlan]; ok {
		return s
	}
	return c.Settings
}

// Floods reports whether a group is never pruned.
func (s *Settings) Floods(group netip.Addr) bool {
	return alwaysFlooded(group) || covers(s.Flood, group)
}

// refusesAnySource reports whether only source-specific joins of a group count (RFC 4604 section 3).
func (s *Settings) refusesAnySource(group netip.Addr) bool {
	return !s.AnySourceInSSM && covers(s.SSM, group)
}

var (
	localControlBlock = netip.MustParsePrefix("224.0.0.0/24")
	allHosts          = [2]netip.Addr{netip.MustParseAddr("224.0.0.1"), netip.MustParseAddr("ff02::1")}
)

// alwaysFlooded reports whether the kernel floods a group and takes no entry for it.
func alwaysFlooded(group netip.Addr) bool {
	return localControlBlock.Contains(group) || group == allHosts[wire.IPv6]
}

func covers(prefixes []netip.Prefix, a netip.Addr) bool {
	return slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(a) })
}
