package snoop

import (
	"net/netip"

	"github.com/snoopd/snoopd/pkg/wire"
)

// Actions are what the engine wants done. No stream is interrupted if the
// caller takes them in this order: Floods that are On, Entries, Pruning, the
// other Floods, Frames.
type Actions struct {
	Floods  []Flood
	Entries []Entry
	Pruning []Pruning
	Frames  []Frame
	Events  []Event
	// Lookups ask what the bridge's forwarding database has for a MAC address. Answer with Seen.
	Lookups []Station
	// Checkpoint holds the lines to add to the checkpoint, once Resume has been called.
	Checkpoint []byte
}

// Station is a MAC address on a port.
type Station struct {
	Port PortID
	VLAN uint16
	MAC  wire.MAC
}

// Frame is an Ethernet frame without its VLAN tag, received or to be sent.
type Frame struct {
	Port     PortID
	VLAN     uint16
	Priority uint8 // of the tag, 0 to 7
	Data     []byte
	// NotTo names a port to which a received frame is never relayed.
	NotTo PortID
}

// Pruning turns pruning on or off in one VLAN and family. While it is off,
// every port gets every group.
type Pruning struct {
	VLAN   uint16
	Family wire.Family
	On     bool
}

// Flood says whether a port gets every group of a VLAN and family.
type Flood struct {
	Port   PortID
	VLAN   uint16
	Family wire.Family
	On     bool
	// Router tells a router port from one that is flooded only for safety.
	Router bool
}

// FilterMode says whether a source list names the wanted or the unwanted sources.
type FilterMode uint8

// The filter modes. The zero value is Include, so that the zero Entry is empty.
const (
	Include FilterMode = iota
	Exclude
)

// Entry is what a port is to get of one group. Include with no sources is nothing.
type Entry struct {
	Port    PortID
	VLAN    uint16
	Group   netip.Addr
	Mode    FilterMode
	Sources []netip.Addr // sorted
	// Static tells that the configuration asks for the group.
	Static bool
	// Unicast lists every listener, on a Port that asks for it. It is empty
	// whenever a listener could be missing.
	Unicast []wire.MAC
	// New is set in Actions if the port got nothing of the group before.
	New bool
}

// Empty reports whether the entry lets nothing through.
func (e *Entry) Empty() bool { return e.Mode == Include && len(e.Sources) == 0 }

// EventKind is what an Event tells.
type EventKind uint8

// The kinds of event, with the fields that each sets beside VLAN and Family.
const (
	Joined         EventKind = iota + 1 // Port, Group, and the listener's Address and MAC if known
	Left                                // Port, Group, Address, MAC
	Expired                             // Port, Group
	Roamed                              // Port, From, MAC; for both families
	RouterFound                         // Port, Address, Evidence
	RouterLost                          // Port
	QuerierChanged                      // Port, Address, MAC and Version of a foreign querier; Self; neither if there is none
	Refused                             // Port, Reason, and Group, Address and MAC if known
	LimitReached                        // Port, Reason: a safety limit, past which the engine forwards more
	Recovered                           // Port: it is below the safety limit again, in all VLANs and both families
	Mismatch                            // Port, Address: a router advertises other timers than its peers
)

// Event tells of a change, for logs and people. It needs no action.
type Event struct {
	Kind     EventKind
	Family   wire.Family
	VLAN     uint16
	Port     PortID
	From     PortID
	Group    netip.Addr
	Address  netip.Addr
	MAC      wire.MAC
	Version  wire.Version
	Self     bool
	Evidence Evidence
	Reason   Counter
}
