package cli

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"sync"
	"time"

	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/internal/daemon"
	"github.com/snoopd/snoopd/internal/logqueue"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/internal/reconcile"
	"github.com/snoopd/snoopd/internal/systemd"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
)

// service is the running daemon, as signals and the control socket see it.
type service struct {
	daemon   *daemon.Daemon
	file     string // empty if the bridges were named on the command line
	trial    config.Trial
	log      *slog.Logger
	logQueue *logqueue.Queue
	manager  *systemd.Notifier

	reloading sync.Mutex // keeps an older reading of the file from being applied last
}

func (s *service) Inspect(ctx context.Context, f func([]view.Bridge)) error {
	return s.daemon.Inspect(ctx, func(now time.Time, bridges []*reconcile.Bridge) {
		views := make([]view.Bridge, len(bridges))
		for i, b := range bridges {
			views[i] = viewOf(b, now)
			if dropped := s.logQueue.Dropped(); dropped > 0 {
				views[i].Counts = append(views[i].Counts, view.Count{Port: snoop.PortID(b.Plan.Topology().Index), Name: "log_lines_dropped", Value: dropped})
			}
		}
		f(views)
	})
}

func (s *service) OnLoop(ctx context.Context, piece func(now time.Time) (more bool)) error {
	return s.daemon.OnLoop(ctx, piece)
}

func (s *service) Clear(ctx context.Context, bridge string) error {
	return s.daemon.Clear(ctx, bridge)
}

func (s *service) Reload(ctx context.Context) (string, error) {
	s.reloading.Lock()
	defer s.reloading.Unlock()
	s.tell(s.manager.Reloading)
	defer s.tell(s.manager.Ready)
	if err := s.apply(ctx); err != nil {
		s.log.Error("reload failed", "error", err)
		return "", err
	}
	s.log.Info("configuration reloaded", "file", s.file)
	return s.file, nil
}

func (s *service) apply(ctx context.Context) error {
	if s.file == "" && s.trial != config.NoTrial {
		return errors.New("there is no file to reload; to switch snoopd on, stop it and run it without --observe")
	}
	if s.file == "" {
		return errors.New("there is no file to reload: snoopd was started with bridge names, not with --config")
	}
	cfg, err := config.Load(s.file)
	if err != nil {
		return fmt.Errorf("%w (the running configuration stays)", err)
	}
	return s.daemon.Reload(ctx, cfg.With(s.trial))
}

const managerUnreachable = "cannot notify the service manager"

func (s *service) tell(state func() error) {
	if err := state(); err != nil {
		s.log.Warn(managerUnreachable, "error", err)
	}
}

func (s *service) reloadOn(ctx context.Context, signals <-chan os.Signal) {
	for {
		select {
		case <-signals:
			_, _ = s.Reload(ctx) // it logs the outcome
		case <-ctx.Done():
			return
		}
	}
}

// viewOf runs on the loop, so it leaves the work that grows with VLANs for later. What it
// leaves may read only the topology, unless control.EachBridge brings it back to the loop.
func viewOf(b *reconcile.Bridge, now time.Time) view.Bridge {
	var counts []view.Count
	for _, c := range b.Counts() {
		counts = append(counts, view.Count{Port: snoop.PortID(c.Port), Name: c.Name, Value: c.Value})
	}
	topology, failure := b.Plan.Topology(), b.Failure()
	return view.Bridge{
		Name:       topology.Name,
		Engine:     b.Plan.Engine,
		Now:        now,
		PortName:   func(id snoop.PortID) string { return topology.PortName(int(id)) },
		Observing:  b.Plan.LeavesAlone(),
		ChipFacts:  view.ChipFacts{Ports: b.Plan.ChipPorts(), Use: b.Plan.ChipUse(), Refused: b.Plan.RefusedRows()},
		MVRFacts:   view.MVRFacts{Fed: b.Plan.Fed(), Firewalled: b.Plan.Firewalled(), Crowded: b.Plan.Crowded()},
		Config:     b.Plan.Config(),
		PortVLANs:  func() []view.PortVLAN { return portVLANsOf(topology) },
		Counts:     counts,
		RemoteEnds: remoteEndsOf(b.Plan),
		Failure:    failure.Err, FailingSince: failure.Since,
	}
}

func remoteEndsOf(b *plan.Bridge) map[snoop.PortID]view.RemoteEnds {
	byPort, all := map[snoop.PortID]view.RemoteEnds{}, b.Topology().Ports
	for i := range all {
		if index := all[i].Index; len(all[i].Overlays) > 0 {
			byPort[snoop.PortID(index)] = func(vlan uint16, group netip.Addr) []netip.Addr {
				return b.Receivers(plan.PortVLAN{Port: index, VLAN: vlan}, group)
			}
		}
	}
	return byPort
}

// portVLANsOf lists the box and each port in each of its VLANs, and a trunk in each run of them.
func portVLANsOf(b *ports.Bridge) []view.PortVLAN {
	var portVLANs []view.PortVLAN
	for _, p := range append([]ports.Port{*plan.BoxPort(b)}, b.Ports...) {
		add := func(vlan uint16, state string) {
			portVLANs = append(portVLANs, view.PortVLAN{Port: snoop.PortID(p.Index), VLAN: vlan, State: state})
		}
		switch {
		case !b.VLANFiltering:
			add(0, p.State.String())
		case len(p.VLANs) == 0:
			add(0, "no_vlan")
		default:
			trunk := plan.IsTrunk(&p)
			for i, vlan := range p.VLANs {
				state := p.State
				if state == ports.Forwarding {
					state = vlan.State
				}
				if trunk && i > 0 && p.VLANs[i-1].ID == vlan.ID-1 && p.VLANs[i-1].State == vlan.State {
					portVLANs[len(portVLANs)-1].LastVLAN = vlan.ID
				} else {
					add(vlan.ID, state.String())
				}
			}
		}
	}
	return portVLANs
}
