package mrd_test

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/snoopd/snoopd/pkg/mrd"
	"github.com/snoopd/snoopd/pkg/wire"
)

const (
	ms  = time.Millisecond
	sec = time.Second
)

// event is an action of the engine, in the words that scenarios use.
type event struct {
	at   time.Duration
	text string
}

// world runs an engine on a fake clock and logs what it does.
type world struct {
	*mrd.Engine
	t      *testing.T
	family wire.Family
	start  time.Time
	now    time.Time
	log    []event
}

func newWorld(t *testing.T, f wire.Family, cfg mrd.Config, seed uint64) *world {
	t.Helper()
	start := time.Unix(1e9, 0)
	return &world{Engine: mrd.New(f, cfg, rand.New(rand.NewPCG(seed, 0))), t: t, family: f, start: start, now: start}
}

// runTo advances from deadline to deadline.
func (w *world) runTo(elapsed time.Duration) {
	end := w.start.Add(elapsed)
	w.collect()
	for deadline, ok := w.Deadline(); ok && !deadline.After(end); deadline, ok = w.Deadline() {
		if deadline.After(w.now) {
			w.now = deadline
		}
		before := len(w.log)
		w.Advance(w.now)
		if w.collect(); len(w.log) == before {
			w.t.Fatalf("nothing happened at the deadline %v", deadline.Sub(w.start))
		}
	}
	w.now = end
}

func (w *world) collect() {
	note := func(format string, args ...any) {
		w.log = append(w.log, event{w.now.Sub(w.start), fmt.Sprintf(format, args...)})
	}
	actions := w.Flush()
	for _, s := range actions.Sends {
		// Going through a frame shows that the message can be sent as it is.
		var m wire.Message
		frame, err := s.Message.Append(nil)
		if err = cmp.Or(err, m.Parse(frame)); err != nil || m.Family != w.family {
			w.t.Fatalf("sent %+v: %v", s, err)
		}
		if m.Type == wire.Advertisement {
			note("%d: advertisement %v %v %d", s.Port, m.AdvertisementInterval, m.QueryInterval, m.Robustness)
		} else {
			note("%d: %v", s.Port, m.Type)
		}
	}
	for _, c := range actions.Changes {
		note("%d: r%d %s", c.Port, c.Address.As16()[15], map[bool]string{true: "alive", false: "gone"}[c.Alive])
	}
	for _, n := range actions.Mismatches {
		note("%d: r%d mismatch", n.Port, n.Address.As16()[15])
	}
}

// times returns when the event with that text happened.
func (w *world) times(text string) []time.Duration {
	var times []time.Duration
	for _, e := range w.log {
		if e.text == text {
			times = append(times, e.at)
		}
	}
	return times
}

func (w *world) router(n byte) netip.Addr {
	if w.family == wire.IPv4 {
		return netip.AddrFrom4([4]byte{192, 0, 2, n})
	}
	return netip.AddrFrom16([16]byte{0: 0xfe, 1: 0x80, 15: n})
}

// receive passes m through a frame, which gives it its default destination.
func (w *world) receive(port uint32, m wire.Message) error {
	m.Family = w.family
	frame, err := m.Append(nil)
	if err = cmp.Or(err, m.Parse(frame)); err != nil {
		w.t.Fatal(err)
	}
	return w.Receive(w.now, port, &m)
}

// A step does something to a world, or checks it.
type step func(*world)

func hear(port uint32, router byte, m wire.Message, want error) step {
	return func(w *world) {
		m.Source = w.router(router)
		if err := w.receive(port, m); !errors.Is(err, want) {
			w.t.Fatalf("%v from r%d: error is %v, want %v", m.Type, router, err, want)
		}
	}
}

func advertisement(port uint32, router byte, interval time.Duration) step {
	return hear(port, router, wire.Message{Type: wire.Advertisement, AdvertisementInterval: interval}, nil)
}

func variables(port uint32, router byte, queryInterval time.Duration, robustness int) step {
	m := wire.Message{Type: wire.Advertisement, AdvertisementInterval: 20 * sec, QueryInterval: queryInterval, Robustness: robustness}
	return hear(port, router, m, nil)
}

func solicitation(port uint32) step {
	return hear(port, 99, wire.Message{Type: wire.Solicitation}, nil)
}

func termination(port uint32, router byte) step {
	return hear(port, router, wire.Message{Type: wire.Termination}, nil)
}

func addPort(port uint32) step    { return func(w *world) { w.AddPort(w.now, port) } }
func removePort(port uint32) step { return func(w *world) { w.RemovePort(port) } }

func advertising(on bool) step    { return func(w *world) { w.SetAdvertising(w.now, on) } }
func configure(c mrd.Config) step { return func(w *world) { w.Configure(w.now, c) } }

func hasNeighbor(port uint32, want bool) step {
	return func(w *world) {
		if w.HasNeighbor(port) != want {
			w.t.Fatalf("at %v: HasNeighbor(%d) is not %t", w.now.Sub(w.start), port, want)
		}
	}
}

// until runs to a time, by which exactly these events must have happened since
// the last such step, in any order.
func until(elapsed time.Duration, want ...string) step {
	return func(w *world) {
		w.runTo(elapsed)
		var got []string
		for _, e := range w.log {
			got = append(got, e.text)
		}
		slices.Sort(got)
		if !slices.Equal(got, slices.Sorted(slices.Values(want))) {
			w.t.Fatalf("until %v:\n got %v\nwant %q", elapsed, w.log, want)
		}
		w.log = nil
	}
}

// exactly is until for events that must not come a moment sooner.
func exactly(elapsed time.Duration, want ...string) step {
	return func(w *world) {
		until(elapsed - 1)(w)
		until(elapsed, want...)(w)
	}
}

func thrice(text string) []string { return []string{text, text, text} }

type scenario struct {
	name  string
	cfg   mrd.Config
	steps []step
}

// everyWorld runs a test in both families with many seeds. Ports 1 and 2 have
// been added and have finished soliciting when its time begins.
func everyWorld(t *testing.T, cfg mrd.Config, test func(*world)) {
	t.Helper()
	for _, f := range []wire.Family{wire.IPv4, wire.IPv6} {
		t.Run(f.String(), func(t *testing.T) {
			for seed := range uint64(50) {
				w := newWorld(t, f, cfg, seed)
				w.AddPort(w.now, 1)
				w.AddPort(w.now, 2)
				w.runTo(time.Minute)
				w.start, w.log = w.now, nil
				test(w)
			}
		})
	}
}

// runScenarios ends each one with an hour of silence and no timer left.
func runScenarios(t *testing.T, scenarios []scenario) {
	t.Helper()
	for _, s := range scenarios {
		t.Run(s.name, func(t *testing.T) {
			everyWorld(t, s.cfg, func(w *world) {
				for _, step := range s.steps {
					step(w)
				}
				until(w.now.Sub(w.start) + time.Hour)(w)
				if deadline, ok := w.Deadline(); ok {
					w.t.Fatalf("a timer is left for %v", deadline)
				}
			})
		})
	}
}
