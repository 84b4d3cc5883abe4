package daemon

import (
	"container/heap"
	"time"
)

// schedule is a heap of the bridges by their deadlines, so that a turn costs nothing for those that are idle.
type schedule []*bridge

// appointment is a bridge's part in the schedule.
type appointment struct {
	at time.Time
	// place is its index, plus one: zero while it is not scheduled.
	place   int
	dropped bool
}

// set gives a bridge a deadline, or with zero none.
func (s *schedule) set(b *bridge, at time.Time) {
	switch b.at = at; {
	case b.dropped:
	case at.IsZero() && b.place > 0:
		heap.Remove(s, b.place-1)
	case b.place > 0:
		heap.Fix(s, b.place-1)
	case !at.IsZero():
		heap.Push(s, b)
	}
}

// hasten makes a bridge due, behind those that are so already.
func (s *schedule) hasten(b *bridge) {
	if now := time.Now(); b.place == 0 || b.at.After(now) {
		s.set(b, now)
	}
}

// drop is for good, though answers from the kernel may still come for the bridge.
func (s *schedule) drop(b *bridge) {
	s.set(b, time.Time{})
	b.dropped = true
}

// next returns the first deadline, unless latest is sooner.
func (s *schedule) next(latest time.Time) time.Time {
	if b := s.due(latest); b != nil {
		return b.at
	}
	return latest
}

// due returns the bridge that has waited longest, or nil.
func (s *schedule) due(now time.Time) *bridge {
	if len(*s) == 0 || (*s)[0].at.After(now) {
		return nil
	}
	return (*s)[0]
}

func (s *schedule) Len() int           { return len(*s) }
func (s *schedule) Less(i, j int) bool { return (*s)[i].at.Before((*s)[j].at) }

func (s *schedule) Swap(i, j int) {
	all := *s
	all[i], all[j] = all[j], all[i]
	all[i].place, all[j].place = i+1, j+1
}

func (s *schedule) Push(item any) {
	b, _ := item.(*bridge)
	*s = append(*s, b)
	b.place = len(*s)
}

func (s *schedule) Pop() any {
	last := len(*s) - 1
	b := (*s)[last]
	b.place, (*s)[last], *s = 0, nil, (*s)[:last]
	return b
}
