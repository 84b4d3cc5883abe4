package metrics

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"time"

	"golang.org/x/net/netutil"
)

const (
	maxHeadSize    = 8 << 10
	maxConnections = 32 // further clients wait in the kernel's queue
	headTimeout    = 5 * time.Second
	answerTimeout  = 10 * time.Second

	// headSlack is what net/http reads beyond MaxHeaderBytes.
	headSlack = 4 << 10
)

// serve answers one request on each connection until the context ends, and then closes the listener.
func serve(ctx context.Context, listener net.Listener, handler http.Handler, log *slog.Logger) {
	server := &http.Server{
		Handler:           handler,
		MaxHeaderBytes:    maxHeadSize - headSlack,
		ReadTimeout:       answerTimeout,
		ReadHeaderTimeout: headTimeout,
		WriteTimeout:      answerTimeout,
		// The default writes straight to standard error, which may block.
		ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelWarn),
	}
	server.SetKeepAlivesEnabled(false)
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(netutil.LimitListener(listener, maxConnections)); ctx.Err() == nil {
		log.Error("no longer serving metrics", "error", err)
	}
}
