// Package monitor hands the engines' events from the daemon's loop to readers
// that may be slow. The loop only appends to bounded queues.
package monitor

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
)

// backlog is how many events may wait for one reader.
const backlog = 4096

// Hub is ready for use as it is.
type Hub struct {
	watched atomic.Bool

	mutex   sync.Mutex // never held while a reader is served
	readers []*reader
	// previous has each bridge as it was last seen, to name a port that has just left.
	previous map[string]*ports.Bridge
}

type reader struct {
	filter view.Filter
	wake   chan struct{}
	queue  []happening
	// lost counts what came after the queue was full.
	lost uint64
}

type happening struct {
	bridge *view.Bridge
	event  snoop.Event
}

// Publish offers events to every reader, and never waits for one.
func (h *Hub) Publish(now time.Time, topology *ports.Bridge, events []snoop.Event) {
	if h.watched.Load() {
		h.distribute(now, topology, events)
	}
}

func (h *Hub) distribute(now time.Time, topology *ports.Bridge, events []snoop.Event) {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	if len(h.readers) == 0 {
		return
	}
	previous := h.previous[topology.Name]
	h.previous[topology.Name] = topology
	if len(events) == 0 {
		return
	}
	bridge := &view.Bridge{Name: topology.Name, Now: now, PortName: func(id snoop.PortID) string { return portName(int(id), topology, previous) }}
	for _, r := range h.readers {
		for i := range events {
			switch {
			case !r.wants(bridge, &events[i]):
			case len(r.queue) == backlog:
				r.lost++
			default:
				r.queue = append(r.queue, happening{bridge, events[i]})
			}
		}
		select {
		case r.wake <- struct{}{}:
		default:
		}
	}
}

func (r *reader) wants(bridge *view.Bridge, event *snoop.Event) bool {
	key := bridge.EventKey(event)
	if r.filter.Selects(key) {
		return true
	}
	// A listener that roams concerns the port that it left too.
	key.Place = bridge.Place(event.From, event.VLAN)
	return event.From != 0 && r.filter.Selects(key)
}

func portName(index int, current, previous *ports.Bridge) string {
	if name := current.PortName(index); name != "" || previous == nil {
		return name
	}
	return previous.PortName(index)
}

// Watch sends view.Watching and then each event that passes the filter, until
// send fails or the context ends. Where events were dropped it sends view.Lost.
func (h *Hub) Watch(ctx context.Context, filter view.Filter, send func(view.Event) error) error {
	r := &reader{filter: filter, wake: make(chan struct{}, 1)}
	h.add(r)
	defer h.remove(r)
	err := send(view.Event{Time: time.Now(), Kind: view.Watching})
	for err == nil {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-r.wake:
		}
		queue, lost := h.take(r)
		for i := 0; i < len(queue) && err == nil; i++ {
			err = send(queue[i].bridge.Event(&queue[i].event))
		}
		if lost > 0 && err == nil {
			err = send(view.Event{Time: queue[len(queue)-1].bridge.Now, Kind: view.Lost, Count: lost})
		}
	}
	return err
}

func (h *Hub) take(r *reader) (queue []happening, lost uint64) {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	queue, lost = r.queue, r.lost
	r.queue, r.lost = nil, 0
	return queue, lost
}

func (h *Hub) add(r *reader) {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	if len(h.readers) == 0 {
		h.previous = map[string]*ports.Bridge{}
	}
	h.readers = append(h.readers, r)
	h.watched.Store(true)
}

func (h *Hub) remove(r *reader) {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	if h.readers = slices.DeleteFunc(h.readers, func(other *reader) bool { return other == r }); len(h.readers) == 0 {
		h.previous = nil
		h.watched.Store(false)
	}
}
