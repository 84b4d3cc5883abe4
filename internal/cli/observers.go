package cli

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/snoopd/snoopd/internal/control"
	"github.com/snoopd/snoopd/internal/monitor"
	"github.com/snoopd/snoopd/internal/report"
	"github.com/snoopd/snoopd/internal/traffic"
	"github.com/snoopd/snoopd/internal/view"
)

var errStopped = errors.New("snoopd has stopped")

// observers is the daemon's side of explain, monitor, top, health and the metrics.
type observers struct {
	address      *net.TCPAddr // of the metrics; nil leaves them off
	groupMetrics bool

	events   monitor.Hub
	listener net.Listener
	service  *service
	meter    *traffic.Meter
}

func (o *observers) flags() []flag {
	return []flag{
		{
			name: "metrics", value: "ADDRESS",
			help: fullOnly("Serve /metrics and /healthz over HTTP, to anyone who can reach it, such as localhost:9793 or :9793."),
			set:  listenAddress(&o.address),
		},
		{name: "metrics-traffic", help: fullOnly("Add packets and bytes for each group and port, which keeps counting on."), set: toggle(&o.groupMetrics)},
	}
}

// listenAddress takes ":PORT" for every address, "localhost:PORT", or a literal address and port.
func listenAddress(to **net.TCPAddr) setter {
	return func(word string) error {
		literal, everywhere := word, strings.HasPrefix(word, ":")
		if everywhere || strings.HasPrefix(word, "localhost:") {
			literal = "127.0.0.1" + strings.TrimPrefix(word, "localhost")
		}
		parsed, err := netip.ParseAddrPort(literal)
		if err != nil {
			return fmt.Errorf("%q is not like :9793, localhost:9793, 192.0.2.1:9793 or [::1]:9793", word)
		}
		if *to = net.TCPAddrFromAddrPort(parsed); everywhere {
			(*to).IP = nil
		}
		return nil
	}
}

func (o *observers) validate() error {
	if o.groupMetrics && o.address == nil {
		return errors.New("--metrics-traffic needs --metrics ADDRESS")
	}
	return nil
}

// listen comes before the daemon's start, so that a taken port leaves the bridges untouched.
func (o *observers) listen() error {
	if small || o.address == nil {
		return nil
	}
	listener, err := net.ListenTCP("tcp", o.address)
	if err != nil {
		return fmt.Errorf("serve metrics: %w (give --metrics another address)", err)
	}
	o.listener = listener
	return nil
}

func (o *observers) close() {
	if o.listener != nil {
		_ = o.listener.Close() // it is closed already if it was served
	}
}

// handle must come before the daemon runs.
func (o *observers) handle(server *control.Server, s *service) {
	o.service, o.meter = s, s.daemon.NewMeter()
	control.Handle(server, control.Explain, o.explain)
	control.Handle(server, control.Top, o.top)
	control.Handle(server, report.Command, s.report)
	control.Handle(server, control.Status, o.status)
	control.Handle(server, control.Observed, o.observed)
	control.Handle(server, control.Monitor, func(ctx context.Context, filter view.Filter, send func(view.Event) error) error {
		_ = o.events.Watch(ctx, filter, send) // only a client that is still there will hear the error
		return errStopped
	})
	control.Handle(server, control.Health, func(ctx context.Context, _ control.None, _ func(control.None) error) error {
		return s.daemon.Ping(ctx)
	})
}

func (o *observers) explain(ctx context.Context, q view.Question, send func(view.Answer) error) error {
	answers, err := o.service.daemon.Explain(ctx, q)
	for i := 0; i < len(answers) && err == nil; i++ {
		err = send(answers[i])
	}
	return err
}

func (o *observers) top(ctx context.Context, args control.TopArgs, send func(view.Sample) error) error {
	if err := o.meter.Hold(); err != nil {
		return err
	}
	defer func() {
		if err := o.meter.Release(); err != nil {
			o.service.log.Warn("cannot stop counting traffic", "error", err)
		}
	}()
	var (
		rates     traffic.Rates
		overheard []view.Flow
		observed  []view.Observed
	)
	for first := true; ; first = false {
		now := time.Now()
		reading, err := o.meter.Read()
		if err != nil {
			return err
		}
		var bridges []view.Bridge
		if o.service.Inspect(ctx, func(live []view.Bridge) { bridges = slices.Clone(live) }) != nil {
			return errStopped
		}
		flows := rates.Next(now, reading, traffic.PlacesOf(bridges), args.Filter)
		if !first {
			sample := view.NewSample(now, append(flows, overheard...), args.Limit)
			sample.Observed = observed
			if err := send(sample); err != nil {
				return err
			}
		}
		// However large the table, the daemon rests for at least as long as it worked.
		work := time.Since(now)
		rest := max(args.Interval-work, minTopInterval-work, work)
		rested := time.After(rest)
		if overheard, observed, err = o.observedFlows(ctx, rest, args.Filter); err != nil && ctx.Err() == nil {
			return err
		}
		select {
		case <-rested:
		case <-ctx.Done():
			return errStopped
		}
	}
}
