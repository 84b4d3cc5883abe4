package mrd

import "container/heap"

// queue is a heap of the ports that have a timer running, earliest first.
type queue []*port

// notQueued is the index of a port outside the queue.
const notQueued = -1

// set moves p to its place for a new deadline, which for never is outside.
func (q *queue) set(p *port, deadline instant) {
	p.deadline = deadline
	switch queued := p.index != notQueued; {
	case queued && deadline == never:
		heap.Remove(q, p.index)
	case queued:
		heap.Fix(q, p.index)
	case deadline != never:
		heap.Push(q, p)
	}
}

func (q *queue) Len() int { return len(*q) }

func (q *queue) Less(i, j int) bool {
	a, b := (*q)[i], (*q)[j]
	return a.deadline < b.deadline || a.deadline == b.deadline && a.id < b.id
}

func (q *queue) Swap(i, j int) {
	ports := *q
	ports[i], ports[j] = ports[j], ports[i]
	ports[i].index, ports[j].index = i, j
}

func (q *queue) Push(x any) {
	if p, ok := x.(*port); ok {
		p.index = len(*q)
		*q = append(*q, p)
	}
}

func (q *queue) Pop() any {
	last := len(*q) - 1
	p := (*q)[last]
	(*q)[last] = nil
	*q = (*q)[:last]
	p.index = notQueued
	return p
}
