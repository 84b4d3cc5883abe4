package snoop_test

import (
	"fmt"
	"log"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// A host joins a group and falls silent. The clock is the caller's, so five
// minutes pass at once.
func Example() {
	start := time.Now()
	engine := snoop.New(start, snoop.DefaultConfig(), rand.New(rand.NewPCG(1, 2)))
	engine.SetPort(start, snoop.Port{ID: 1, VLANs: []snoop.PortVLAN{{ID: 0}}})

	join := wire.Message{
		Type: wire.Report, Version: wire.IGMPv2, Group: netip.MustParseAddr("239.1.2.3"),
		Source: netip.MustParseAddr("192.0.2.7"), SourceMAC: wire.MAC{0x02, 0, 0, 0, 0, 7},
	}
	data, err := join.Append(nil)
	if err != nil {
		log.Fatal(err)
	}
	engine.Receive(start, snoop.Frame{Port: 1, Data: data})

	for now, ok := start, true; ok && now.Sub(start) < 5*time.Minute; now, ok = engine.Deadline() {
		engine.Advance(now)
		actions := engine.Flush() // a real caller also sends actions.Frames
		for _, flood := range actions.Floods {
			if flood.Family == wire.IPv4 {
				fmt.Printf("%v: port %d gets every group: %v\n", now.Sub(start), flood.Port, flood.On)
			}
		}
		for _, entry := range actions.Entries {
			fmt.Printf("%v: port %d gets %v: %v\n", now.Sub(start), entry.Port, entry.Group, !entry.Empty())
		}
	}
	// Output:
	// 0s: port 1 gets every group: true
	// 0s: port 1 gets 239.1.2.3: true
	// 2.45s: port 1 gets every group: false
	// 4m30s: port 1 gets 239.1.2.3: false
}
