package ports_test

import (
	"fmt"
	"log"

	"github.com/snoopd/snoopd/pkg/ports"
)

// A frame from an access port leaves a trunk with the tag of its VLAN.
func ExampleBridge_Classify() {
	bridge := &ports.Bridge{VLANFiltering: true, VLANProtocol: 0x8100}
	access := &ports.Port{State: ports.Forwarding, VLANs: []ports.VLAN{{ID: 10, PVID: true, Untagged: true, State: ports.Forwarding}}}
	trunk := &ports.Port{State: ports.Forwarding, VLANs: []ports.VLAN{{ID: 10, State: ports.Forwarding}}}

	vlan, _ := bridge.Classify(access, ports.Tag{})
	tag, _ := bridge.TagFor(trunk, vlan)
	fmt.Printf("VLAN %d, tag %#x/%d\n", vlan, tag.Protocol, tag.VLAN)

	_, ok := bridge.Classify(trunk, ports.Tag{})
	fmt.Println("untagged on the trunk:", ok)
	// Output:
	// VLAN 10, tag 0x8100/10
	// untagged on the trunk: false
}

// Print the control frames that arrive on the ports of br0.
func Example() {
	bridge, err := ports.Lookup("br0")
	if err != nil {
		log.Fatal(err)
	}
	poller, err := ports.NewPoller()
	if err != nil {
		log.Fatal(err)
	}
	for _, port := range bridge.Ports {
		socket, err := ports.Listen(port.Index)
		if err != nil {
			log.Fatal(err)
		}
		if err := poller.Add(socket); err != nil {
			log.Fatal(err)
		}
	}
	for reader := ports.NewReader(); ; {
		ready, err := poller.Wait(-1)
		if err != nil {
			log.Fatal(err)
		}
		for _, socket := range ready {
			frames, err := reader.Read(socket)
			if err != nil {
				log.Fatal(err)
			}
			port := bridge.Port(socket.Index())
			for _, frame := range frames {
				if vlan, ok := bridge.Classify(port, frame.Tag); ok {
					fmt.Printf("%s, VLAN %d: %x\n", port.Name, vlan, frame.Data)
				}
			}
		}
	}
}
