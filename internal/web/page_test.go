package web

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/view"
)

func largeSite(tb testing.TB) *site {
	d := &fakeDaemon{bridges: 300, ports: 400, memberships: 100_000}
	d.flows = []view.Flow{
		{Place: d.placeOf("br0", 1234), Group: nthGroup(1234), Bits: 8e6},
		{Place: d.placeOf("br0", 399), Group: nthGroup(1 << 20), Bits: 1e3}, // which nobody has joined
	}
	s, members := d.serve(tb), d.table(tb.Context())
	s.watch().tables.fetch = func(string) (*table, error) { return members, nil }
	return s
}

func TestALargeDaemonIsPagedAndFilteredOnTheServer(t *testing.T) {
	t.Parallel()
	if testing.Short() {
		t.Skip("too slow under emulation")
	}
	s := largeSite(t)
	awaitPage(t, s, "", func(p *page) bool { return isComplete(p) && p.Bridge.Matrix.Rows[0].Bits > 0 })
	for query, want := range map[string]string{
		"":                           "100001 groups from 239.0.4.210, 401 ports from lan399 lan0",
		"offset=20&port_offset=12":   "100001 groups from 239.0.0.18, 401 ports from lan29 lan30",
		"offset=999999":              "100001 groups from 239.1.134.159, 401 ports from lan399 lan0",
		"find=239.1.134.159":         "1 groups from 239.1.134.159, 401 ports from lan399 lan0",
		"find=239.0.1.0/30":          "4 groups from 239.0.1.0, 401 ports from lan399 lan256",
		"find=+10.0.1.77":            "250 groups from 239.0.1.77, 401 ports from lan399 lan333",
		"find=02:00:00:00:01:4D":     "250 groups from 239.0.1.77, 401 ports from lan399 lan333",
		"port=LAN39":                 "2751 groups from 239.16.0.0, 11 ports from lan399 lan39",
		"vlan=2&find=239.0.1.0%2F30": "2 groups from 239.0.1.1, 401 ports from lan399 lan257",
	} {
		p := awaitPage(t, s, query, isComplete)
		m := p.Bridge.Matrix
		got := fmt.Sprintf("%d groups from %v, %d ports from %s %s", m.RowPaging.Total, m.Rows[0].Group, m.PortPaging.Total, m.Ports[0].Name, m.Ports[1].Name)
		if encoded, _ := json.Marshal(p); got != want || len(encoded) > 32<<10 {
			t.Errorf("%q gives %d bytes, with\n%s, want\n%s", query, len(encoded), got, want)
		}
	}

	p := awaitPage(t, s, "bridges=BR1&bridge_offset=15", isComplete)
	if p.Served != 300 || p.BridgePaging.Total != 111 || len(p.Bridges) != listedBridges || p.Bridges[0].Bridge != "br104" {
		t.Errorf("of %d bridges, the list has %+v: %+v", p.Served, p.BridgePaging, p.Bridges)
	}
	picture := p.Bridge.Picture
	r := slices.IndexFunc(picture.Rows, func(r row) bool { return r.Group == nthGroup(1234) })
	c := slices.IndexFunc(picture.Ports, func(p port) bool { return p.Name == "lan34" })
	if r < 0 || c < 0 || picture.Ports[0].Role != "router" || picture.Rows[r].Cells[c] != (cell{"any", 1, 8e6, 0}) {
		t.Errorf("the picture lacks the router or the busiest stream: %+v", picture)
	}
}

func TestManyPagesCostTheDaemonWhatOneDoesAndNoPageCostsNothing(t *testing.T) {
	t.Parallel()
	d := &fakeDaemon{bridges: 1, ports: 2, memberships: 10}
	s := d.serve(t)
	if calls, _ := d.work(); len(calls) > 0 {
		t.Errorf("before the first page, the daemon was asked %v", calls)
	}
	start, q := time.Now(), mustParse(t, "bridge=br0&vlan=1&group=239.0.0.0&port=lan0")
	var tabs sync.WaitGroup
	for range 20 {
		tabs.Go(func() {
			for range 10 {
				_, pageErr := s.page(t.Context(), q)
				if r, err := s.explain(t.Context(), q); pageErr != nil || err != nil || r.Reason != "because of 239.0.0.0" {
					t.Errorf("got %+v, %v, %v", r, pageErr, err)
				}
			}
		})
	}
	tabs.Wait()
	awaitPage(t, s, "", isComplete)
	elapsed := time.Since(start)

	var calls map[string]int
	labtest.Eventually(t, labtest.Patience, func() error {
		var running int
		if calls, running = d.work(); running > 0 || calls["top"] == 0 {
			return fmt.Errorf("the daemon is still busy after %v", calls)
		}
		return nil
	})
	rounds, watches := 1+int(elapsed/minRest), 1+int(elapsed/idleAfter)
	for command, most := range map[string]int{
		"top": watches, "monitor": watches, "doctor": rounds, "show mdb": rounds, "show hosts": rounds, "status": 2 * rounds, "explain": 2*rounds + 1,
	} {
		if calls[command] < 1 || calls[command] > most {
			t.Errorf("200 pages in %v sent %q %d times, want 1 to %d", elapsed, command, calls[command], most)
		}
	}
	labtest.Consistently(t, 2*minRest, func() error {
		if later, _ := d.work(); fmt.Sprint(later) != fmt.Sprint(calls) {
			return fmt.Errorf("without a page, the commands went from %v to %v", calls, later)
		}
		return nil
	})
}

func TestThePageSaysWhenTheDaemonIsAbsentOrHungAndCarriesOn(t *testing.T) {
	t.Parallel()
	runDir, d := t.TempDir(), &fakeDaemon{bridges: 1, ports: 1}
	s := siteAt(t, runDir)
	s.Client.Patience = labtest.Scale(time.Second)
	is := func(state, trouble string) func(*page) bool {
		return func(p *page) bool { return p.Daemon == state && strings.Contains(p.Trouble, trouble) }
	}
	awaitPage(t, s, "", is("absent", runDir))
	stop := d.start(t, runDir)
	awaitPage(t, s, "", func(p *page) bool { return len(p.Events) == 1 })

	d.hung.Lock()
	awaitPage(t, s, "", is("failing", "stopped or hung"))
	d.hung.Unlock()
	awaitPage(t, s, "bridge=gone", is("running", `no bridge named "gone"`))

	stop()
	awaitPage(t, s, "", is("absent", runDir))
	(&fakeDaemon{bridges: 2, ports: 1, mode: view.ModeObserve}).start(t, runDir)
	awaitPage(t, s, "bridge=br1", func(p *page) bool {
		return len(p.Events) == 3 && p.Events[0].Kind == connected && p.Events[1].Kind == disconnected &&
			p.Status.Bridge == "br1" && p.Status.Mode == view.ModeObserve
	})
}

func TestTheFeedHasTheLatestEventsOfOneBridge(t *testing.T) {
	var f feed
	for n := range 3 * keptEvents {
		f.add(view.Event{Kind: "join", Place: view.Place{Bridge: fmt.Sprint("br", n%2), Port: "a: b"}, Group: nthGroup(n)})
	}
	events := f.latest("br0", nil)
	if want := "join " + nthGroup(3*keptEvents-2).String(); len(events) != shownEvents || events[0].Text != want || events[1].ID != events[0].ID-2 {
		t.Errorf("want %d events from %q, got %+v", shownEvents, want, events)
	}
}

func TestABadQueryGetsItsCause(t *testing.T) {
	t.Parallel()
	s := (&fakeDaemon{bridges: 1, ports: 1}).serve(t)
	awaitPage(t, s, "", isComplete)
	for path, want := range map[string]string{
		"page?offset=-1":                                     "offset must be a whole number",
		"page?port_offset=99999999999999999999":              "port_offset must be",
		"page?vlan=4095":                                     "from 0 to 4094",
		"page?find=" + strings.Repeat("x", 1000):             "find is longer than",
		"explain":                                            "name a bridge",
		"explain?group=10.0.0.1":                             "not a multicast address",
		"explain?bridge=br9&vlan=1&group=239.0.0.1&port=a":   `no bridge named "br9"`,
		"explain?bridge=br0&vlan=1&group=239.0.0.1&port=<b>": `no port named "<b>"`,
	} {
		answer := httptest.NewRecorder()
		s.routes().ServeHTTP(answer, httptest.NewRequest(http.MethodGet, "/api/"+path, nil))
		if answer.Code != http.StatusBadRequest || !strings.Contains(answer.Body.String(), want) || !strings.HasPrefix(answer.Header().Get("Content-Type"), "text/plain") {
			t.Errorf("%.60s gets %d %q, want %q", path, answer.Code, answer.Body, want)
		}
	}
}

func TestAStreamLingersWithoutARate(t *testing.T) {
	start, key := time.Now(), groupKey{group: nthGroup(1)}
	r := rates{}.next(&view.Sample{Time: start, Flows: []view.Flow{{Place: view.Place{Bridge: "br0", Port: "lan1"}, Group: key.group, Bits: 8}}})
	if s, kept := r.next(&view.Sample{Time: start.Add(linger / 2)})["br0"][key]; !kept || s.peak != 0 || len(s.byPort) != 0 {
		t.Errorf("a pause leaves %+v, %v", s, kept)
	}
	if later := r.next(&view.Sample{Time: start.Add(linger)}); len(later) != 0 {
		t.Errorf("a long silence leaves %+v", later)
	}
}

func BenchmarkPage(b *testing.B) {
	s := largeSite(b)
	status := awaitPage(b, s, "", isComplete).Status
	w := s.watch()
	overview, members := w.overview.read(b.Context(), 0), w.tables.of(status.Bridge).read(b.Context(), 0)
	if err := errors.Join(overview.err, members.err); err != nil {
		b.Fatal(err)
	}
	for _, query := range []string{"offset=50000", "find=10.0.1.77", "port=lan39"} {
		b.Run(query, func(b *testing.B) {
			for q := mustParse(b, query); b.Loop(); {
				selected := newSelection(&overview.value[0], members.value, nil, q)
				selected.matrix(q)
				selected.picture()
			}
		})
	}
}
