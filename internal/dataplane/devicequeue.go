package dataplane

import "sync"

// maxDeviceJobs bounds the threads that wait for the kernel's grace periods side by side.
const maxDeviceJobs = 32

// deviceQueue runs slow jobs off the loop: in order for each device, and side by side for different ones.
type deviceQueue struct {
	mutex sync.Mutex
	last  map[int]chan struct{}
	slots chan struct{}
}

func (q *deviceQueue) run(loop Loop, index int, job func()) {
	q.mutex.Lock()
	defer q.mutex.Unlock()
	if q.last == nil {
		q.last, q.slots = map[int]chan struct{}{}, make(chan struct{}, maxDeviceJobs)
	}
	previous, finished := q.last[index], make(chan struct{})
	q.last[index] = finished
	loop.Go(func() {
		if previous != nil {
			<-previous
		}
		q.slots <- struct{}{}
		job()
		<-q.slots
		q.mutex.Lock()
		defer q.mutex.Unlock()
		close(finished)
		if q.last[index] == finished {
			delete(q.last, index)
		}
	})
}
