package mdb

import "time"

// Numbers from linux/if_bridge.h that golang.org/x/sys/unix lacks.
const (
	// RTM_NEWMDB and RTM_DELMDB requests.
	mdbaSetEntry       = 1
	mdbaSetEntryAttrs  = 2
	mdbeAttrSrcList    = 2
	mdbeAttrGroupMode  = 3
	mdbeAttrRtprot     = 4
	mdbeAttrDst        = 5
	mdbeAttrDstPort    = 6
	mdbeAttrVNI        = 7
	mdbeAttrIfindex    = 8
	mdbeAttrSrcVNI     = 9
	mdbeSrcListEntry   = 1
	mdbeSrcattrAddress = 1

	// MDB dumps and notifications.
	mdbaMDB            = 1
	mdbaRouter         = 2
	mdbaMDBEntry       = 1
	mdbaMDBEntryInfo   = 1
	mdbaEattrTimer     = 1
	mdbaEattrSrcList   = 2
	mdbaEattrGroupMode = 3
	mdbaEattrSource    = 4
	mdbaEattrRtprot    = 5
	mdbaEattrDst       = 6
	mdbaEattrDstPort   = 7
	mdbaEattrVNI       = 8
	mdbaEattrIfindex   = 9
	mdbaEattrSrcVNI    = 10
	mdbaSrclistEntry   = 1
	mdbaSrcattrAddress = 1
	mdbaSrcattrTimer   = 2

	mdbaRouterPort            = 1
	mdbaRouterPattrTimer      = 1
	mdbaRouterPattrInetTimer  = 3
	mdbaRouterPattrInet6Timer = 4
	mdbaRouterPattrVID        = 5

	mdbPermanent    = 1
	mdbFlagsOffload = 1 << 0
	mdbFlagsBlocked = 1 << 3

	// RTM_NEWVLAN, RTM_DELVLAN and RTM_GETVLAN.
	vlandbEntry            = 1
	vlandbGlobalOptions    = 2
	vlandbEntryInfo        = 1
	vlandbEntryMcastRouter = 6
	vlandbDumpFlags        = 1
	vlandbDumpfStats       = 1 << 0
	vlandbDumpfGlobal      = 1 << 1
	vlanInfoOnlyOpts       = 1 << 6

	goptsID              = 1
	goptsRange           = 2
	goptsSnooping        = 3
	goptsIGMPVersion     = 4
	goptsMLDVersion      = 5
	goptsMembershipIntvl = 10
	goptsQuerierIntvl    = 11
	goptsQuerier         = 15
	goptsRouterPorts     = 16
	goptsQuerierState    = 17

	querierIPAddress      = 1
	querierIPPort         = 2
	querierIPOtherTimer   = 3
	querierIPv6Address    = 5
	querierIPv6Port       = 6
	querierIPv6OtherTimer = 7

	booloptVLANSnooping = 1 << 1
)

// The layout of struct br_mdb_entry.
const (
	entryState = 4
	entryFlags = 5
	entryVID   = 6
	entryAddr  = 8
	entryProto = 24
	entrySize  = 28
)

const (
	// bridgeHeaderSize is the size of struct br_port_msg and of struct
	// br_vlan_msg: a family, padding and an interface index.
	bridgeHeaderSize = 8
	maxVLAN          = 4094
	// tick is the unit of the kernel's timers in netlink, 1/USER_HZ.
	tick = 10 * time.Millisecond
)
