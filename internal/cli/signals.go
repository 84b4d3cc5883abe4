package cli

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/snoopd/snoopd/internal/daemon"
)

// untilStopped is for commands that must clean up. They outlive a closed pipe too.
func untilStopped(ctx context.Context) (context.Context, context.CancelFunc) {
	return untilSignalled(ctx, syscall.SIGINT, syscall.SIGTERM)
}

// untilStoppedOrRestarted also takes SIGUSR2, with the cause daemon.ErrHandOver.
func untilStoppedOrRestarted(ctx context.Context) (context.Context, context.CancelFunc) {
	return untilSignalled(ctx, syscall.SIGINT, syscall.SIGTERM, syscall.SIGUSR2)
}

// untilSignalled lets the first signal decide, since procd follows SIGUSR2 with SIGTERM.
func untilSignalled(ctx context.Context, signals ...os.Signal) (context.Context, context.CancelFunc) {
	brokenPipes, received := make(chan os.Signal, 1), make(chan os.Signal, 1)
	signal.Notify(brokenPipes, syscall.SIGPIPE)
	signal.Notify(received, signals...)
	ctx, cancel := context.WithCancelCause(ctx)
	go func() {
		select {
		case first := <-received:
			if first == syscall.SIGUSR2 {
				cancel(daemon.ErrHandOver)
			}
			cancel(nil)
		case <-ctx.Done():
		}
	}()
	return ctx, func() {
		cancel(nil)
		signal.Stop(received)
		signal.Stop(brokenPipes)
	}
}
