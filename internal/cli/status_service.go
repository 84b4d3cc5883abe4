package cli

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/snoopd/snoopd/internal/control"
	"github.com/snoopd/snoopd/internal/reconcile"
	"github.com/snoopd/snoopd/internal/traffic"
	"github.com/snoopd/snoopd/internal/view"
)

// This file is the daemon's side of status, and of what other commands say of an observed bridge.

func (o *observers) status(ctx context.Context, args control.StatusArgs, send func(view.Status) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	sampled := make(chan map[string]*traffic.Account, 1)
	go func() {
		accounts, err := o.sample(ctx, min(args.Sample, maxSample), func(b *traffic.Bridge) bool { return selects(args.Bridge, b.Topology.Name) })
		if err != nil && ctx.Err() == nil {
			o.service.log.Warn("status goes without traffic", "error", err)
		}
		sampled <- accounts
	}()
	var bridges []view.Status
	err := control.EachBridge(ctx, o.service, func(b *view.Bridge) error {
		if selects(args.Bridge, b.Name) {
			bridges = append(bridges, view.StatusOf(b))
		}
		return nil
	})
	if err != nil {
		return err
	}
	if len(bridges) == 0 && args.Bridge != "" {
		return fmt.Errorf("snoopd does not serve a bridge named %q", args.Bridge)
	}
	accounts := <-sampled
	for i := 0; i < len(bridges) && err == nil; i++ {
		if account := accounts[bridges[i].Bridge]; account != nil {
			account.AddTo(&bridges[i])
		}
		err = send(bridges[i])
	}
	return err
}

func selects(wanted, bridge string) bool { return wanted == "" || wanted == bridge }

// sample counts the traffic of some bridges. It returns at once if there is none, or no time.
func (o *observers) sample(ctx context.Context, span time.Duration, wanted func(*traffic.Bridge) bool) (map[string]*traffic.Account, error) {
	var bridges []traffic.Bridge
	err := o.service.daemon.Inspect(ctx, func(_ time.Time, served []*reconcile.Bridge) {
		for _, b := range served {
			bridges = append(bridges, traffic.Bridge{Topology: b.Plan.Topology(), Observing: b.Plan.LeavesAlone(), Plan: b.Plan})
		}
	})
	bridges = slices.DeleteFunc(bridges, func(b traffic.Bridge) bool { return !wanted(&b) })
	if err != nil || len(bridges) == 0 || span <= 0 {
		return nil, err
	}
	census, err := traffic.TakeCensus(ctx, span)
	if err != nil {
		return nil, err
	}
	return traffic.Weigh(census, bridges, func(work func()) error {
		return o.service.OnLoop(ctx, func(time.Time) bool {
			work()
			return false
		})
	})
}

func (o *observers) observed(ctx context.Context, bridge string, send func(view.Observed) error) error {
	return control.EachBridge(ctx, o.service, func(b *view.Bridge) error {
		if !b.Observing || !selects(bridge, b.Name) {
			return nil
		}
		return send(view.ObservedOf(b))
	})
}

// observedFlows is top for the bridges that have no programs to count with. If there is any, it takes the span.
func (o *observers) observedFlows(ctx context.Context, span time.Duration, filter view.Filter) (flows []view.Flow, observed []view.Observed, err error) {
	accounts, err := o.sample(ctx, span, func(b *traffic.Bridge) bool { return b.Observing && selects(filter.Bridge, b.Topology.Name) })
	if len(accounts) == 0 {
		return nil, nil, err
	}
	for _, account := range accounts {
		flows = append(flows, account.Flows(filter)...)
	}
	err = o.observed(ctx, filter.Bridge, func(row view.Observed) error {
		observed = append(observed, row)
		return nil
	})
	return flows, observed, err
}
