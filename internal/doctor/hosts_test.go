package doctor

import (
	"fmt"
	"iter"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// staged is a healthy engine with memberships of the test's choice.
type staged struct {
	view.Engine
	memberships []snoop.Membership
}

func (s staged) BorrowMemberships() iter.Seq[snoop.Membership] { return slices.Values(s.memberships) }

const boxPort = 9

// joined makes 10.0.0.N a listener, of IGMPv3 unless it says otherwise.
func joined(port snoop.PortID, host byte, group netip.Addr, l snoop.Listener) snoop.Membership {
	l.MAC, l.Address = wire.MAC{2, 5: host}, netip.AddrFrom4([4]byte{10, 0, 0, host})
	if l.Version == 0 {
		l.Version = wire.IGMPv3
	}
	if l.Mode = snoop.Exclude; l.Sources != nil {
		l.Mode = snoop.Include
	}
	return snoop.Membership{Entry: snoop.Entry{Port: port, Group: group}, Listeners: []snoop.Listener{l}}
}

func (r *rig) stage(memberships ...snoop.Membership) *view.Bridge {
	return &view.Bridge{Name: "br0", Engine: staged{r.engine, memberships}, Now: r.now, PortName: func(id snoop.PortID) string {
		if id == boxPort {
			return "br0"
		}
		return fmt.Sprint("lan", id)
	}}
}

func TestHostsAreJudgedByWhatTheyCost(t *testing.T) {
	type table = []snoop.Membership
	var (
		g, channel = group(1), netip.MustParseAddr("232.1.1.1")
		answers    = snoop.Listener{Answered: true}
		picky      = snoop.Listener{Sources: []netip.Addr{netip.MustParseAddr("192.0.2.9")}}
		kept       = snoop.Listener{Silent: true, KeptAlive: true}
		old        = snoop.Listener{Version: wire.IGMPv2}
	)
	for name, c := range map[string]struct {
		table
		finding, meaning string
	}{
		"a deaf box":  {table{joined(boxPort, 1, g, kept)}, "note kept_alive: 10.0.0.1 (br0)", "this box"},
		"a deaf host": {table{joined(1, 1, g, kept), joined(1, 1, group(2), kept)}, "note kept_alive: 10.0.0.1 (lan1)", "Its firewall probably"},
		"a deaf old host": {
			table{joined(1, 1, g, snoop.Listener{Version: wire.IGMPv2, KeptAlive: true})}, "note kept_alive: 10.0.0.1 (lan1)", "probably a small device",
		},
		"a host that is deaf in one group": {table{joined(1, 1, g, kept), joined(1, 1, group(2), answers)}, "note kept_alive: 10.0.0.1 (lan1)", "a program"},
		"a deaf host in a flooded group":   {table: table{joined(1, 1, netip.MustParseAddr("239.255.255.250"), kept)}},
		"a host that stopped answering": {
			table{joined(1, 1, g, snoop.Listener{Answered: true, Silent: true})}, "problem silent_listener: 10.0.0.1 (lan1)", "its streams stop",
		},

		"any source of a channel": {table{joined(1, 1, channel, answers)}, "note any_source_in_ssm: 10.0.0.1 (lan1)", "Routers ignore"},
		"one source of a channel": {table: table{joined(1, 1, channel, picky)}},

		"an old host alone":               {table: table{joined(1, 1, g, old)}},
		"an old host and a new elsewhere": {table: table{joined(1, 1, g, old), joined(2, 2, g, answers)}},
		"an old host beside a new":        {table{joined(1, 1, g, old), joined(1, 2, g, answers)}, "problem old_host: 10.0.0.1 (lan1)", "a leave on its port"},
		"an old host and a source filter": {table{joined(1, 1, g, old), joined(2, 2, g, picky)}, "problem old_host: 10.0.0.1 (lan1)", "routers ignore the sources"},
		"a host that cannot leave":        {table{joined(1, 1, g, snoop.Listener{Version: wire.IGMPv1})}, "note old_host: 10.0.0.1 (lan1)", "no leave"},
	} {
		t.Run(name, func(t *testing.T) {
			found := ExamineEngine(newRig(t, 2).stage(c.table...)).Findings
			if c.finding == "" {
				expectSummaries(t, found)
				return
			}
			if len(found) != 1 || !strings.Contains(found[0].Meaning, c.meaning) ||
				!strings.HasPrefix(fmt.Sprintf("%s %s: %s", found[0].Severity, found[0].Check, found[0].Summary), c.finding) {
				t.Errorf("want %q, meaning %q, got %+v", c.finding, c.meaning, found)
			}
		})
	}
}

func TestNobodyIsKeptAliveInACapture(t *testing.T) {
	b := newRig(t, 1).stage(joined(1, 1, group(1), snoop.Listener{Silent: true, KeptAlive: true}))
	expectSummaries(t, ExamineCapture(b, Capture{}), "10.0.0.1 (lan1) joined 239.1.0.1 but did not answer the last query.")
}
