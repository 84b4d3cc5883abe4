package metrics

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"iter"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/control"
	"github.com/snoopd/snoopd/internal/traffic"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

var update = flag.Bool("update", false, "rewrite the golden file")

// fake is a daemon with one bridge. A scrape that walked its memberships would panic.
type fake struct {
	control.Daemon
	view.Engine
	ports   []snoop.PortState
	traffic []bpf.Traffic
	ping    error
}

func (f *fake) Inspect(_ context.Context, inspect func([]view.Bridge)) error {
	inspect([]view.Bridge{{
		Name: "br0", Engine: f,
		PortName:  func(id snoop.PortID) string { return [...]string{1: "br0", "wan", "a\"\\\n\xff"}[id] },
		PortVLANs: func() []view.PortVLAN { return []view.PortVLAN{{Port: 2}, {Port: 3}} },
		Counts:    []view.Count{{Port: 1, Name: "lease_lapses", Value: 2}, {Port: 1, Name: "entries_restored", Value: 3}, {Port: 2, Name: "drop_rate_limit", Value: 4}, {Port: 1, Name: "log_lines_dropped", Value: 6}},
	}})
	return nil
}

func (*fake) OnLoop(_ context.Context, piece func(time.Time) bool) error {
	for piece(time.Time{}) {
		continue
	}
	return nil
}

func (f *fake) Ports() iter.Seq[snoop.PortState] { return slices.Values(f.ports) }
func (f *fake) Traffic() ([]bpf.Traffic, error)  { return f.traffic, nil }
func (*fake) SetCounting(bool) error             { return nil }

func (*fake) Queriers() iter.Seq[snoop.Querier] {
	return slices.Values([]snoop.Querier{{Port: 2}, {Family: wire.IPv6, Self: true}})
}

func (*fake) Counts() iter.Seq[snoop.Count] {
	counts := []snoop.Count{{Port: 2, Family: wire.IPv6, Counter: snoop.RxQuery, Value: 1 << 40}}
	for _, c := range []snoop.Counter{snoop.RxQuery, snoop.TxRelayed, snoop.DropMaxGroups, snoop.ToleratedNoSource, snoop.PolicyFastLeave, snoop.LimitSources} {
		counts = append(counts, snoop.Count{Port: 2, Counter: c, Value: 1})
	}
	return slices.Values(counts)
}

func flow(n int) bpf.Traffic {
	group := netip.AddrFrom4([4]byte{239, byte(n >> 16), byte(n >> 8), byte(n)})
	return bpf.Traffic{Key: bpf.Key{Port: 2, Group: group}, Packets: uint64(n), Bytes: 100 * uint64(n)}
}

func (f *fake) get(t *testing.T, path string) (status int, body string) {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	source := Source{Daemon: f, Ping: func(context.Context) error { return f.ping }, Meter: traffic.NewMeter(f), Version: "1.0", Commit: "abc"}
	source.LogLinesDropped = func() uint64 { return 6 }
	var running sync.WaitGroup
	running.Go(func() { source.Serve(t.Context(), listener, slog.New(slog.DiscardHandler)) })
	t.Cleanup(running.Wait)

	response, err := http.Get("http://" + listener.Addr().String() + path)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	if err != nil {
		t.Fatal(err)
	}
	return response.StatusCode, string(data)
}

func promtool(t *testing.T, input string, args ...string) {
	t.Helper()
	if _, err := exec.LookPath("promtool"); err != nil {
		t.Skip("promtool is not installed")
	}
	cmd := exec.Command("promtool", args...)
	cmd.Stdin = strings.NewReader(input)
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("promtool %v: %v\n%s", args, err, output)
	}
}

const goldenPage = "testdata/metrics.txt"

func TestThePageMatchesItsGoldenFileAndPassesPromtool(t *testing.T) {
	f := &fake{traffic: []bpf.Traffic{flow(1), {Key: bpf.Key{Port: 99}}}, ports: []snoop.PortState{
		{Port: 2, Pruning: true, Router: true, Groups: 2, AtLimit: true}, {Port: 2, Family: wire.IPv6},
		{Port: 3, Pruning: true, Overloaded: true, Groups: 5},
	}}
	_, page := f.get(t, "/metrics")
	if *update {
		if err := os.WriteFile(goldenPage, []byte(page), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	want, err := os.ReadFile(goldenPage)
	if diff := cmp.Diff(string(want), page); err != nil || diff != "" {
		t.Errorf("%v (-want +got)\n%s", err, diff)
	}
	promtool(t, page, "check", "metrics")
}

func TestSeriesAreBoundedAndTheBusiestFlowsStay(t *testing.T) {
	f := &fake{}
	for i := range 10_000 {
		f.traffic = append(f.traffic, flow(i))
	}
	for vlan := range uint16(4000) {
		f.ports = append(f.ports, snoop.PortState{Port: 2, VLAN: vlan})
	}
	_, page := f.get(t, "/metrics")
	for name, total := range map[string]int{"snoopd_pruning": 4000, "snoopd_group_bytes_total": 10_000} {
		omitted := fmt.Sprintf("snoopd_series_omitted{metric=%q} %d\n", name, total-maxSeries)
		if n := strings.Count(page, "\n"+name+"{"); n != maxSeries || !strings.Contains(page, omitted) {
			t.Errorf("%s has %d series, want %d and %s", name, n, maxSeries, omitted)
		}
	}
	if !strings.Contains(page, flow(9999).Group.String()) {
		t.Error("the busiest flow is missing")
	}
}

func TestASilentLoopMakesBothPathsUnavailable(t *testing.T) {
	silent := errors.New("no answer")
	for _, c := range []struct {
		ping   error
		path   string
		status int
	}{{nil, "/healthz", 200}, {nil, "/", 404}, {silent, "/healthz", 503}, {silent, "/metrics", 503}} {
		if status, body := (&fake{ping: c.ping}).get(t, c.path); status != c.status {
			t.Errorf("%+v: got %d %s", c, status, body)
		}
	}
}

func TestTheAlertRulesUseRealMetricsAndPassTheirTests(t *testing.T) {
	const dir = "../../deploy/prometheus/"
	rules, err := os.ReadFile(dir + "alerts.yml")
	if err != nil {
		t.Fatal(err)
	}
	for word := range strings.FieldsFuncSeq(string(rules), func(r rune) bool { return r != '_' && (r < 'a' || r > 'z') }) {
		if strings.HasPrefix(word, "snoopd_") && !slices.ContainsFunc(newCollection().metrics, func(m *metric) bool { return m.name == word }) {
			t.Errorf("there is no metric %s", word)
		}
	}
	promtool(t, "", "test", "rules", dir+"alerts_test.yml")
}

func TestEveryMetricIsDocumented(t *testing.T) {
	docs, err := os.ReadFile("../../docs/monitoring.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, m := range newCollection().metrics {
		if !strings.Contains(string(docs), "`"+m.name+"`") {
			t.Errorf("the docs lack %s", m.name)
		}
	}
}
