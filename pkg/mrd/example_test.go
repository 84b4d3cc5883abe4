package mrd_test

import (
	"fmt"
	"log"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/snoopd/snoopd/pkg/mrd"
	"github.com/snoopd/snoopd/pkg/wire"
)

// A router advertises once and then falls silent.
func Example() {
	start := time.Unix(0, 0)
	engine := mrd.New(wire.IPv4, mrd.DefaultConfig(), rand.New(rand.NewPCG(1, 2)))
	engine.AddPort(start, 7)

	err := engine.Receive(start, 7, &wire.Message{
		Type:                  wire.Advertisement,
		Source:                netip.MustParseAddr("192.0.2.1"),
		Destination:           netip.MustParseAddr("224.0.0.106"),
		AdvertisementInterval: 20 * time.Second,
	})
	if err != nil {
		log.Fatal(err)
	}

	for now, running := start, true; running; now, running = engine.Deadline() {
		engine.Advance(now)
		actions := engine.Flush()
		for _, c := range actions.Changes {
			fmt.Printf("%v on port %d: alive=%t after %v\n", c.Address, c.Port, c.Alive, now.Sub(start))
		}
		for _, s := range actions.Sends {
			fmt.Printf("send %v on port %d\n", s.Message.Type, s.Port)
		}
	}
	// Output:
	// 192.0.2.1 on port 7: alive=true after 0s
	// send solicitation on port 7
	// send solicitation on port 7
	// send solicitation on port 7
	// 192.0.2.1 on port 7: alive=false after 1m1.5s
}
