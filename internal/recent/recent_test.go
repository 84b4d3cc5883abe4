package recent

import (
	"bytes"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/snoopd/snoopd/pkg/ports"
)

func TestTheRingKeepsTheLatestFramesInOrderWithinItsSize(t *testing.T) {
	var ring Ring
	var added []Frame
	for i := range 5000 {
		f := Frame{
			Origin{Time: time.Unix(int64(i), 7), Bridge: i % 500, Port: 70000 + i, Sent: i%3 == 0},
			ports.Frame{Data: bytes.Repeat([]byte{byte(i)}, 46+i%1500), Tag: ports.Tag{Protocol: 0x88a8, VLAN: uint16(i % 4095), Priority: 5}},
		}
		ring.Add(f.Origin, []ports.Frame{f.Frame})
		if added = append(added, f); i%499 != 0 {
			continue
		}
		snapshot := ring.Snapshot()
		kept := snapshot.Frames()
		if len(snapshot) > 256<<10 || len(kept) < len(added) && len(snapshot) < 200<<10 {
			t.Fatalf("after %d frames the ring holds %d, in %d bytes", len(added), len(kept), len(snapshot))
		}
		if diff := cmp.Diff(added[len(added)-len(kept):], kept, cmp.Comparer(bytes.Equal)); diff != "" {
			t.Fatal(diff)
		}
	}
}

func TestAFullRingAllocatesNothing(t *testing.T) {
	var ring Ring
	frames := []ports.Frame{{Data: make([]byte, 60)}, {Data: make([]byte, 1<<16)}}
	// AllocsPerRun first runs it once, unmeasured.
	if n := testing.AllocsPerRun(5, func() {
		for range 2 * segments {
			ring.Add(Origin{Time: time.Now()}, frames)
		}
	}); n > 0 {
		t.Errorf("%v allocations", n)
	}
}

func BenchmarkAdd(b *testing.B) {
	var ring Ring
	frames := []ports.Frame{{Data: make([]byte, 60)}}
	for b.Loop() {
		ring.Add(Origin{Time: time.Now()}, frames)
	}
}
