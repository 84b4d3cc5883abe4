package daemon

import "sync"

// maxDeviceJobs bounds the threads that wait for the kernel's grace periods side by side.
const maxDeviceJobs = 32

// deviceQueue runs slow jobs off the loop: in order for each device, and side by side for different ones.
type deviceQueue struct {
	mutex sync.Mutex
	last  map[int]chan struct{}
	slots chan struct{}
	jobs  sync.WaitGroup
}

// run tells a job whether another waits behind it, so that a port that comes
// and goes quickly is attached to once.
func (q *deviceQueue) run(index int, job func(superseded bool)) {
	q.mutex.Lock()
	defer q.mutex.Unlock()
	if q.last == nil {
		q.last, q.slots = map[int]chan struct{}{}, make(chan struct{}, maxDeviceJobs)
	}
	previous, finished := q.last[index], make(chan struct{})
	q.last[index] = finished
	q.jobs.Go(func() {
		if previous != nil {
			<-previous
		}
		q.slots <- struct{}{}
		q.mutex.Lock()
		superseded := q.last[index] != finished
		q.mutex.Unlock()
		job(superseded)
		<-q.slots
		q.mutex.Lock()
		defer q.mutex.Unlock()
		close(finished)
		if q.last[index] == finished {
			delete(q.last, index)
		}
	})
}

func (q *deviceQueue) wait() { q.jobs.Wait() }
