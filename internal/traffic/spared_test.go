package traffic

import (
	"net/netip"
	"reflect"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/ports"
)

// sparing keeps every stream from some ports, and counts the questions.
type sparing struct {
	ports []int
	asked []plan.Arrival
}

func (s *sparing) Spares(a plan.Arrival) []int {
	s.asked = append(s.asked, a)
	return s.ports
}

func TestSparedIsWhatThePlanKeepsBackAndDidNotLeave(t *testing.T) {
	const box, wan, tv, leaky, quiet, foreign = 1, 2, 3, 4, 5, 9
	topology := &ports.Bridge{Index: box, Name: "br0", VLANFiltering: true, VLANProtocol: 0x8100, VLANs: []ports.VLAN{{ID: 10, State: ports.Forwarding}}}
	status := view.Status{}
	for i, name := range []string{"wan", "tv", "leaky", "quiet"} {
		access := name == "leaky"
		topology.Ports = append(topology.Ports, ports.Port{
			Index: wan + i, Name: name, State: ports.Forwarding, VLANs: []ports.VLAN{{ID: 10, State: ports.Forwarding, PVID: access, Untagged: access}},
		})
		status.Ports = append(status.Ports, view.PortStatus{Port: name})
	}
	group, tagged := netip.MustParseAddr("239.1.1.1"), ports.Tag{Protocol: 0x8100, VLAN: 10}
	on := func(device int, tag ports.Tag) Stream { return Stream{Device: device, Tag: tag, Group: group} }
	census := &Census{
		Span:     2 * time.Second,
		Received: map[Stream]Tally{on(wan, tagged): {6, 600}, on(box, tagged): {6, 600}, on(foreign, tagged): {9, 900}},
		Sent:     map[Stream]Tally{on(box, tagged): {4, 400}, on(tv, tagged): {10, 1000}, on(leaky, ports.Tag{}): {3, 250}},
	}
	for observing, want := range map[bool][]view.PortTraffic{
		false: {{}, {Sent: 4000}, {Sent: 1000, Spared: 3000}, {Spared: 4000}},
		true:  {{}, {Sent: 4000}, {Sent: 1000, Spared: 4000, AlreadySpared: 3000}, {Spared: 4000, AlreadySpared: 4000}},
	} {
		accounts, err := Weigh(census, []Bridge{{topology, observing, &sparing{ports: []int{leaky, quiet}}}}, func(work func()) error { work(); return nil })
		if err != nil {
			t.Fatal(err)
		}
		accounts["br0"].AddTo(&status)
		for i := range want {
			if got := status.Ports[i]; got.PortTraffic != want[i] {
				t.Errorf("observing %v: got %+v, want %+v", observing, got, want[i])
			}
		}
		if got := status.Traffic; got.Received != 4000 || got.Flooded != 12000 || got.Estimate != observing {
			t.Errorf("observing %v: the bridge has %+v", observing, got)
		}
		flow := view.Flow{Place: view.Place{Bridge: "br0", VLAN: 10, Port: "leaky"}, Group: group, Packets: 1.5, Bits: 1000, WouldSpare: 1000}
		if got := accounts["br0"].Flows(view.Filter{Port: "leaky"}); !reflect.DeepEqual(got, []view.Flow{flow}) {
			t.Errorf("the flows are %+v, want %+v", got, flow)
		}
	}
}

func TestManyStreamsAreJudgedInSmallPartsAndOnlyTheBusiest(t *testing.T) {
	topology := &ports.Bridge{Index: 1, Name: "br0"}
	for i := range 1023 {
		topology.Ports = append(topology.Ports, ports.Port{Index: 2 + i, State: ports.Forwarding})
	}
	census := &Census{Span: time.Second, Received: map[Stream]Tally{}}
	for i := range 2048 {
		census.Received[Stream{Device: 2, Group: netip.AddrFrom4([4]byte{239, 1, byte(i >> 8), byte(i)})}] = Tally{1, uint64(i)}
	}
	judge := &sparing{}
	accounts, err := Weigh(census, []Bridge{{Topology: topology, Plan: judge}}, func(work func()) error {
		before := len(judge.asked)
		if work(); len(judge.asked)-before > 3 {
			t.Fatalf("%d streams were judged at once, on 1,023 ports", len(judge.asked)-before)
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	var status view.Status
	accounts["br0"].AddTo(&status)
	if last := judge.asked[len(judge.asked)-1].Group; len(judge.asked) != 1024 || last.String() != "239.1.4.0" || !status.Traffic.Estimate {
		t.Errorf("%d streams were judged, down to %v, giving %+v", len(judge.asked), last, status.Traffic)
	}
}
