// Package dataplane is the kernel as the reconciler sees it: a few small
// interfaces, and their adapter for Linux. Package fake has a stand-in, which
// the same tests hold to the same behaviour.
//
// Whatever can take long, a dump or a wait for the kernel's grace period, takes
// a function and returns at once. That function is called later, on the loop.
package dataplane

import (
	"net/netip"
	"time"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/wire"
)

// Protocol labels snoopd's entries in the MDB, where the kernel can record it.
const Protocol = 93

// Bridge is one bridge of the kernel. A port is named by its index, and the box by the bridge's.
type Bridge interface {
	Reader
	MDB
	Options
	Programs
	Rules
	Wire
	FDB
}

// Part is something that can be read.
type Part uint16

// The parts, named after the fields of a Reading that they set.
const (
	Settings Part = 1 << iota // and CanReplace
	Queriers
	Table // Own, Entries, Places, Offloaded, Routers and Partial
	StationVLANs
	Topology
	Attachments
	Remotes // with HasRemotes and Partial
	MACs
	// NewFilters, with Attachments, looks for tc filters on the devices that had none too.
	NewFilters
	// Upkeep, with Attachments, reads nothing. It first fits the egress programs and the sockets to the need.
	Upkeep
)

// Reading is what the kernel said, at some time between the question and the answer.
type Reading struct {
	// Settings are by VLAN; 0 is the bridge.
	Settings map[uint16]mdb.Settings
	// CanReplace tells that entries can be refreshed and labelled.
	CanReplace bool
	Queriers   []mdb.Querier

	// Own holds the temporary entries that bear Protocol, which are nearly all of a table, and Entries the rest.
	Own, Entries EntryList
	// Places are where those are.
	Places map[plan.PortVLAN]bool
	// Offloaded names those of both that a switch chip has taken.
	Offloaded []bpf.Key
	Routers   []mdb.Router
	// HasMACs tells that the table also has entries for MAC addresses.
	HasMACs bool
	// Partial tells that there were too many router ports for the kernel to finish.
	Partial bool

	// Remotes are the entries of all VXLAN devices, and HasRemotes tells that those of this bridge can have any.
	Remotes    []mdb.Entry
	HasRemotes bool
	// MACs are the entries for MAC addresses.
	MACs []mdb.Entry

	StationVLANs []uint16
	Topology     *ports.Bridge
	// Attachments has Pending for a port that has lost its programs.
	Attachments map[int]plan.Attachment
}

// Reader reads beside the loop.
type Reader interface {
	Read(parts Part, done func(*Reading, error))
}

// MDB writes entries and router modes, as an mdb.Batch does.
type MDB interface {
	Add(mdb.Entry)
	Replace(mdb.Entry)
	Delete(mdb.Entry)
	SetRouter(at plan.PortVLAN, mode mdb.RouterMode)
	Commit() ([]mdb.Failure, error)
	// SetRemote writes to a VXLAN port's own MDB, at once.
	SetRemote(entry mdb.RemoteEntry, present bool) error
}

// Options writes the settings, and tells the kernel of a querier.
type Options interface {
	ChangeSettings(vlan uint16, from, to mdb.Settings) error
	// ShowQuery lets the bridge snoop on a frame that no port sends. The bridge device must be in the tag's VLAN.
	ShowQuery(frame ports.Frame) error
	// JoinVLAN fails with EEXIST if the bridge device is a member already.
	JoinVLAN(vlan uint16) error
	LeaveVLAN(vlan uint16) error
}

// Programs attaches and configures the eBPF programs.
type Programs interface {
	ProgramIDs() []uint32
	// SetPort applies all of a plan.Port but its hooks.
	SetPort(index int, port *plan.Port) error
	// SetHooks replaces the stale programs of an earlier snoopd. With NoHooks it forgets the port.
	SetHooks(index int, hooks plan.Hooks, stale []uint32, done func(plan.Attachment, error))
	// Inherit listens on a port, but leaves it some programs of an earlier snoopd, which replay the frames
	// that it has missed. Unbroken tells that those were all. Without such programs the port stays Pending.
	Inherit(index int, programs []uint32, done func(attachment plan.Attachment, unbroken bool))
	SetFlood(bridge bpf.FloodPolicy, vlans map[uint16]bpf.FloodPolicy) error
	SetRegistered(g plan.VLANGroup, on bool) error
	SetCopies(group netip.Addr, copies []bpf.Copy) error
	ChipSigns(index int) (bpf.ChipSigns, error)
}

// Rules writes the egress rules, as bpf.Programs does.
type Rules interface {
	// PrepareEgress does ahead of time what can make one of the others slow.
	PrepareEgress(port int)
	SetRule(bpf.Key, bpf.Rule) error
	DeleteRule(bpf.Key) error
	SetMembersOnly(port int, vlan uint16, family wire.Family, on bool) error
	ClearRules(port int, vlan uint16, family wire.Family) error
}

// Wire sends frames out of ports, or to the box's own stack.
type Wire interface {
	// Overhear opens or closes a socket that only listens, on a port that has no programs.
	Overhear(port int, on bool) error
	// Queue may keep the frame until Send, which comes after the last.
	Queue(port int, frame ports.Frame)
	Send()
	// Unsent returns how many of a port's frames were refused since the last call.
	Unsent(port int) uint64
}

// FDB is the forwarding database, as in ports.FDB.
type FDB interface {
	Locate(vlan uint16, mac wire.MAC) (port int, idle time.Duration, err error)
	Remote(port int, vni uint32, mac wire.MAC) (netip.Addr, error)
	Authorized(port int, vlan uint16, mac wire.MAC) (bool, error)
	Renew(port int, vlan uint16, mac wire.MAC) error
}

// AddEntries sorts a part of a dump into the Reading.
func (r *Reading) AddEntries(entries []mdb.Entry) {
	if r.Places == nil {
		r.Places = map[plan.PortVLAN]bool{}
	}
	for i := range entries {
		e := &entries[i]
		if !e.Group.IsValid() {
			r.HasMACs = true
			continue
		}
		r.Places[plan.PortVLAN{Port: e.Port, VLAN: e.VLAN}] = true
		if e.Offloaded {
			r.Offloaded = append(r.Offloaded, KeyOf(e))
		}
		if e.Protocol == Protocol && !e.Permanent && !e.Source.IsValid() {
			r.Own.Add(e)
		} else {
			r.Entries.Add(e)
		}
	}
}

// KeyOf returns where an entry belongs.
func KeyOf(e *mdb.Entry) bpf.Key { return bpf.Key{Port: e.Port, VLAN: e.VLAN, Group: e.Group} }
