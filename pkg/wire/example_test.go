package wire_test

import (
	"fmt"
	"log"
	"net/netip"

	"github.com/snoopd/snoopd/pkg/wire"
)

func Example() {
	join := wire.Message{
		Type:   wire.Report,
		Family: wire.IPv6,
		Source: netip.MustParseAddr("fe80::7"),
		Records: []wire.Record{{
			Type:    wire.AllowNewSources,
			Group:   netip.MustParseAddr("ff3e::8000:1"),
			Sources: []netip.Addr{netip.MustParseAddr("2001:db8::1")},
		}},
	}
	frame, err := join.Append(nil)
	if err != nil {
		log.Fatal(err)
	}

	var m wire.Message
	if err := m.Parse(frame); err != nil {
		log.Fatal(err)
	}
	fmt.Println(m.Version.Name(m.Family), m.Type, "to", m.Destination, m.DestinationMAC)
	for _, r := range m.Records {
		fmt.Println(r.Type, r.Group, r.Sources)
	}
	// Output:
	// MLDv2 report to ff02::16 33:33:00:00:00:16
	// ALLOW ff3e::8000:1 [2001:db8::1]
}
