package web

import (
	"context"
	"sync"
	"time"
)

const (
	// restFactor keeps the daemon's work on one question to a tenth of the time, however large the answer.
	restFactor = 9
	// minRest is a little under the page's period, so that a lone page gets news each time.
	minRest = 800 * time.Millisecond
	// forgetAfter is how long a cache keeps an answer that nobody asks for.
	forgetAfter = 10 * time.Second
)

// A cache shares one question to the daemon among all pages. It asks only
// when it is read, never twice at once, and rests in between.
type cache[T any] struct {
	fetch func() (T, error)
	pace

	mutex    sync.Mutex
	latest   reading[T]
	due      time.Time
	fetching chan struct{} // closed at the end of the fetch; nil between fetches
	started  time.Time
	lastWork time.Duration
	lastRead time.Time
}

type pace struct {
	// rest is the least time between a success and the next fetch, if that is more than minRest.
	rest time.Duration
	// waiting is the part of a fetch in which the daemon does no work.
	waiting time.Duration
}

// A reading is the outcome of a fetch. After a failure, value is still the last good one.
type reading[T any] struct {
	value T
	at    time.Time // of the value; zero if there has been none
	err   error
}

func (r reading[T]) exists() bool { return !r.at.IsZero() }

// refresh starts a fetch if one is due. It returns the fetch under way, or nil, and when that began.
func (c *cache[T]) refresh() (done <-chan struct{}, started time.Time) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.lastRead = time.Now(); c.fetching == nil && !c.lastRead.Before(c.due) {
		c.fetching, c.started = make(chan struct{}), c.lastRead
		go c.run()
	}
	return c.fetching, c.started
}

func (c *cache[T]) run() {
	value, err := c.fetch()
	now := time.Now()
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if err != nil {
		c.latest.err, c.due = err, now.Add(minRest)
	} else {
		// One slow answer may be a hiccup of the box, which should not leave the page stale for long.
		work := now.Sub(c.started) - c.waiting
		c.latest, c.due = reading[T]{value: value, at: now}, now.Add(max(minRest, c.rest, restFactor*min(work, c.lastWork)))
		c.lastWork = work
	}
	close(c.fetching)
	c.fetching = nil
}

// read returns the latest reading. It waits for a fetch until that has run for the given time.
func (c *cache[T]) read(ctx context.Context, patience time.Duration) reading[T] {
	if done, started := c.refresh(); done != nil {
		select {
		case <-done:
		case <-ctx.Done():
		case <-time.After(time.Until(started.Add(patience))):
		}
	}
	c.mutex.Lock()
	defer c.mutex.Unlock()
	return c.latest
}

func (c *cache[T]) unused() bool {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	return c.fetching == nil && time.Since(c.lastRead) > forgetAfter && time.Now().After(c.due)
}

// caches holds a cache for each key that is in use.
type caches[K comparable, T any] struct {
	fetch func(K) (T, error)
	pace

	mutex sync.Mutex
	byKey map[K]*cache[T]
}

func (c *caches[K, T]) of(key K) *cache[T] {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.byKey == nil {
		c.byKey = map[K]*cache[T]{}
	}
	for other, entry := range c.byKey {
		if entry.unused() {
			delete(c.byKey, other)
		}
	}
	if c.byKey[key] == nil {
		c.byKey[key] = &cache[T]{fetch: func() (T, error) { return c.fetch(key) }, pace: c.pace, lastRead: time.Now()}
	}
	return c.byKey[key]
}
