package lab

import (
	"encoding/binary"
	"errors"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/nlattr"
)

// A Setting is an attribute of a bridge. Times are in hundredths of a second.
type Setting attribute

// A PortSetting is an attribute of a bridge port.
type PortSetting attribute

type attribute struct {
	name string
	kind uint16
	size int
}

// The settings of a bridge.
var (
	Snooping              = Setting{"mcast_snooping", unix.IFLA_BR_MCAST_SNOOPING, 1}
	KernelQuerier         = Setting{"mcast_querier", unix.IFLA_BR_MCAST_QUERIER, 1}
	QueryUseAddress       = Setting{"mcast_query_use_ifaddr", unix.IFLA_BR_MCAST_QUERY_USE_IFADDR, 1}
	BridgeRouter          = Setting{"mcast_router", unix.IFLA_BR_MCAST_ROUTER, 1}
	IGMPVersion           = Setting{"mcast_igmp_version", unix.IFLA_BR_MCAST_IGMP_VERSION, 1}
	MLDVersion            = Setting{"mcast_mld_version", unix.IFLA_BR_MCAST_MLD_VERSION, 1}
	HashMax               = Setting{"mcast_hash_max", unix.IFLA_BR_MCAST_HASH_MAX, 4}
	MembershipInterval    = Setting{"mcast_membership_interval", unix.IFLA_BR_MCAST_MEMBERSHIP_INTVL, 8}
	QuerierInterval       = Setting{"mcast_querier_interval", unix.IFLA_BR_MCAST_QUERIER_INTVL, 8}
	QueryInterval         = Setting{"mcast_query_interval", unix.IFLA_BR_MCAST_QUERY_INTVL, 8}
	QueryResponseInterval = Setting{"mcast_query_response_interval", unix.IFLA_BR_MCAST_QUERY_RESPONSE_INTVL, 8}
	StartupQueryInterval  = Setting{"mcast_startup_query_interval", unix.IFLA_BR_MCAST_STARTUP_QUERY_INTVL, 8}
	LastMemberInterval    = Setting{"mcast_last_member_interval", unix.IFLA_BR_MCAST_LAST_MEMBER_INTVL, 8}
	VLANFiltering         = Setting{"vlan_filtering", unix.IFLA_BR_VLAN_FILTERING, 1}
	STP                   = Setting{"stp_state", unix.IFLA_BR_STP_STATE, 4}
	Priority              = Setting{"priority", unix.IFLA_BR_PRIORITY, 2}
	ForwardDelay          = Setting{"forward_delay", unix.IFLA_BR_FORWARD_DELAY, 4}
	HelloTime             = Setting{"hello_time", unix.IFLA_BR_HELLO_TIME, 4}
	AgeingTime            = Setting{"ageing_time", unix.IFLA_BR_AGEING_TIME, 4}
	MaxAge                = Setting{"max_age", unix.IFLA_BR_MAX_AGE, 4}

	vlanProtocol = Setting{"vlan_protocol", unix.IFLA_BR_VLAN_PROTOCOL, 2}
)

// The settings of a port.
var (
	State              = PortSetting{"state", unix.IFLA_BRPORT_STATE, 1}
	Cost               = PortSetting{"cost", unix.IFLA_BRPORT_COST, 4}
	Hairpin            = PortSetting{"hairpin", unix.IFLA_BRPORT_MODE, 1}
	Learning           = PortSetting{"learning", unix.IFLA_BRPORT_LEARNING, 1}
	Isolated           = PortSetting{"isolated", unix.IFLA_BRPORT_ISOLATED, 1}
	Locked             = PortSetting{"locked", unix.IFLA_BRPORT_LOCKED, 1}
	PortRouter         = PortSetting{"mcast_router", unix.IFLA_BRPORT_MULTICAST_ROUTER, 1}
	FastLeave          = PortSetting{"fastleave", unix.IFLA_BRPORT_FAST_LEAVE, 1}
	MulticastFlood     = PortSetting{"mcast_flood", unix.IFLA_BRPORT_MCAST_FLOOD, 1}
	BroadcastFlood     = PortSetting{"bcast_flood", unix.IFLA_BRPORT_BCAST_FLOOD, 1}
	ProxyARP           = PortSetting{"proxy_arp", unix.IFLA_BRPORT_PROXYARP, 1}
	MulticastToUnicast = PortSetting{"mcast_to_unicast", unix.IFLA_BRPORT_MCAST_TO_UCAST, 1}
	VLANTunnel         = PortSetting{"vlan_tunnel", unix.IFLA_BRPORT_VLAN_TUNNEL, 1}
)

// The values of State. Without STP, the kernel turns Blocking into Forwarding
// at once: use Listening for a port that must not forward.
const (
	Disabled   = 0
	Listening  = 1
	Forwarding = 3
	Blocking   = 4
)

// Set changes a setting of the bridge.
func (b *Bridge) Set(s Setting, value uint64) {
	b.Lab.Check(b.write(b.Name, unix.IFLA_INFO_DATA, attribute(s), value), "set %s on %s", s.name, b.Name)
}

// Get reads a setting of the bridge.
func (b *Bridge) Get(s Setting) uint64 {
	value, err := b.read(b.Name, unix.IFLA_INFO_DATA, attribute(s))
	b.Lab.Check(err, "read %s of %s", s.name, b.Name)
	return value
}

// SetPort changes a setting of a port.
func (b *Bridge) SetPort(port string, s PortSetting, value uint64) {
	b.Lab.Check(b.write(port, unix.IFLA_INFO_SLAVE_DATA, attribute(s), value), "set %s on %s", s.name, port)
}

// GetPort reads a setting of a port.
func (b *Bridge) GetPort(port string, s PortSetting) uint64 {
	value, err := b.read(port, unix.IFLA_INFO_SLAVE_DATA, attribute(s))
	b.Lab.Check(err, "read %s of %s", s.name, port)
	return value
}

// SetVLANProtocol chooses between Dot1Q and Dot1AD.
func (b *Bridge) SetVLANProtocol(protocol uint16) {
	b.Set(vlanProtocol, uint64(networkOrder(protocol)))
}

// MulticastSettings returns the multicast settings of the bridge, by name.
func (b *Bridge) MulticastSettings() map[string]uint64 {
	settings := map[string]uint64{}
	for _, s := range []Setting{
		Snooping, KernelQuerier, QueryUseAddress, BridgeRouter, IGMPVersion, MLDVersion, HashMax, MembershipInterval,
		QuerierInterval, QueryInterval, QueryResponseInterval, StartupQueryInterval, LastMemberInterval,
	} {
		settings[s.name] = b.Get(s)
	}
	return settings
}

func (b *Bridge) write(link string, section int, a attribute, value uint64) error {
	var data []byte
	switch a.size {
	case 1:
		data = []byte{byte(value)}
	case 2:
		data = nl.Uint16Attr(uint16(value))
	case 4:
		data = nl.Uint32Attr(uint32(value))
	default:
		data = nl.Uint64Attr(value)
	}
	info := nl.NewRtAttr(unix.IFLA_LINKINFO, nil)
	if section == unix.IFLA_INFO_DATA {
		info.AddRtAttr(unix.IFLA_INFO_KIND, []byte("bridge"))
	}
	info.AddRtAttr(section, nil).AddRtAttr(int(a.kind), data)
	_, err := b.request(unix.RTM_NEWLINK, unix.NLM_F_ACK, link, info)
	return err
}

func (b *Bridge) read(link string, section uint16, a attribute) (uint64, error) {
	replies, err := b.request(unix.RTM_GETLINK, 0, link)
	if err != nil {
		return 0, err
	}
	data := nlattr.Value(replies[0]).After(unix.SizeofIfInfomsg).Find(unix.IFLA_LINKINFO).Find(section).Find(a.kind)
	switch len(data) {
	case 1:
		return uint64(data[0]), nil
	case 2:
		return uint64(binary.NativeEndian.Uint16(data)), nil
	case 4:
		return uint64(binary.NativeEndian.Uint32(data)), nil
	case 8:
		return binary.NativeEndian.Uint64(data), nil
	}
	return 0, errors.ErrUnsupported
}
