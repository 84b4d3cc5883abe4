package snoop

import "time"

// instant is a time in nanoseconds since just before the engine began. It is a
// third the size of a time.Time, and zero can stand for a stopped timer.
type instant int64

const stopped instant = 0

func (t instant) add(d time.Duration) instant { return t + instant(d) }

// due reports whether a timer runs and has run out.
func (t instant) due(now instant) bool { return t != stopped && t <= now }

// earliest returns the first of two timers that runs.
func earliest(a, b instant) instant {
	if a == stopped || (b != stopped && b < a) {
		return b
	}
	return a
}

// A timerOwner has one place in the schedule, however many timers it keeps. When
// woken it handles what is due, which may be nothing, and schedules itself again.
type timerOwner interface {
	place() *slot
	wake()
}

// slot is embedded in a timerOwner: its position in the schedule plus one.
type slot int32

func (s *slot) place() *slot { return s }

type deadline struct {
	at  instant
	who timerOwner
}

// schedule is a binary heap. container/heap would allocate on every push.
type schedule []deadline

// set makes sure that a timerOwner wakes no later than at. An earlier deadline
// stands, so the usual report, which only postpones a timer, costs nothing here.
func (s *schedule) set(who timerOwner, at instant) {
	i := int(*who.place()) - 1
	switch {
	case at == stopped:
		s.cancel(who)
	case i < 0:
		*s = append(*s, deadline{})
		s.sift(len(*s)-1, deadline{at, who})
	case at < (*s)[i].at:
		s.sift(i, deadline{at, who})
	}
}

func (s *schedule) cancel(who timerOwner) {
	i := int(*who.place()) - 1
	if i < 0 {
		return
	}
	*who.place() = 0
	end := len(*s) - 1
	last := (*s)[end]
	(*s)[end] = deadline{}
	*s = (*s)[:end]
	if i < end {
		s.sift(i, last)
	}
}

// sift moves the hole at i to where the deadline belongs, and fills it.
func (s *schedule) sift(i int, a deadline) {
	heap := *s
	fill := func(from int) {
		heap[i] = heap[from]
		*heap[i].who.place() = slot(i + 1)
		i = from
	}
	for i > 0 && a.at < heap[(i-1)/2].at {
		fill((i - 1) / 2)
	}
	for child := 2*i + 1; child < len(heap); child = 2*i + 1 {
		if child+1 < len(heap) && heap[child+1].at < heap[child].at {
			child++
		}
		if heap[child].at >= a.at {
			break
		}
		fill(child)
	}
	heap[i] = a
	*a.who.place() = slot(i + 1)
}
