package mdb_test

import (
	"fmt"
	"log"
	"net"
	"net/netip"

	"github.com/snoopd/snoopd/pkg/mdb"
)

// Operations are collected in a batch, and each one that fails is reported. The
// one here is refused before it is sent, so the example needs no bridge.
func Example() {
	conn, err := mdb.Open()
	if err != nil {
		log.Fatal(err)
	}
	defer conn.Close()

	const bridge, port = 7, 8 // interface indexes
	var batch mdb.Batch
	batch.Add(mdb.Entry{Bridge: bridge, Port: port, Group: netip.MustParseAddr("192.0.2.1")})

	failures, err := conn.Commit(&batch)
	if err != nil {
		fmt.Println(err)
	}
	for _, f := range failures {
		fmt.Printf("%v %v: %v\n", f.Op, f.Entry.Group, f.Err)
	}
	// Output:
	// add 192.0.2.1: invalid argument (the group is not an IPv4 or IPv6 multicast address)
}

func ExampleConn_Dump() {
	bridge, err := net.InterfaceByName("br0")
	if err != nil {
		log.Fatal(err)
	}
	conn, err := mdb.Open()
	if err != nil {
		log.Fatal(err)
	}
	defer conn.Close()

	table, err := conn.Dump(bridge.Index)
	if err != nil {
		fmt.Println(err)
	}
	for _, e := range table.Entries {
		fmt.Println(e.Port, e.Group, e.Mode, e.Sources, e.Expires)
	}
}
