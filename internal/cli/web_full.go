//go:build !small

package cli

import (
	"context"
	"fmt"
	"net"
	"os"

	"github.com/snoopd/snoopd/internal/demo"
	"github.com/snoopd/snoopd/internal/doctor"
	"github.com/snoopd/snoopd/internal/web"
)

func (o *webOptions) listen() (server *web.Server, err error) {
	options := web.Options{Address: o.address, Hosts: o.hosts}
	if o.address == nil {
		options.Address = &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: defaultWebPort}
	}
	if o.tokenFile != "" {
		options.Token, err = web.ReadToken(o.tokenFile)
	} else if token := os.Getenv(tokenVariable); token != "" {
		options.Token, err = web.ParseToken(token, "$"+tokenVariable)
	}
	if err != nil {
		return nil, err
	}
	return web.Listen(options)
}

// serveUntilStopped opens the socket before anything else is started, and closes it last.
func (o *webOptions) serveUntilStopped(ctx context.Context, serve func(context.Context, *web.Server) error) error {
	ctx, stop := untilStopped(ctx)
	defer stop()
	server, err := o.listen()
	if err != nil {
		return err
	}
	defer server.Close()
	return serve(ctx, server)
}

func serveWeb(ctx context.Context, e *env, o *webOptions) error {
	return o.serveUntilStopped(ctx, func(ctx context.Context, server *web.Server) error {
		fmt.Fprintf(e.stdout, "Serving %s\n", server.URL())
		return server.Serve(ctx, web.Source{Client: e.client(), Names: e.names(), Examine: doctor.Examine})
	})
}

func runWebDemo(ctx context.Context, e *env, o *webOptions) error {
	return o.serveUntilStopped(ctx, func(ctx context.Context, server *web.Server) error { return demo.RunBehind(ctx, server, e.stdout) })
}
