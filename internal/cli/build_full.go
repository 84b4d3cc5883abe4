//go:build !small

package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/signal"

	"github.com/snoopd/snoopd/internal/demo"
	"github.com/snoopd/snoopd/internal/metrics"
	"github.com/snoopd/snoopd/internal/replay"
)

// Only files with this build tag may import what a small build leaves out: an import alone links a package's variables.

const small = false

func runDemo(ctx context.Context, e *env) error {
	ctx, stop := untilStopped(ctx)
	defer stop()
	return demo.Run(ctx, e.stdout)
}

func (o *observers) serveMetrics(ctx context.Context) {
	if o.listener == nil {
		return
	}
	source := metrics.Source{Daemon: o.service, Ping: o.service.daemon.Ping, LogLinesDropped: o.service.logQueue.Dropped}
	source.Version, source.Commit = versionAndCommit()
	if o.groupMetrics {
		source.Meter = o.meter
		if err := o.meter.Hold(); err != nil {
			o.service.log.Error("cannot count traffic for the metrics", "error", err)
		}
	}
	o.service.log.Info("serving metrics", "address", o.listener.Addr().String())
	source.Serve(ctx, o.listener, o.service.log)
}

// untilInterrupted makes Ctrl-C end the input, so that a live capture still gets its tables.
func untilInterrupted(ctx context.Context, in io.Reader) io.ReadCloser {
	reader, writer := io.Pipe()
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt)
	context.AfterFunc(ctx, func() {
		stop()
		_ = writer.Close()
	})
	go func() {
		_, err := io.Copy(writer, in)
		_ = writer.CloseWithError(err)
		stop()
	}()
	return reader
}

func replayFile(ctx context.Context, e *env, name string, options replayOptions) (err error) {
	var in io.ReadCloser
	if name == "-" {
		in, name = untilInterrupted(ctx, e.stdin), "standard input"
	} else if in, err = os.Open(name); err != nil {
		return err
	}
	defer in.Close()
	warnings, err := replay.Run(in, e.stdout, replay.Options(options))
	for _, warning := range warnings {
		printError(e.stderr, fmt.Errorf("warning: %s: %s", name, warning))
	}
	if _, namesFile := errors.AsType[*fs.PathError](err); err != nil && !namesFile {
		return fmt.Errorf("%s: %w", name, err)
	}
	return err
}
