// Package metrics serves /metrics, in Prometheus's text format, and /healthz.
// Values are read from the daemon's state at each scrape, so they cost nothing in between.
package metrics

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"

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
func (s *Source) Serve(ctx context.Context, listener net.Listener, log *slog.Logger) {
	turn := make(chan struct{}, 1) // one scrape at a time runs on the loop
	paths := http.NewServeMux()
	paths.Handle("GET /healthz", s.whileAlive(ctx, "text/plain", func(context.Context) ([]byte, error) { return []byte("ok\n"), nil }))
	paths.Handle("GET /metrics", s.whileAlive(ctx, "text/plain; version=0.0.4", func(ctx context.Context) ([]byte, error) {
		select {
		case turn <- struct{}{}:
			defer func() { <-turn }()
			return s.scrape(ctx)
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}))
	paths.HandleFunc("GET /", func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, "snoopd serves /metrics and /healthz", http.StatusNotFound)
	})
	serve(ctx, listener, paths, log)
}

// whileAlive serves a page, or 503 if the daemon's loop takes no work.
func (s *Source) whileAlive(serving context.Context, contentType string, page func(context.Context) ([]byte, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		// The request's own context ends when a client such as nc has finished sending, though it still reads.
		ctx, cancel := context.WithTimeout(serving, answerTimeout)
		defer cancel()
		var body []byte
		err := s.Ping(ctx)
		if err == nil {
			body, err = page(ctx)
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		w.Header().Set("Content-Type", contentType+"; charset=utf-8")
		w.Header().Set("Content-Length", fmt.Sprint(len(body)))
		_, _ = w.Write(body) // a failure means that the client has left
	}
}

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
