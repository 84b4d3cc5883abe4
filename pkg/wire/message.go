package wire

import (
	"errors"
	"net/netip"
	"time"
)

// Family is an address family.
type Family uint8

// The families. They start at zero so that they can index an array.
const (
	IPv4 Family = iota
	IPv6
)

// MAC is an Ethernet address. Unlike net.HardwareAddr it is comparable.
type MAC [6]byte

// Type is the kind of a message, the same in both families.
type Type uint8

// The message types.
const (
	Query         Type = iota + 1 // IGMP or MLD query of any version
	Report                        // IGMP or MLD report of any version
	Leave                         // IGMPv2 Leave or MLDv1 Done
	Advertisement                 // MRD, RFC 4286 section 3
	Solicitation                  // MRD, RFC 4286 section 4
	Termination                   // MRD, RFC 4286 section 5
	Hello                         // PIMv2 Hello
	DVMRPProbe                    // IGMP type 0x13, code 1
)

// Version is a generation of the membership protocols. MLDv1 is IGMPv2 for
// IPv6 and MLDv2 is IGMPv3, so each pair shares a value.
type Version uint8

// The versions.
const (
	IGMPv1 Version = 1
	IGMPv2 Version = 2
	IGMPv3 Version = 3
	MLDv1          = IGMPv2
	MLDv2          = IGMPv3
)

// RecordType is the type of a group record (RFC 9776 section 4.2).
type RecordType uint8

// The record types. Parse keeps records of other types, for the caller to skip.
const (
	ModeIsInclude RecordType = iota + 1
	ModeIsExclude
	ChangeToInclude
	ChangeToExclude
	AllowNewSources
	BlockOldSources
)

// Record is a group record of an IGMPv3 or MLDv2 report.
type Record struct {
	Type    RecordType
	Group   netip.Addr
	Sources []netip.Addr
}

// Forever is the Holdtime of a PIM neighbour that never times out.
const Forever = time.Duration(1<<63 - 1)

// Message is a control message with the headers around it. Fields that its
// Type does not have are zero.
type Message struct {
	Type    Type
	Family  Family
	Version Version // of a Query, Report or Leave

	SourceMAC      MAC
	DestinationMAC MAC
	Source         netip.Addr
	Destination    netip.Addr
	HopLimit       uint8
	NoRouterAlert  bool
	// Label is the IPv4 Identification, or the low 16 bits of the IPv6 flow label.
	Label uint16
	// ECN is the two-bit field of RFC 3168 in the IP header.
	ECN uint8

	// Group is the subject of a specific Query, a Leave or an older Report.
	// It is the zero Addr in a general Query.
	Group   netip.Addr
	Sources []netip.Addr // of a group-and-source Query
	Records []Record     // of an IGMPv3 or MLDv2 Report

	MaxResponse   time.Duration // Query; 10 s for IGMPv1
	Suppress      bool          // Query: the S flag
	Robustness    int           // Query or Advertisement; zero if not given
	QueryInterval time.Duration // Query or Advertisement; zero if not given

	AdvertisementInterval time.Duration // Advertisement
	Holdtime              time.Duration // Hello; zero is goodbye
}

// The errors of Parse. Test for them with errors.Is.
var (
	ErrNotControl = errors.New("not an IGMP, MLD, MRD or PIM Hello frame")
	ErrTruncated  = errors.New("truncated message")
	ErrChecksum   = errors.New("bad checksum")
	ErrMalformed  = errors.New("malformed message")
)
