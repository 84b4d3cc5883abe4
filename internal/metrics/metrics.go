// Package metrics serves /metrics, in Prometheus's text format, and /healthz.
// Values are read from the daemon's state at each scrape, so they cost nothing in between.
package metrics

import (
	"context"
	"net"

	"github.com/snoopd/snoopd/internal/control"
	"github.com/snoopd/snoopd/internal/traffic"
	"github.com/snoopd/snoopd/internal/view"
)

// Source is where the answers come from.
type Source struct {
	Daemon control.Daemon
	// Ping must return even if the daemon's loop hangs.
	Ping            func(context.Context) error
	LogLinesDropped func() uint64
	// Meter, if set, adds traffic by group. The caller holds it.
	Meter           *traffic.Meter
	Version, Commit string
}

// Serve answers on the listener until the context ends, and then closes it.
func (s *Source) Serve(ctx context.Context, listener net.Listener) {
	turn := make(chan struct{}, 1) // one scrape at a time visits the loop
	serve(ctx, listener, func(ctx context.Context, path string) response {
		if path != "/metrics" && path != "/healthz" {
			return textResponse("404 Not Found", "snoopd serves /metrics and /healthz")
		}
		if err := s.Ping(ctx); err != nil {
			return unavailable(err)
		}
		if path == "/healthz" {
			return textResponse("200 OK", "ok")
		}
		select {
		case turn <- struct{}{}:
			defer func() { <-turn }()
		case <-ctx.Done():
			return unavailable(ctx.Err())
		}
		body, err := s.scrape(ctx)
		if err != nil {
			return unavailable(err)
		}
		return response{"200 OK", "text/plain; version=0.0.4; charset=utf-8", body}
	})
}

func unavailable(err error) response { return textResponse("503 Service Unavailable", err.Error()) }

func (s *Source) scrape(ctx context.Context) ([]byte, error) {
	c := newCollection()
	c.build.add(labels("version", s.Version, "commit", s.Commit), 1)
	c.logLinesDropped.add("", s.LogLinesDropped())
	var bridges []view.Bridge
	err := control.EachBridge(ctx, s.Daemon, func(b *view.Bridge) error {
		c.addBridge(b)
		bridges = append(bridges, *b)
		return nil
	})
	if err != nil {
		return nil, err
	}
	if s.Meter != nil {
		reading, err := s.Meter.Read()
		if err != nil {
			return nil, err
		}
		c.addTraffic(reading, traffic.PlacesOf(bridges))
	}
	return c.bytes(), nil
}
