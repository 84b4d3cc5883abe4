package ports

import (
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/nlattr"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/wire"
)

const (
	kindBridge = "bridge"
	kindVLAN   = "vlan"
	kindBond   = "bond"
	kindTeam   = "team"

	kernelSTP  = 1      // BR_KERNEL_STP
	mstEnabled = 1 << 2 // BR_BOOLOPT_MST_ENABLE
)

// link is what matters of an RTM_NEWLINK message. It is comparable, so that a
// message that brings nothing new costs nothing more.
type link struct {
	index      int
	name, kind string
	mac        wire.MAC
	mtu        int
	up         bool
	running    bool
	queues     bool
	switchID   string

	// master is the bridge of which this is a port, or 0.
	master int
	port   portOptions

	// parent is the device below a VLAN device, if it is in this namespace.
	parent       int
	vlan         uint16
	vlanProtocol uint16

	// bond is the bond or team of which this is a link, or 0.
	bond, activeSlave int

	bridge bridgeOptions
	vxlan  vxlanOptions
}

type portOptions struct {
	state                     State
	router                    mdb.RouterMode
	isolated, hairpin, locked bool
	learning, unicast, tunnel bool

	noMulticastFlood, noBroadcastFlood, proxyARP bool
	neighborSuppression                          bool
	groupForwardMask                             uint16
}

type bridgeOptions struct {
	filtering, stp, mst bool
	anySTP              bool
	topologyChange      bool
	protocol            uint16
	groupForwardMask    uint16
	router              mdb.RouterMode
	// multicast holds the raw multicast settings, only to notice a change.
	multicast string
}

func (l *link) isBridge() bool { return l.kind == kindBridge }

// parseLink reads a link message of family AF_UNSPEC, or the fewer attributes
// that the bridge announces of its ports in AF_BRIDGE.
func parseLink(body nlattr.Value) (l link, family uint8, ok bool) {
	if len(body) < unix.SizeofIfInfomsg {
		return link{}, 0, false
	}
	header := nl.DeserializeIfInfomsg(body)
	l.index = int(header.Index)
	l.up = header.Flags&unix.IFF_UP != 0
	l.running = header.Flags&unix.IFF_RUNNING != 0

	var masterKind string
	var isPort, foreignParent bool
	for kind, v := range body[unix.SizeofIfInfomsg:].Attributes() {
		switch kind {
		case unix.IFLA_IFNAME:
			l.name = v.Text()
		case unix.IFLA_ADDRESS:
			l.mac = macOf(v)
		case unix.IFLA_MTU:
			l.mtu = v.Int()
		case unix.IFLA_QDISC:
			l.queues = isQueue(v)
		case unix.IFLA_MASTER:
			l.master = v.Int()
		case unix.IFLA_LINK:
			l.parent = v.Int()
		case unix.IFLA_LINK_NETNSID:
			foreignParent = true
		case unix.IFLA_PHYS_SWITCH_ID:
			l.switchID = string(v)
		case unix.IFLA_LINKINFO:
			masterKind, isPort = l.parseInfo(v)
		case unix.IFLA_PROTINFO:
			if header.Family == unix.AF_BRIDGE {
				l.port, isPort = parsePortOptions(v)
			}
		}
	}
	if masterKind == kindBond || masterKind == kindTeam {
		l.bond = l.master
	}
	if !isPort {
		l.master, l.port = 0, portOptions{}
	}
	if l.kind != kindVLAN || foreignParent {
		l.parent = 0
	}
	return l, header.Family, l.index > 0
}

// parseInfo relies on the kernel's order: a kind comes before its data.
func (l *link) parseInfo(info nlattr.Value) (masterKind string, isPort bool) {
	for kind, v := range info.Attributes() {
		switch {
		case kind == unix.IFLA_INFO_KIND:
			l.kind = v.Text()
		case kind == unix.IFLA_INFO_DATA && l.isBridge():
			l.bridge = parseBridgeOptions(v)
		case kind == unix.IFLA_INFO_DATA && l.kind == kindVLAN:
			l.parseVLANDevice(v)
		case kind == unix.IFLA_INFO_DATA && l.kind == kindBond:
			l.parseBond(v)
		case kind == unix.IFLA_INFO_DATA && l.kind == kindVXLAN:
			l.vxlan = parseVXLANOptions(v)
		case kind == unix.IFLA_INFO_SLAVE_KIND:
			masterKind = v.Text()
		case kind == unix.IFLA_INFO_SLAVE_DATA && masterKind == kindBridge:
			l.port, isPort = parsePortOptions(v)
		}
	}
	return masterKind, isPort
}

func (l *link) parseVLANDevice(data nlattr.Value) {
	for kind, v := range data.Attributes() {
		switch kind {
		case unix.IFLA_VLAN_ID:
			l.vlan = v.Uint16()
		case unix.IFLA_VLAN_PROTOCOL:
			l.vlanProtocol = v.BigEndian16()
		}
	}
}

func (l *link) parseBond(data nlattr.Value) {
	for kind, v := range data.Attributes() {
		if kind == unix.IFLA_BOND_ACTIVE_SLAVE {
			l.activeSlave = v.Int()
		}
	}
}

// parsePortOptions is not ok without a state: a network card's embedded switch
// announces itself in the same format, but has none.
func parsePortOptions(data nlattr.Value) (o portOptions, ok bool) {
	for kind, v := range data.Attributes() {
		switch kind {
		case unix.IFLA_BRPORT_STATE:
			o.state, ok = State(v.Uint8()), true
		case unix.IFLA_BRPORT_MULTICAST_ROUTER:
			o.router = routerModeOf(v)
		case unix.IFLA_BRPORT_ISOLATED:
			o.isolated = v.Bool()
		case unix.IFLA_BRPORT_MCAST_FLOOD:
			o.noMulticastFlood = !v.Bool()
		case unix.IFLA_BRPORT_BCAST_FLOOD:
			o.noBroadcastFlood = !v.Bool()
		case unix.IFLA_BRPORT_PROXYARP:
			o.proxyARP = v.Bool()
		case unix.IFLA_BRPORT_NEIGH_SUPPRESS, unix.IFLA_BRPORT_NEIGH_VLAN_SUPPRESS:
			o.neighborSuppression = o.neighborSuppression || v.Bool()
		case unix.IFLA_BRPORT_GROUP_FWD_MASK:
			o.groupForwardMask = v.Uint16()
		case unix.IFLA_BRPORT_MODE:
			o.hairpin = v.Bool()
		case unix.IFLA_BRPORT_LOCKED:
			o.locked = v.Bool()
		case unix.IFLA_BRPORT_LEARNING:
			o.learning = v.Bool()
		case unix.IFLA_BRPORT_MCAST_TO_UCAST:
			o.unicast = v.Bool()
		case unix.IFLA_BRPORT_VLAN_TUNNEL:
			o.tunnel = v.Bool()
		}
	}
	return o, ok
}

func parseBridgeOptions(data nlattr.Value) bridgeOptions {
	o := bridgeOptions{protocol: unix.ETH_P_8021Q}
	var multicast []byte
	for kind, v := range data.Attributes() {
		switch {
		case kind == unix.IFLA_BR_VLAN_FILTERING:
			o.filtering = v.Bool()
		case kind == unix.IFLA_BR_VLAN_PROTOCOL:
			o.protocol = v.BigEndian16()
		case kind == unix.IFLA_BR_STP_STATE:
			o.stp, o.anySTP = v.Int() == kernelSTP, v.Int() != 0
		case kind == unix.IFLA_BR_GROUP_FWD_MASK:
			o.groupForwardMask = v.Uint16()
		case kind == unix.IFLA_BR_TOPOLOGY_CHANGE:
			o.topologyChange = v.Bool()
		case kind == unix.IFLA_BR_MCAST_ROUTER:
			o.router = routerModeOf(v)
		case kind == unix.IFLA_BR_MULTI_BOOLOPT: // holds mcast_vlan_snooping too
			o.mst = v.Int()&mstEnabled != 0
			multicast = append(multicast, v...)
		case kind >= unix.IFLA_BR_MCAST_SNOOPING && kind <= unix.IFLA_BR_MCAST_STARTUP_QUERY_INTVL,
			kind == unix.IFLA_BR_MCAST_IGMP_VERSION, kind == unix.IFLA_BR_MCAST_MLD_VERSION:
			multicast = append(multicast, v...)
		}
	}
	o.multicast = string(multicast)
	return o
}
