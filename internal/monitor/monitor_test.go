package monitor

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
)

var bridge = &ports.Bridge{Index: 1, Name: "br0", Ports: []ports.Port{{Index: 2, Name: "lan1"}, {Index: 3, Name: "lan2"}}}

// watch returns a reader that takes an event only when the test does.
func watch(t *testing.T, h *Hub, filter view.Filter) <-chan view.Event {
	ctx, events := t.Context(), make(chan view.Event)
	go h.Watch(ctx, filter, func(e view.Event) error { //nolint:errcheck // it ends with the context
		select {
		case events <- e:
		case <-ctx.Done():
		}
		return ctx.Err()
	})
	if first := <-events; first.Kind != view.Watching {
		t.Fatalf("the first event is %+v", first)
	}
	return events
}

func TestASlowReaderIsToldWhereItLostEventsAndAFastOneLosesNone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var h Hub
		slow, fast := watch(t, &h, view.Filter{}), watch(t, &h, view.Filter{})
		publish := func(kind snoop.EventKind) {
			h.Publish(time.Now(), bridge, []snoop.Event{{Kind: kind, Port: 2}})
			if e := <-fast; e.Port != "lan1" {
				t.Fatalf("the fast reader got %+v", e)
			}
			synctest.Wait()
		}
		for range 1 + backlog + 10 { // one is on its way
			publish(snoop.Joined)
		}
		for range 1 + backlog {
			if e := <-slow; e.Kind != "join" {
				t.Fatalf("got %+v", e)
			}
		}
		publish(snoop.Left)
		if lost, next := <-slow, <-slow; lost.Kind != view.Lost || lost.Count != 10 || next.Kind != "leave" {
			t.Errorf("got %+v and %+v, want 10 lost and a leave", lost, next)
		}
	})
}

func TestAPortsFilterPassesARoamAwayAndItsLastEvent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var h Hub
		events := watch(t, &h, view.Filter{Port: "lan1"})
		h.Publish(time.Now(), bridge, []snoop.Event{{Kind: snoop.Joined, Port: 3}, {Kind: snoop.Roamed, Port: 3, From: 2}})
		h.Publish(time.Now(), &ports.Bridge{Index: 1, Name: "br0"}, []snoop.Event{{Kind: snoop.RouterLost, Port: 2}})
		if roam, lost := <-events, <-events; roam.From != "lan1" || lost.Kind != "router_lost" {
			t.Errorf("got %+v and %+v", roam, lost)
		}
	})
}

func TestPublishingAllocatesNothingOnceTheLastReaderHasLeft(t *testing.T) {
	var h Hub
	_ = h.Watch(t.Context(), view.Filter{}, func(view.Event) error { return context.Canceled })
	events := []snoop.Event{{Kind: snoop.Joined, Port: 2}}
	if n := testing.AllocsPerRun(10, func() { h.Publish(time.Time{}, bridge, events) }); n != 0 || h.watched.Load() {
		t.Errorf("%v allocations; watched is %v", n, h.watched.Load())
	}
}
