package doctor

import (
	"cmp"
	"time"

	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// Served is what the daemon knows to be wrong with one of its bridges.
type Served struct {
	Bridge   string    `json:"bridge"`
	Findings []Finding `json:"findings"`
	// NeedsAddress lists the VLANs in which snoopd sends IGMP queries from the bridge's address.
	NeedsAddress []uint16 `json:"needs_address"`
	// Observed tells that snoopd leaves the bridge as it is.
	Observed bool `json:"observed"`
}

// Capture is what is known of a capture beside the engine that replayed it.
type Capture struct {
	Length time.Duration
	// Reported holds the domains in which a host was heard.
	Reported map[Domain]bool
}

// examination is a look at an engine's state.
type examination struct {
	*view.Bridge
	config  *config.Bridge
	capture *Capture // nil on a live bridge

	queriers map[Domain][]snoop.Querier
	// streams holds the domains with a member of a group that can be pruned and reaches past the link.
	streams  map[Domain]bool
	findings []Finding
}

func newExamination(b *view.Bridge, capture *Capture) *examination {
	x := &examination{
		Bridge: b, config: cmp.Or(b.Config, &config.Bridge{Engine: config.Defaults()}), capture: capture,
		queriers: map[Domain][]snoop.Querier{}, streams: map[Domain]bool{},
	}
	for q := range b.Engine.Queriers() {
		d := Domain{q.VLAN, q.Family}
		x.queriers[d] = append(x.queriers[d], q)
	}
	return x
}

// ExamineEngine looks at a bridge of the running daemon.
func ExamineEngine(b *view.Bridge) Served {
	x := newExamination(b, nil)
	x.checkLimits(x.checkListeners())
	x.checkQueriers()
	x.checkWrites()
	x.noteObserving()
	x.noteChip()
	x.checkMVR()
	served := Served{Bridge: b.Name, Findings: finish(x.findings), Observed: b.Observing}
	for d, queriers := range x.queriers {
		if d.Family == wire.IPv4 && queriers[0].Self && !x.config.Engine.For(d.VLAN).QuerierIPv4.IsValid() {
			served.NeedsAddress = append(served.NeedsAddress, d.VLAN)
		}
	}
	return served
}

// ExamineCapture looks at a network as it stood at the end of a capture.
func ExamineCapture(b *view.Bridge, capture Capture) []Finding {
	x := newExamination(b, &capture)
	x.checkListeners()
	x.checkQueriers()
	return finish(x.findings)
}

func (x *examination) add(port snoop.PortID, d Domain, f Finding) {
	f.Place, f.Family = x.Place(port, d.VLAN), view.FamilyName(d.Family)
	x.findings = append(x.findings, f)
}

// named gives an address with its port.
func (x *examination) named(address string, port snoop.PortID) string {
	if name := view.Text(x.Place(port, 0).Port); name != address {
		return address + " (" + name + ")"
	}
	return address
}
