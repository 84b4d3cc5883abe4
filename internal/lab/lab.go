// Package lab builds networks of real Linux bridges and hosts in private,
// anonymous network namespaces, for the demo, the tests and the benchmarks.
// The namespaces have no name and no link to the outside, so they vanish with
// the process, however it ends.
//
//	sw := l.Switch()
//	tv, phone, source := sw.Host("lan1"), sw.Host("lan2"), sw.Host("wan")
//	tv.Join(group)
//	counts := source.Measure(lab.Flow{Group: group}, 10, tv, phone)
//
// A scenario has no use for a half-built network, so a step that fails ends
// it through the function given to New, and methods return no errors. Call
// them from the goroutine that runs the scenario.
package lab

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// A Lab owns namespaces and everything in them.
type Lab struct {
	fail     func(error)
	stations atomic.Uint32
	streams  atomic.Uint32
	barrier  barrier
	// lagging counts the readers that are far behind.
	lagging atomic.Int32

	mu       sync.Mutex
	cleanups []func()
}

// New returns an empty Lab. It calls fail, which must not return, when a step fails.
func New(fail func(error)) *Lab {
	return &Lab{fail: fail}
}

type abort struct{ error }

// Run runs a scenario in a new Lab and closes it. It returns the error of the
// step that failed, or else the scenario's own.
func Run(scenario func(*Lab) error) (err error) {
	l := New(func(err error) { panic(abort{err}) })
	defer l.Close()
	defer func() {
		switch r := recover().(type) {
		case nil:
		case abort:
			err = r.error
		default:
			panic(r)
		}
	}()
	return scenario(l)
}

// Close stops all processes and traffic, and releases the namespaces.
func (l *Lab) Close() {
	l.mu.Lock()
	cleanups := l.cleanups
	l.cleanups = nil
	l.mu.Unlock()
	for _, cleanup := range slices.Backward(cleanups) {
		cleanup()
	}
}

// Check ends the scenario if err is not nil. The format says what was tried.
func (l *Lab) Check(err error, format string, args ...any) {
	if err != nil {
		l.fail(fmt.Errorf("%s: %w", fmt.Sprintf(format, args...), err))
	}
}

func (l *Lab) onClose(cleanup func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cleanups = append(l.cleanups, cleanup)
}

// await waits for the kernel to finish work that it does in the background.
func (l *Lab) await(what string, done func() bool) {
	const patience = time.Minute
	for start := time.Now(); !done(); time.Sleep(time.Millisecond + time.Since(start)/8) {
		if time.Since(start) > patience {
			l.fail(fmt.Errorf("wait for %s: gave up after %v", what, patience))
		}
	}
}

// every calls step now and then periodically, until the returned function is
// called or the Lab is closed.
func (l *Lab) every(period time.Duration, step func()) (stop func()) {
	step()
	quit := make(chan struct{})
	var running sync.WaitGroup
	running.Go(func() {
		ticker := time.NewTicker(period)
		defer ticker.Stop()
		for {
			select {
			case <-quit:
				return
			case <-ticker.C:
				step()
			}
		}
	})
	stop = sync.OnceFunc(func() {
		close(quit)
		running.Wait()
	})
	l.onClose(stop)
	return stop
}
