package daemon

import (
	"context"
	"errors"
	"testing"
	"time"
)

func TestChoresTakeTurnsAPieceAtATime(t *testing.T) {
	var d Daemon
	var done string
	add := func(ctx context.Context, name string, pieces int) <-chan error {
		c := chore{ctx, func(time.Time) bool {
			done, pieces = done+name, pieces-1
			return pieces > 0
		}, make(chan error, 1)}
		d.chores = append(d.chores, c)
		return c.result
	}
	abandoned, cancel := context.WithCancel(t.Context())
	short, left, long := add(t.Context(), "a", 2), add(abandoned, "b", 9), add(t.Context(), "c", 9)
	for range 3 {
		d.doChore(time.Time{})
	}
	cancel()
	for range 4 {
		d.doChore(time.Time{})
	}
	d.stopping = true
	d.doChore(time.Time{})
	if done != "abcacc" || len(d.chores) > 0 {
		t.Fatalf("did %q, and %d chores are left", done, len(d.chores))
	}
	if a, b, c := <-short, <-left, <-long; a != nil || !errors.Is(b, context.Canceled) || !errors.Is(c, errStopping) {
		t.Errorf("they ended with %v, %v and %v", a, b, c)
	}
}
