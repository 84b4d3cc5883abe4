package report

import (
	"testing"

	"github.com/snoopd/snoopd/internal/recent"
	"github.com/snoopd/snoopd/pkg/ports"
)

func TestAFrameGetsItsPortsNameAndTheTagOfItsVLAN(t *testing.T) {
	bridge := &ports.Bridge{Index: 1, Name: "br0", VLANFiltering: true, VLANProtocol: 0x8100, Ports: []ports.Port{{
		Index: 2, Name: "lan1", State: ports.Forwarding, VLANs: []ports.VLAN{{ID: 10, PVID: true, Untagged: true, State: ports.Forwarding}},
	}}}
	var ring recent.Ring
	for _, at := range []recent.Origin{{Bridge: 1, Port: 2}, {Bridge: 1, Port: 3}, {Bridge: 8, Port: 9}} {
		ring.Add(at, []ports.Frame{{Data: []byte("to....from..type")}})
	}
	d := Answer("", t.TempDir(), ring.Snapshot(), map[int]*ports.Bridge{1: bridge})
	for i, want := range []string{"br0 lan1 to....from..\x81\x00\x00\x0atype", "br0 #3 to....from..type", "#8 #9 to....from..type"} {
		if f := &d.Frames[i]; f.Bridge+" "+f.Port+" "+string(f.tagged()) != want {
			t.Errorf("got %+v, want %q", f, want)
		}
	}
	if d.FileError == "" {
		t.Error("a directory passed for a configuration")
	}
}
