package test

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/wire"
)

func TestAPortThatDoesNotForwardIsLeftOut(t *testing.T) {
	t.Parallel()
	for name, state := range map[string]uint64{"listening": lab.Listening, "learning": lab.Listening + 1} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			s.Set(lab.ForwardDelay, 0) // even without STP, its timer would move the port on
			blocked, tv, router := s.host("lan1"), s.host("lan2"), s.query(s.host("wan"))
			d := s.start(briskAnswers, `reports = "flood"`)
			s.await(s.source, unjoined, router)
			s.SetPort("lan1", lab.State, state)
			d.awaitPortState("lan1", name)
			s.awaitBarrier(tv, 3, router)

			since := time.Now()
			s.report(blocked, 1)
			for _, family := range siteFamilies {
				blocked.Send(wire.Message{Type: wire.Query, Family: family, MaxResponse: time.Second})
				for _, h := range []*lab.Host{blocked, router} {
					h.Send(wire.Message{Type: wire.Advertisement, Family: family, AdvertisementInterval: 20 * time.Second})
				}
			}
			s.awaitBarrier(tv, 2, router)
			s.hears(tv, frameKind{"Advertisement", func(f lab.Frame) bool { return f.Type == wire.Advertisement }})
			s.heardNo(blocked, controlFrames.since(since))

			for _, h := range []*lab.Host{tv, router} {
				s.heardNo(h, controlFrames.from(blocked.MAC).since(since))
			}
			s.greeted(blocked, func() { s.SetPort("lan1", lab.State, lab.Forwarding) })
			s.await(s.source, 1, router)
		})
	}
}

// awaitBarrier has a host report a new group, and waits until the router has heard of it.
func (s site) awaitBarrier(h *lab.Host, group uint16, router *lab.Host) {
	s.t.Helper()
	s.report(h, group)
	s.hears(router, reportsFor(group))
	s.await(s.source, group, h, router)
}

// runSTP turns the kernel's STP on, with the shortest timers that it takes.
func runSTP(b *lab.Bridge) {
	b.Set(lab.ForwardDelay, 200)
	b.Set(lab.HelloTime, 100)
	b.Set(lab.MaxAge, 600)
	b.Set(lab.STP, 1)
}

func TestATopologyChangeBringsNewQueries(t *testing.T) {
	s := newSite(t)
	tv, neighbour := s.host("lan1"), s.host("lan2")
	runSTP(s.Bridge)
	s.start(briskAnswers, "startup_query_count = 1")
	s.await(s.source, unjoined)

	// A Topology Change Notification (IEEE 802.1D section 9.3.2).
	notification := slices.Concat([]byte{0x01, 0x80, 0xc2, 0, 0, 0}, neighbour.MAC[:], []byte{0, 7, 0x42, 0x42, 3, 0, 0, 0, 0x80}, make([]byte, 39))
	changed := time.Now()
	neighbour.Inject(notification)
	for _, query := range s.hears(tv, generalQueries.since(changed)) {
		if took := query.Time.Sub(changed); took > labtest.Scale(3*time.Second) {
			t.Errorf("the %v query took %v", query.Family, took)
		}
	}
	s.await(s.source, unjoined)

	// A second change only prolongs the kernel's signal.
	changed = time.Now()
	neighbour.Inject(notification)
	s.hears(tv, generalQueries.since(changed))
}

// A ring is three bridges with STP, each with a daemon and a host. The first is
// the root and has the lowest addresses, and the link between the others is blocked.
type ring struct {
	site
	bridges [3]*lab.Bridge
	daemons [3]*daemon
}

func newRing(t *testing.T, addresses bool, lines ...string) *ring {
	t.Parallel()
	l := labtest.New(t)
	r := &ring{bridges: [3]*lab.Bridge{l.Switch(), l.Switch(), l.Switch()}}
	r.site = site{networkOn(t, wire.IPv4, r.bridges[0])}
	for i, b := range r.bridges {
		r.watch(b.Host(fmt.Sprint("lan", i)))
		if addresses {
			b.Self()
		} else {
			b.DisableIPv6(b.Name)
		}
		runSTP(b)
	}
	for i, b := range r.bridges {
		r.daemons[i] = newDaemon(t, b.Namespace, r.config(lines...))
		r.daemons[i].start()
	}
	for i, b := range r.bridges {
		b.Connect("next", r.bridges[(i+1)%3], "previous")
	}
	return r
}

// awaitQuerier waits until all hosts have had the last few periodic queries from the same one of these bridges.
func (r *ring) awaitQuerier(candidates ...int) {
	r.t.Helper()
	since := time.Now()
	for _, family := range siteFamilies {
		r.eventually(func() (err error) {
			for _, i := range candidates {
				if err = r.queriedBy(r.bridges[i], family, since); err == nil {
					break
				}
			}
			return err
		})
	}
}

// awaitSteadyTopology waits until the root has stopped signalling a topology change.
func (r *ring) awaitSteadyTopology() {
	r.t.Helper()
	r.eventually(func() error {
		return r.bridges[0].Do(func() error {
			root, err := ports.Lookup(r.Name)
			if err == nil && root.TopologyChange {
				return errors.New("STP still signals a topology change")
			}
			return err
		})
	})
}

func (r *ring) queriedBy(b *lab.Bridge, family wire.Family, since time.Time) error {
	const rounds = 3
	mac := wire.MAC(b.Link(r.Name).Attrs().HardwareAddr)
	for _, h := range r.hosts {
		queries := h.Tap().Frames(func(f lab.Frame) bool { return f.Family == family && generalQueries.since(since).match(f) })
		if len(queries) < rounds {
			return fmt.Errorf("%s has had %d %v queries", h, len(queries), family)
		}
		for _, query := range queries[len(queries)-rounds:] {
			if query.SourceMAC != mac {
				return fmt.Errorf("%s had a query from %v at %v, not at %v", h, query.Source, query.SourceMAC, mac)
			}
		}
	}
	return nil
}

func TestARingAgreesOnAQuerierMakesNoLoopAndHeals(t *testing.T) {
	t.Parallel()
	for _, addresses := range []bool{true, false} {
		t.Run(fmt.Sprint("addresses=", addresses), func(t *testing.T) {
			r := newRing(t, addresses, briskAnswers, `query_interval = "2s"`, `startup_query_count = 1`)
			first, second, third := r.hosts[0], r.hosts[1], r.hosts[2]
			r.join(third, 1)
			r.await(r.source, 1, third)
			// Stand-ins give way to one that they hear first, so the order in which STP opens the ports decides.
			r.awaitQuerier(0, 1, 2)

			// An Advertisement goes to all ports, so a loop would show as a second copy.
			advertisements := frameKind{"Advertisement", func(f lab.Frame) bool { return f.Type == wire.Advertisement }}
			for _, family := range siteFamilies {
				first.Send(wire.Message{Type: wire.Advertisement, Family: family, AdvertisementInterval: 180 * time.Second})
			}
			r.hears(second, advertisements)
			r.hears(third, advertisements)
			r.report(second, 2)
			r.hears(first, reportsFor(2))
			r.await(third, 2, first, second)

			r.bridges[0].Delete("previous")
			r.await(r.source, 1, first, third)
			r.await(second, 1, first, third)
			r.await(r.source, unjoined, first)
			for h, kind := range map[*lab.Host]frameKind{first: reportsFor(2).from(second.MAC), second: advertisements, third: advertisements} {
				if copies := len(h.Tap().Frames(kind.match)); copies != len(siteFamilies) {
					t.Errorf("%s got %d copies of one %s in each family", h, copies, kind.name)
				}
			}
			r.heardNo(first, advertisements)
		})
	}
}

func TestTheNextLowestAddressTakesOverFromADeadQuerier(t *testing.T) {
	r := newRing(t, true, `querier = "always"`, briskAnswers, `query_interval = "2s"`, `startup_query_count = 1`)
	r.join(r.hosts[2], 1)
	r.await(r.hosts[1], 1, r.hosts[2])
	r.awaitQuerier(0)
	// A port that is being learned again when its daemon dies stays flooded.
	r.awaitSteadyTopology()
	r.await(r.hosts[1], 1, r.hosts[2])

	r.daemons[0].kill()
	r.awaitQuerier(1)
	r.await(r.hosts[1], 1, r.hosts[2])
}
