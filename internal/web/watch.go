package web

import (
	"context"
	"errors"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/snoopd/snoopd/internal/control"
	"github.com/snoopd/snoopd/internal/doctor"
	"github.com/snoopd/snoopd/internal/view"
)

const (
	// idleAfter is how long after the last request the daemon is left alone.
	idleAfter = 4 * time.Second
	// sampleTime is that over which rates are measured.
	sampleTime = time.Second
	sampleRest = 1500 * time.Millisecond
	doctorRest = 5 * time.Second
)

var errIdle = errors.New("no page is open")

// A watch is all that the site asks of one run of the daemon. The first
// request begins it, and it ends when the requests or the daemon do.
type watch struct {
	ctx     context.Context // its cause says why it ended
	started time.Time
	idle    *time.Timer

	overview cache[[]view.Status]
	served   cache[[]doctor.Served]
	sample   cache[[]view.Status]
	tables   caches[string, *table]
	checkups caches[string, []doctor.Finding]
	answers  caches[question, []view.Answer]
	counted  atomic.Pointer[reading[rates]]
}

// A question is one for explain. All who ask about the same state of the page share its answer.
type question struct {
	bridge string
	vlan   uint16
	group  netip.Addr
	asOf   time.Time
}

// watch returns the watch to read from, and keeps it going.
func (s *site) watch() *watch {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if w := s.current; w == nil || w.ctx.Err() != nil && time.Since(w.started) > minRest {
		s.current = s.startWatch()
	}
	s.current.idle.Reset(idleAfter)
	return s.current
}

func (s *site) startWatch() *watch {
	ctx, end := context.WithCancelCause(s.ctx)
	w := &watch{ctx: ctx, started: time.Now()}
	w.counted.Store(&reading[rates]{})
	w.idle = time.AfterFunc(idleAfter, func() {
		s.mutex.Lock()
		defer s.mutex.Unlock()
		if end(errIdle); s.current == w {
			s.current = nil // and with it the tables' memory
		}
	})
	w.connect(&s.Source)
	go w.count(s.Client)
	go func() {
		err := control.Monitor.Call(ctx, s.Client, view.Filter{}, func(event view.Event) error {
			s.feed.add(event)
			return nil
		})
		if ctx.Err() == nil {
			s.feed.add(view.Event{Time: time.Now(), Kind: disconnected})
		}
		end(err)
	}()
	return w
}

// connect tells the caches how to fetch. These, and the two streams, are all the commands that the site ever sends.
func (w *watch) connect(s *Source) {
	w.overview.fetch = func() ([]view.Status, error) {
		return control.Status.Collect(w.ctx, s.Client, control.StatusArgs{})
	}
	// A sample costs the same for one bridge as for all.
	w.sample.pace = pace{rest: sampleRest, waiting: sampleTime}
	w.sample.fetch = func() ([]view.Status, error) {
		return control.Status.Collect(w.ctx, s.Client, control.StatusArgs{Sample: sampleTime})
	}
	w.tables.fetch = func(bridge string) (*table, error) { return fetchTable(w.ctx, s, bridge) }

	w.served.rest, w.checkups.rest = doctorRest/2, doctorRest
	w.served.fetch = func() ([]doctor.Served, error) { return control.Doctor.Collect(w.ctx, s.Client, control.None{}) }
	w.checkups.fetch = func(bridge string) ([]doctor.Finding, error) {
		served := w.served.read(w.ctx, clientTimeout)
		if !served.exists() {
			return nil, errors.Join(errors.New("snoopd has not said what is wrong"), served.err)
		}
		report, err := s.Examine(bridge, doctor.Daemon{Bridges: served.value})
		return report.Findings, err
	}

	var oneAtATime sync.Mutex // each answer scans the kernel's table
	w.answers.fetch = func(q question) ([]view.Answer, error) {
		oneAtATime.Lock()
		defer oneAtATime.Unlock()
		return control.Explain.Collect(w.ctx, s.Client, view.Question{Bridge: q.bridge, VLAN: &q.vlan, Group: q.group})
	}
}

// count follows the rates. The daemon counts packets only while this is connected.
func (w *watch) count(client control.Client) {
	for w.ctx.Err() == nil {
		err := control.Top.Call(w.ctx, client, control.TopArgs{Interval: sampleTime}, func(sample view.Sample) error {
			w.counted.Store(&reading[rates]{value: w.counted.Load().value.next(&sample), at: sample.Time})
			return nil
		})
		w.counted.Store(&reading[rates]{err: err})
		select {
		case <-w.ctx.Done():
		case <-time.After(idleAfter):
		}
	}
}
