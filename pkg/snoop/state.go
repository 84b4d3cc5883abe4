package snoop

import (
	"net/netip"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

// Membership is one group on one port.
type Membership struct {
	Entry
	// Version is the compatibility mode: that of the oldest listener present.
	Version wire.Version
	// Expires is zero for a membership that does not expire.
	Expires time.Time
	// Adopted tells that it was handed to the engine and no report has confirmed it.
	Adopted bool
	// Mapped tells that an older host's join was given the sources of the SSMMap.
	Mapped bool
	// LeaveDelayed tells that some or all of it has been left, and is kept for the LeaveDelay.
	LeaveDelayed bool
	Listeners    []Listener
}

// Listener is a host that reported a group.
type Listener struct {
	MAC     wire.MAC
	Address netip.Addr
	Version wire.Version
	Mode    FilterMode
	Sources []netip.Addr
	Expires time.Time // zero on a sticky port
	// Silent tells that it let a general query pass unanswered.
	Silent bool
	// Answered tells that it has answered a query for this group.
	Answered bool
	// KeptAlive tells that it never has and has missed one. The engine keeps it
	// while it shows signs of life, and speaks for it.
	KeptAlive bool
}

// Evidence is what shows that a router is there.
type Evidence uint8

// The kinds of evidence.
const (
	EvidenceMRD     Evidence = iota + 1 // an Advertisement
	EvidenceQuery                       // a general query
	EvidenceProbe                       // an answer to the probe
	EvidencePIM                         // a Hello, or a report of ALL-PIM-ROUTERS before the first one
	EvidenceDVMRP                       // a probe
	EvidenceStatic                      // the Policy
	EvidenceRouting                     // the Interface routes multicast
	EvidenceAdopted                     // AdoptRouter
)

// String returns one lower-case word.
func (e Evidence) String() string {
	return nameOf([]string{"", "mrd", "query", "probe", "pim", "dvmrp", "static", "routing", "adopted"}, e)
}

// Router is one piece of evidence that makes a port a router port.
type Router struct {
	Port     PortID
	VLAN     uint16
	Family   wire.Family
	Evidence Evidence
	Address  netip.Addr // zero if the evidence names none
	Expires  time.Time  // zero if it does not expire
	// What an MRD neighbour advertises; zero if it does not say.
	QueryInterval time.Duration
	Robustness    int
}

// Querier is a sender of general queries, heard or the engine itself.
type Querier struct {
	VLAN   uint16
	Family wire.Family
	Self   bool
	// Elected is set for the one whose variables are in use.
	Elected bool
	Port    PortID // zero for Self
	Address netip.Addr
	MAC     wire.MAC
	Version wire.Version

	Robustness            int
	QueryInterval         time.Duration
	QueryResponseInterval time.Duration
	Expires               time.Time // zero for Self
}

// PortState is how a port stands in one VLAN and family in which it forwards.
type PortState struct {
	Port   PortID
	VLAN   uint16
	Family wire.Family
	Policy Policy
	// Pruning is false while the whole VLAN floods for want of a querier.
	Pruning bool
	// Each of these three gets the port every group.
	Router, Learning, Overloaded bool
	// Tracked tells that every listener on the port has had time to answer a query.
	Tracked bool
	// Groups counts the memberships.
	Groups int
	// AtLimit tells that a configured maximum refuses further joins here.
	AtLimit bool
}

// Count is the value of one Counter.
type Count struct {
	Port    PortID
	VLAN    uint16
	Family  wire.Family
	Counter Counter
	Value   uint64
}

func nameOf[T ~uint8](names []string, value T) string {
	if int(value) >= len(names) || names[value] == "" {
		return "unknown"
	}
	return names[value]
}
