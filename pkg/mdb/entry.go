package mdb

import (
	"net/netip"
	"time"

	"golang.org/x/sys/unix"
)

// Mode is the filter mode of an entry. The zero value forwards every source,
// so do not convert from a snoop.FilterMode by number.
type Mode uint8

const (
	// Exclude forwards every source but the listed ones.
	Exclude Mode = iota
	// Include forwards only the listed sources.
	Include
)

// String returns "exclude" or "include".
func (m Mode) String() string {
	if m == Include {
		return "include"
	}
	return "exclude"
}

// Values of [Entry.Protocol]. Those above ProtocolStatic are free for programs
// to identify their own entries.
const (
	// ProtocolKernel is set for what the kernel learned or derived by itself. It
	// cannot be written.
	ProtocolKernel uint8 = unix.RTPROT_KERNEL
	// ProtocolStatic is set for an entry that was added without a protocol.
	ProtocolStatic uint8 = unix.RTPROT_STATIC
)

// MaxSources is the length of the longest source list that the kernel takes.
const MaxSources = 31

// An Entry is one group on one port.
//
// Writing Mode, Sources or Protocol needs a kernel on which [Conn.CanReplace]
// is true. A host entry, whose Port is its Bridge, is always temporary and has
// no source filter and no protocol: those fields are not written for it.
type Entry struct {
	Bridge, Port int
	// VLAN 0, written to a bridge that filters VLANs, means every VLAN of the port.
	VLAN  uint16
	Group netip.Addr
	// MAC stands in the place of Group, for frames that are not IP. Such an entry
	// must be Permanent, a host entry too, and has no source filter. The kernel
	// heeds it without a querier, and sends its frames to IPv4's router ports as well.
	MAC [6]byte

	// Source is set on (S,G) entries, which the kernel derives from source
	// lists. Their Mode is Exclude if the source is blocked. They are read
	// only, because a plain (S,G) entry disturbs other ports' (*,G) entries.
	Source netip.Addr

	// Mode and Sources take effect, and are read back, only under IGMPv3 and
	// MLDv2 (see [Settings]). Sources are read back in ascending order.
	Mode    Mode
	Sources []netip.Addr

	// Permanent entries never expire. Others last for the MembershipInterval.
	Permanent bool
	// Protocol tells who made the entry.
	Protocol uint8
	// Expires is the time left, or zero if no timer runs. It is read only.
	Expires time.Duration
	// Offloaded tells that a switch chip has taken the entry. It is read only, and never set on a host entry.
	Offloaded bool
	// Remote is set on an entry of a VXLAN device, which is then its Bridge. It is read only.
	Remote *RemoteEntry
}

// RouterMode tells when a port gets all multicast.
type RouterMode uint8

const (
	// RouterDisabled means never. On the bridge device it also makes the kernel
	// leave all router ports out of [Conn.Dump].
	RouterDisabled RouterMode = iota
	// RouterAuto means while the kernel hears a router there. It is the default.
	RouterAuto
	// RouterPermanent means always.
	RouterPermanent
	// RouterTemporary means for the QuerierInterval, after which the port falls
	// back to RouterAuto. Writing it again restarts the timer. The bridge device
	// does not take it.
	//
	// On a port that does not snoop yet, because it is not forwarding or
	// snooping is off, the kernel may keep the mode without making it a router port,
	// and then ignores repetitions. Write RouterAuto first in that case.
	RouterTemporary
)

// A Router is a port that gets all multicast.
type Router struct {
	Bridge, Port int
	VLAN         uint16
	// IPv4 and IPv6 tell in which families the port was a router port.
	IPv4, IPv6 bool
	// Expires is the time left, or zero for a permanent router port.
	Expires time.Duration
}
