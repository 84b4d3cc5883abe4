// Command importer uses each exported package from outside the module; see scripts/check-install.
package main

import (
	"fmt"
	"log"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/mrd"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

func main() {
	now, random := time.Now(), rand.New(rand.NewPCG(1, 2))
	join := wire.Message{
		Type: wire.Report, Version: wire.IGMPv2, Group: netip.MustParseAddr("239.1.2.3"),
		Source: netip.MustParseAddr("192.0.2.7"), SourceMAC: wire.MAC{2, 0, 0, 0, 0, 7},
	}
	frame, err := join.Append(nil)
	if err != nil {
		log.Fatal(err)
	}
	port := ports.Port{Index: 8}
	mrd.New(wire.IPv4, mrd.DefaultConfig(), random).AddPort(now, 8)

	engine := snoop.New(now, snoop.DefaultConfig(), random)
	engine.SetPort(now, snoop.Port{ID: snoop.PortID(port.Index), VLANs: []snoop.PortVLAN{{ID: 0}}})
	engine.Receive(now, snoop.Frame{Port: snoop.PortID(port.Index), Data: frame})
	learned := engine.Flush().Entries
	if len(learned) != 1 {
		log.Fatalf("one report gave the entries %v", learned)
	}
	entry := mdb.Entry{Port: int(learned[0].Port), Group: learned[0].Group}
	fmt.Println("An outside module learned", entry.Group, "on port", entry.Port)
}
