// Package rota decides which of many bridges has its turn: the one whose deadline
// is next, and a few at a time for work that the others would feel. It holds no clock.
package rota

import (
	"container/heap"
	"time"
)

// A Slot is something's place in a Schedule.
type Slot struct {
	// Work is what is to be done at the deadline.
	Work func()

	at      time.Time
	place   int // its index, plus one: zero while it is not scheduled
	dropped bool
}

// Schedule keeps slots by their deadlines, so that a turn costs nothing for those that are idle.
type Schedule struct{ slots slots }

// Set gives a slot a deadline, or with zero none.
func (s *Schedule) Set(slot *Slot, at time.Time) {
	switch slot.at = at; {
	case slot.dropped:
	case at.IsZero() && slot.place > 0:
		heap.Remove(&s.slots, slot.place-1)
	case slot.place > 0:
		heap.Fix(&s.slots, slot.place-1)
	case !at.IsZero():
		heap.Push(&s.slots, slot)
	}
}

// Hasten makes a slot due, behind those that are so already.
func (s *Schedule) Hasten(slot *Slot, now time.Time) {
	if slot.place == 0 || slot.at.After(now) {
		s.Set(slot, now)
	}
}

// Drop takes a slot out for good.
func (s *Schedule) Drop(slot *Slot) {
	s.Set(slot, time.Time{})
	slot.dropped = true
}

// Next returns the first deadline, unless latest is sooner.
func (s *Schedule) Next(latest time.Time) time.Time {
	if slot := s.Due(latest); slot != nil {
		return slot.at
	}
	return latest
}

// Due returns the slot that has waited longest, or nil.
func (s *Schedule) Due(now time.Time) *Slot {
	if len(s.slots) == 0 || s.slots[0].at.After(now) {
		return nil
	}
	return s.slots[0]
}

// slots is a heap.
type slots []*Slot

func (s *slots) Len() int           { return len(*s) }
func (s *slots) Less(i, j int) bool { return (*s)[i].at.Before((*s)[j].at) }

func (s *slots) Swap(i, j int) {
	all := *s
	all[i], all[j] = all[j], all[i]
	all[i].place, all[j].place = i+1, j+1
}

func (s *slots) Push(item any) {
	slot, _ := item.(*Slot)
	*s = append(*s, slot)
	slot.place = len(*s)
}

func (s *slots) Pop() any {
	last := len(*s) - 1
	slot := (*s)[last]
	slot.place, (*s)[last], *s = 0, nil, (*s)[:last]
	return slot
}
