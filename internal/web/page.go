package web

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/snoopd/snoopd/internal/control"
	"github.com/snoopd/snoopd/internal/doctor"
	"github.com/snoopd/snoopd/internal/view"
)

const (
	// brief is how long a request waits for news, before it makes do with what is known.
	brief = 250 * time.Millisecond

	listedBridges  = 15
	listedFindings = 30
	listedNames    = 3
)

// A page is everything on one screen. Its size does not grow with the daemon's tables. page/types.js mirrors it.
type page struct {
	// Daemon is "connecting", "absent", "failing" or "running".
	Daemon  string `json:"daemon"`
	Trouble string `json:"trouble"`

	Served       int           `json:"served"`
	Bridges      []bridgeEntry `json:"bridges"`
	BridgePaging paging        `json:"bridge_paging"`

	// The rest is about one bridge. A part is null until it has been read.
	Status  *summary    `json:"status"`
	Bridge  *grids      `json:"bridge"`
	Checkup *checkup    `json:"checkup"`
	Events  []feedEvent `json:"events"`
}

type bridgeEntry struct {
	Bridge  string `json:"bridge"`
	Mode    string `json:"mode"`
	Pruning bool   `json:"pruning"`
	Groups  int    `json:"groups"`
}

// A summary is a view.Status with its lists cut short.
type summary struct {
	bridgeEntry
	Reason          string        `json:"reason"`
	Incomplete      string        `json:"incomplete"`
	VLANs           int           `json:"vlans"`
	Memberships     int           `json:"memberships"`
	Listeners       int           `json:"listeners"`
	Queriers        []querier     `json:"queriers"`
	QuerierCount    int           `json:"querier_count"`
	RouterPorts     []string      `json:"router_ports"`
	RouterPortCount int           `json:"router_port_count"`
	Traffic         *view.Traffic `json:"traffic"`
}

type querier struct {
	Name    string `json:"name"`
	Port    string `json:"port"`
	Version string `json:"version"`
}

type grids struct {
	Picture grid `json:"picture"`
	Matrix  grid `json:"matrix"`
	// Age is that of the memberships, in seconds.
	Age float64 `json:"age"`
}

type checkup struct {
	Findings []doctor.Finding `json:"findings"`
	More     int              `json:"more"`
	Problems int              `json:"problems"`
	Error    string           `json:"error"`
}

func (s *site) page(ctx context.Context, q *query) (*page, error) {
	w := s.watch()
	overview := w.overview.read(ctx, brief)
	if cause := cmp.Or(context.Cause(w.ctx), overview.err); cause != nil || !overview.exists() {
		return pageWithoutDaemon(cause), nil
	}
	p := &page{Daemon: "running", Served: len(overview.value)}
	if p.Served == 0 {
		return p, nil
	}
	p.listBridges(overview.value, q)
	chosen := indexOf(overview.value, q.bridge)
	if chosen < 0 && q.bridge != "" {
		p.Trouble = notServed(q.bridge).Error()
	}
	s.describe(ctx, w, p, overview.value[max(chosen, 0)], q)
	return p, nil
}

// pageWithoutDaemon says why there is nothing to show. The cause is nil before the first answer.
func pageWithoutDaemon(cause error) *page {
	switch {
	case cause == nil:
		return &page{Daemon: "connecting"}
	case errors.Is(cause, control.ErrNotRunning):
		return &page{Daemon: "absent", Trouble: strings.TrimPrefix(cause.Error(), control.ErrNotRunning.Error()+": ")}
	}
	return &page{Daemon: "failing", Trouble: cause.Error()}
}

func indexOf(bridges []view.Status, name string) int {
	return slices.IndexFunc(bridges, func(b view.Status) bool { return b.Bridge == name })
}

func notServed(bridge string) error { return fmt.Errorf("no bridge named %q is being served", bridge) }

func entryOf(s *view.Status) bridgeEntry { return bridgeEntry{s.Bridge, s.Mode, s.Pruning, s.Groups} }

func (p *page) listBridges(bridges []view.Status, q *query) {
	entries := []bridgeEntry{}
	for i := range bridges {
		if strings.Contains(strings.ToLower(bridges[i].Bridge), q.bridges) {
			entries = append(entries, entryOf(&bridges[i]))
		}
	}
	p.Bridges, p.BridgePaging = pageOf(entries, q.bridgeOffset, listedBridges)
}

// describe fills in the parts about one bridge.
func (s *site) describe(ctx context.Context, w *watch, p *page, status view.Status, q *query) {
	name := status.Bridge
	sample := w.sample.read(ctx, 0)
	w.checkups.of(name).refresh() // so that the two waits overlap
	members, findings := w.tables.of(name).read(ctx, brief), w.checkups.of(name).read(ctx, brief)
	counted := w.counted.Load()

	if i := indexOf(sample.value, name); i >= 0 {
		status = withTraffic(status, &sample.value[i])
	}
	p.Status, p.Events = s.summarize(&status), s.feed.latest(name, s.Names)
	if members.exists() {
		selected := newSelection(&status, members.value, counted.value[name], q)
		p.Bridge = &grids{Picture: selected.picture(), Matrix: selected.matrix(q), Age: time.Since(members.at).Seconds()}
	}
	if findings.err != nil {
		p.Checkup = &checkup{Error: findings.err.Error()}
	} else if findings.exists() {
		listed, all := pageOf(findings.value, 0, listedFindings)
		p.Checkup = &checkup{Findings: append([]doctor.Finding{}, listed...), More: all.Total - len(listed), Problems: doctor.Problems(findings.value)}
	}
	if err := cmp.Or(members.err, counted.err, sample.err); err != nil {
		p.Trouble = "part of this page is missing or out of date: " + err.Error()
	}
}

// withTraffic adds the rates of a sample, which takes its time, to a status that is newer.
func withTraffic(status view.Status, sample *view.Status) view.Status {
	byPort := map[string]view.PortTraffic{}
	for _, p := range sample.Ports {
		byPort[p.Port] = p.PortTraffic
	}
	status.Traffic, status.Ports = sample.Traffic, slices.Clone(status.Ports)
	for i := range status.Ports {
		status.Ports[i].PortTraffic = byPort[status.Ports[i].Port]
	}
	return status
}

func (s *site) summarize(status *view.Status) *summary {
	sum := &summary{
		bridgeEntry: entryOf(status), Reason: status.Reason, Incomplete: status.Incomplete, VLANs: status.VLANs,
		Memberships: status.Memberships, Listeners: status.Listeners, Traffic: status.Traffic,
		Queriers: []querier{}, QuerierCount: len(status.Queriers), RouterPortCount: len(status.RouterPorts),
	}
	sum.RouterPorts, _ = pageOf(status.RouterPorts, 0, listedNames)
	queriers := slices.Clone(status.Queriers)
	view.Queriers.Sort(queriers)
	for _, q := range queriers[:min(len(queriers), listedNames)] {
		name := "snoopd"
		if !q.Self && q.Address != nil {
			name = cmp.Or(s.Names.Host(*q.Address, q.MAC), q.Address.String())
		}
		sum.Queriers = append(sum.Queriers, querier{name, q.Port, q.Version})
	}
	return sum
}
