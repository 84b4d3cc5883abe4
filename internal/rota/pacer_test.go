package rota

import (
	"testing"
	"time"
)

func TestAFewJobsBeginAtOnceAndTheRestInPauses(t *testing.T) {
	var p Pacer
	now, begun := time.Now(), 0
	for i := range 20 {
		p.Add(Job{Begin: func() {
			if begun++; begun != i+1 {
				t.Errorf("job %d began as number %d", i+1, begun)
			}
		}})
	}
	for _, step := range []struct {
		after time.Duration
		pause bool
		want  int
	}{{0, false, 8}, {patience - 1, false, 8}, {0, true, 9}, {0, true, 10}, {patience - 1, false, 10}, {1, false, 11}} {
		now = now.Add(step.after)
		if p.Run(now, step.pause); begun != step.want || !p.Ready() {
			t.Fatalf("after %+v, %d have begun, and ready is %t", step, begun, p.Ready())
		}
	}
}

func TestJobsThatAreUnderWayHoldTheRestBack(t *testing.T) {
	var p Pacer
	begun, ended := 0, 0
	for i := range 20 {
		p.Add(Job{Begin: func() { begun++ }, UnderWay: func() bool { return i >= ended }})
	}
	for _, ended = range []int{0, 3, 20} {
		for range 20 {
			p.Run(time.Now(), true)
		}
		if want := min(ended+atOnce, 20); begun != want || p.Ready() {
			t.Fatalf("with %d ended, %d have begun, want %d; ready is %t", ended, begun, want, p.Ready())
		}
	}
}
