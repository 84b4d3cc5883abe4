package web

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"net/url"
	"sync"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/control"
	"github.com/snoopd/snoopd/internal/doctor"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/wire"
)

// A fakeDaemon answers on a real control socket, and counts what it is asked.
// Its bridges are br0, br1 and so on. Only br0 has more ports than its router's.
// The nth membership is of the nth group, on the ports in turn.
type fakeDaemon struct {
	bridges, ports, memberships int
	mode                        string
	flows                       []view.Flow
	// hung keeps it from answering.
	hung sync.RWMutex

	mutex   sync.Mutex
	calls   map[string]int
	running int
}

func nthGroup(n int) netip.Addr {
	return netip.AddrFrom4([4]byte{239, byte(n >> 16), byte(n >> 8), byte(n)})
}

func (d *fakeDaemon) placeOf(bridge string, n int) view.Place {
	return view.Place{Bridge: bridge, VLAN: uint16(1 + n%2), Port: fmt.Sprint("lan", n%d.ports)}
}

func answer[Args, Row any](d *fakeDaemon, s *control.Server, c control.Command[Args, Row], rows func(context.Context, Args, func(Row))) {
	note := func(calls, running int) {
		d.mutex.Lock()
		defer d.mutex.Unlock()
		d.calls[c.Name] += calls
		d.running += running
	}
	control.Handle(s, c, func(ctx context.Context, args Args, send func(Row) error) error {
		note(1, 1)
		defer note(0, -1)
		d.hung.RLock()
		d.hung.RUnlock() //nolint:staticcheck // it only waits
		rows(ctx, args, func(row Row) { _ = send(row) })
		return nil
	})
}

func (d *fakeDaemon) work() (calls map[string]int, running int) {
	d.mutex.Lock()
	defer d.mutex.Unlock()
	return maps.Clone(d.calls), d.running
}

func (d *fakeDaemon) start(tb testing.TB, runDir string) (stop func()) {
	ctx, cancel := context.WithCancel(tb.Context())
	s, err := control.Listen(ctx, runDir)
	if err != nil {
		tb.Fatal(err)
	}
	d.calls = map[string]int{}
	d.answerTables(s)
	answer(d, s, control.Doctor, func(context.Context, control.None, func(doctor.Served)) {})
	answer(d, s, control.Explain, func(_ context.Context, q view.Question, send func(view.Answer)) {
		send(view.Answer{Place: d.placeOf(q.Bridge, 0), Forward: true, Reason: "because of " + q.Group.String()})
	})
	answer(d, s, control.Top, func(ctx context.Context, _ control.TopArgs, send func(view.Sample)) {
		send(view.NewSample(time.Now(), d.flows, 0))
		<-ctx.Done()
	})
	answer(d, s, control.Monitor, func(ctx context.Context, _ view.Filter, send func(view.Event)) {
		send(view.Event{Kind: view.Watching})
		<-ctx.Done()
	})
	var serving sync.WaitGroup
	serving.Go(func() { s.Serve(ctx) })
	stop = func() {
		cancel()
		serving.Wait()
	}
	tb.Cleanup(stop)
	return stop
}

func (d *fakeDaemon) answerTables(s *control.Server) {
	answer(d, s, control.Status, func(_ context.Context, args control.StatusArgs, send func(view.Status)) {
		for b := range d.bridges {
			status := view.Status{Bridge: fmt.Sprint("br", b), Mode: d.mode, Memberships: d.memberships}
			for p := 0; b == 0 && p < d.ports-1; p++ {
				status.Ports = append(status.Ports, view.PortStatus{Port: fmt.Sprint("lan", p), Status: "pruned"})
			}
			status.Ports = append(status.Ports, view.PortStatus{Port: fmt.Sprint("lan", d.ports-1), Status: "router"})
			if args.Bridge == "" || args.Bridge == status.Bridge {
				send(status)
			}
		}
	})
	answer(d, s, control.Show(view.MDB), d.sendMemberships)
	answer(d, s, control.Show(view.Hosts), d.sendHosts)
}

func (d *fakeDaemon) sendMemberships(_ context.Context, f view.Filter, send func(view.Membership)) {
	for n := d.memberships - 1; n >= 0; n-- {
		send(view.Membership{Place: d.placeOf(f.Bridge, n), Group: nthGroup(n)})
	}
}

func (d *fakeDaemon) sendHosts(_ context.Context, f view.Filter, send func(view.Host)) {
	for n := range d.memberships {
		high, low := byte(n%d.ports>>8), byte(n%d.ports)
		send(view.Host{
			Place: d.placeOf(f.Bridge, n), Group: nthGroup(n),
			Address: new(netip.AddrFrom4([4]byte{10, 0, high, low})), MAC: wire.MAC{2, 0, 0, 0, high, low}.String(),
		})
	}
}

// table does without the socket, whose JSON is very slow under the race detector.
func (d *fakeDaemon) table(ctx context.Context) *table {
	t := newTable(nil)
	d.sendMemberships(ctx, view.Filter{}, func(row view.Membership) { _ = t.addMembership(row) })
	d.sendHosts(ctx, view.Filter{}, func(row view.Host) { _ = t.addListener(row) })
	t.finish()
	return t
}

func siteAt(tb testing.TB, runDir string) *site {
	return newSite(tb.Context(), Source{
		Client:  control.Client{RunDir: runDir, Patience: labtest.Patience},
		Examine: func(string, doctor.Daemon) (doctor.Report, error) { return doctor.Report{}, nil },
	})
}

// serve starts the daemon, and returns a site in front of it.
func (d *fakeDaemon) serve(tb testing.TB) *site {
	runDir := tb.TempDir()
	d.start(tb, runDir)
	return siteAt(tb, runDir)
}

func mustParse(tb testing.TB, rawQuery string) *query {
	values, _ := url.ParseQuery(rawQuery)
	q, err := parseQuery(values)
	if err != nil {
		tb.Fatal(err)
	}
	return q
}

// awaitPage asks until a page is as wanted.
func awaitPage(tb testing.TB, s *site, rawQuery string, wanted func(*page) bool) (p *page) {
	tb.Helper()
	labtest.Eventually(tb, 3*labtest.Patience, func() (err error) {
		if p, err = s.page(tb.Context(), mustParse(tb, rawQuery)); err == nil && !wanted(p) {
			err = fmt.Errorf("the page is %+v", p)
		}
		return err
	})
	return p
}

func isComplete(p *page) bool { return p.Bridge != nil && p.Checkup != nil }
